"""Composed kernels beside NUTS alone. tools/contests.py runs them."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, Job, against_nuts, fitting, median_ess, run

ROWS, COLUMNS, RANK, WARMUP, DRAWS = 500, 100, 5, 200, 400
COVARIATES = np.random.default_rng(2).normal(size=(ROWS, 2))
# `fit` centres covariates, so all sides declare the same predictor only if these are centred.
COVARIATES -= COVARIATES.mean(axis=0)


def declare(X: Any, binary: bool) -> None:
    import numpyro.distributions as dist
    from numpyro import sample

    effects = sample("effects", dist.Normal(np.zeros((2, COLUMNS))))
    spread = sample("spread", dist.LogNormal())
    scores = sample("scores", dist.Normal(np.zeros((ROWS, RANK))))
    loadings = sample("loadings", dist.Normal(np.zeros((RANK, COLUMNS)), spread))
    predictor = scores @ loadings + COVARIATES @ effects
    sample(
        "obs", dist.Bernoulli(logits=predictor) if binary else dist.Normal(predictor, 0.3), obs=X
    )


def sampler(X: np.ndarray, binary: bool, composed: bool) -> Job:
    """Its first run has the warm-up, and the later ones go on from there."""
    import jax
    from numpyro.infer import MCMC, NUTS, HMCGibbs

    kernel = NUTS(model := partial(declare, binary=binary))
    if composed:
        import nbmf_zoo as nz

        kernel = HMCGibbs(kernel, nz.inference.conjugate(model, X), ["scores", "loadings"])
    mcmc, key = (
        MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False),
        jax.random.key(0, impl="philox4x32"),
    )

    def draw() -> Any:
        if mcmc.post_warmup_state is None:
            mcmc.warmup(key, X)
        mcmc.run(key, X)
        return jax.device_get(mcmc.get_samples())

    return Job(draw, of_cells, effective)


def conjugate(X: np.ndarray, binary: bool) -> Job:
    """The sampler of `covariates`. Unlike the others, it is timed with its start and warm-up."""
    model = f"{'Logistic' if binary else 'Gaussian'}Factor({RANK}, bias='none')"
    job = fitting(model, X, "gibbs", covariates=COVARIATES, chains=1, warmup=WARMUP, draws=DRAWS)

    def draw() -> Any:
        return {name: site.to_numpy()[0] for name, site in job.run().idata.posterior.items()}

    return Job(draw, of_cells, effective)


def of_cells(draws: Any) -> float:
    i, j = np.random.default_rng(1).integers((ROWS, COLUMNS), size=(200, 2)).T
    left = np.concatenate([draws["scores"][:, i], np.tile(COVARIATES[i], (DRAWS, 1, 1))], axis=2)
    right = np.concatenate([draws["loadings"], draws["effects"]], axis=1)[..., j]
    return median_ess(np.einsum("dnk,dkn->dn", left, right)[None])


def effective(draws: Any) -> str:
    effects = median_ess(draws["effects"].reshape(1, DRAWS, -1))
    return f"{of_cells(draws):.0f} effective; {effects:.0f} of the effects"


def contests() -> Iterator[Contest]:
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(ROWS, RANK)) @ rng.normal(size=(RANK, COLUMNS))
    truth += COVARIATES @ rng.normal(size=(2, COLUMNS))
    sets = {
        "logistic": 1.0 * (rng.random(truth.shape) < expit(truth)),
        "Gaussian": rng.normal(truth, 0.3),
    }
    for kind, X in sets.items():
        ours, theirs = (Entry(sampler, X, kind == "logistic", way) for way in (True, False))
        yield Contest(f"`HMCGibbs`, {kind} factors with covariates", ours, "NUTS alone", theirs)
        ours = Entry(conjugate, X, kind == "logistic")
        yield Contest(f"`gibbs` with `covariates`, {kind} factors", ours, "NUTS alone", theirs)
    counts = rng.negative_binomial(3, expit(-truth / 2))
    tables = {"Logistic": sets["logistic"], "Gaussian": sets["Gaussian"], "NegBinomial": counts}
    for kind, X in tables.items():
        model, data = f"{kind}Factor({RANK})", "500 × 100 with two `covariates`"
        yield from against_nuts(model, X, data, "gibbs", covariates=COVARIATES)


if __name__ == "__main__":
    run("composition")
