"""Draws from a fit's prior, in the form of its posterior."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from nbmf_zoo.core.keys import poisson_key, root_key
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.sites import latent_values
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.results._posterior import Posterior


def prior_of(fit: Any, draws: int) -> Posterior:
    """Under the constants that were taken from the data."""
    shape, key = tuple(fit.data.shape), root_key(fit.settings["seed"], stream=3)
    dims = {name: tuple(sizes) for name, sizes in declared_sites(fit.model, shape).items()}
    with fit._posterior.precision():
        sites: Any = {
            n: np.asarray(v)[None] for n, v in _draw(fit.model, key, shape, draws).items()
        }
    return Posterior(Record(sites, None, None, {}), dims, fit._posterior.constants)  # type: ignore[arg-type]


@partial(jax.jit, static_argnames=("shape", "draws"))
@in_full_precision
def _draw(model: Any, key: Any, shape: tuple[int, ...], draws: int) -> Any:
    def one(key: Any) -> Any:
        return latent_values(handlers.trace(handlers.seed(model.prior, key)).get_trace(shape))

    return jax.lax.map(one, jax.random.split(poisson_key(key), draws))
