"""Times composed kernels beside NUTS alone. Run it on an otherwise idle machine."""

import time
from functools import partial
from typing import Any

import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from numpyro import sample
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy.special import expit

import nbmf_zoo as nz

ROWS, COLUMNS, RANK, WARMUP, DRAWS = 500, 100, 5, 200, 400
RNG = np.random.default_rng(0)
COVARIATES = RNG.normal(size=(ROWS, 2))


def declare(X: Any, binary: bool) -> None:
    effects = sample("effects", dist.Normal(np.zeros((2, COLUMNS))))
    spread = sample("spread", dist.LogNormal())
    scores = sample("scores", dist.Normal(np.zeros((ROWS, RANK))))
    loadings = sample("loadings", dist.Normal(np.zeros((RANK, COLUMNS)), spread))
    predictor = scores @ loadings + COVARIATES @ effects
    sample(
        "obs", dist.Bernoulli(logits=predictor) if binary else dist.Normal(predictor, 0.3), obs=X
    )


def effective_draws_a_second(kernel: Any, X: np.ndarray) -> np.ndarray:
    """Medians over 200 cells' predictors, and over the effects. Only the kept draws are timed."""
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.warmup(jax.random.key(0, impl="philox4x32"), X)
    # The second run compiles nothing.
    for seed in (1, 2):
        began = time.perf_counter()
        mcmc.run(jax.random.key(seed, impl="philox4x32"), X)
        draws = jax.device_get(mcmc.get_samples())
        seconds = time.perf_counter() - began
    i, j = np.random.default_rng(1).integers((ROWS, COLUMNS), size=(200, 2)).T
    left = np.concatenate([draws["scores"][:, i], np.tile(COVARIATES[i], (DRAWS, 1, 1))], axis=2)
    right = np.concatenate([draws["loadings"], draws["effects"]], axis=1)[..., j]
    parts = np.einsum("dnk,dkn->dn", left, right), draws["effects"].reshape(DRAWS, -1)
    sizes = [az.ess(xr.Dataset({"x": (("chain", "draw", "n"), part[None])})) for part in parts]
    return np.array([float(size["x"].median()) for size in sizes]) / seconds


def main() -> None:
    truth = RNG.normal(size=(ROWS, RANK)) @ RNG.normal(size=(RANK, COLUMNS))
    truth += COVARIATES @ RNG.normal(size=(2, COLUMNS))
    sets = {
        "logistic": 1.0 * (RNG.random(truth.shape) < expit(truth)),
        "Gaussian": RNG.normal(truth, 0.3),
    }
    for kind, X in sets.items():
        model = partial(declare, binary=kind == "logistic")
        composed = HMCGibbs(NUTS(model), nz.inference.conjugate(model, X), ["scores", "loadings"])
        ours, theirs = (effective_draws_a_second(kernel, X) for kernel in (composed, NUTS(model)))
        for name, mine, other in zip(("cells", "effects"), ours, theirs, strict=True):
            print(
                f"{kind}, {name}: {mine:.1f} a second against {other:.1f}, {mine / other:.2f} times"
            )


if __name__ == "__main__":
    main()
