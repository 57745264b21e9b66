"""Drawing from a fit's prior, for prior predictive checks."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro import handlers

from nbmf_zoo.core.keys import poisson_key, root_key
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model


def prior_of(state: FitState, draws: int) -> FitState:
    """Return the state with one chain of draws from the prior in place of its posterior.

    The prior is that of the fitted model, with the constants that were taken from the data.
    """
    shape, key = tuple(state.data.shape), root_key(state.settings["seed"], stream=3)
    dims = {name: tuple(sizes) for name, sizes in declared_sites(state.model, shape).items()}
    with state.posterior.precision():
        drawn = _draw(state.model, key, shape=shape, draws=draws)
    sites: Any = {name: np.asarray(values)[None] for name, values in drawn.items()}
    records = Record(sites, None, None, {})  # type: ignore[arg-type]
    return state.derived(posterior=replace(state.posterior, records=records, dims=dims))


@Compiled
@in_full_precision
def _draw(model: Model, key: PRNGKeyArray, shape: tuple[int, ...], draws: int) -> Sites:
    def one(key: PRNGKeyArray) -> Sites:
        return latent_values(handlers.trace(handlers.seed(model.prior, key)).get_trace(shape))

    return jax.lax.map(one, jax.random.split(poisson_key(key), draws))
