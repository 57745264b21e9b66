"""Times the semi-NMF sampler beside NumPyro's NUTS. Run it on an otherwise idle machine."""

import time
import warnings

import arviz as az
import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC, NUTS

import nbmf_zoo as nz

MODEL = nz.models.SemiNMF(2, 3, 0.01, 0.2, 1, 0.001)
WARMUP, DRAWS = 500, 1000


def effective_draws(scores: np.ndarray, loadings: np.ndarray) -> float:
    """The median over a sample of predicted cells."""
    rows, columns = np.random.default_rng(0).integers((78, 195), size=(200, 2)).T
    cells = np.einsum("cdnk,cdkn->cdn", scores[:, :, rows], loadings[..., columns])
    return float(
        az.ess(xr.Dataset({"cells": (("chain", "draw", "cell"), cells)}))["cells"].median()
    )


def main() -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    X = rng.normal(rng.exponential(size=(78, 2)) @ rng.normal(size=(2, 195)), 0.5)
    X /= np.linalg.norm(X, axis=1, keepdims=True)

    began = time.perf_counter()
    nz.fit(MODEL, X, chains=1, warmup=50_000, draws=50_000, progress=False)
    print(f"The paper's 100,000 sweeps, with compilation: {time.perf_counter() - began:.1f} s")

    began = time.perf_counter()
    draws = nz.fit(MODEL, X, chains=1, warmup=WARMUP, draws=DRAWS, progress=False).idata.posterior
    ours = time.perf_counter() - began
    ours = effective_draws(draws["scores"].to_numpy(), draws["loadings"].to_numpy()) / ours

    # NUTS is timed over its kept draws alone, in a second run so that nothing compiles.
    mcmc = MCMC(NUTS(MODEL), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    mcmc.warmup(jax.random.key(0), X)
    for seed in (1, 2):
        began = time.perf_counter()
        mcmc.run(jax.random.key(seed), X)
        found = jax.device_get(mcmc.get_samples(group_by_chain=True))
        theirs = time.perf_counter() - began
    theirs = effective_draws(found["scores"], found["loadings"]) / theirs
    print(f"Effective draws a second: {ours:,.0f} against {theirs:,.0f}, {ours / theirs:.1f} times")


if __name__ == "__main__":
    main()
