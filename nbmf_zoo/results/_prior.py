"""Drawing from a fit's prior, for prior predictive checks."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro import handlers

from nbmf_zoo.core.keys import poisson_key, root_key
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model
from nbmf_zoo.results._posterior import Posterior

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit


def prior_of(fit: "Fit", draws: int) -> Posterior:
    """Return draws from the prior as a `Posterior` of one chain, so that the same code reads both.

    The prior is that of the fitted model, with the constants that were taken from the data.
    """
    shape, key = tuple(fit.data.shape), root_key(fit.settings["seed"], stream=3)
    dims = {name: tuple(sizes) for name, sizes in declared_sites(fit.model, shape).items()}
    with fit._posterior.precision():
        drawn = _draw(fit.model, key, shape=shape, draws=draws)
    sites: Any = {name: np.asarray(values)[None] for name, values in drawn.items()}
    return Posterior(Record(sites, None, None, {}), dims, fit._posterior.constants)  # type: ignore[arg-type]


@Compiled
@in_full_precision
def _draw(model: Model, key: PRNGKeyArray, shape: tuple[int, ...], draws: int) -> Sites:
    def one(key: PRNGKeyArray) -> Sites:
        return latent_values(handlers.trace(handlers.seed(model.prior, key)).get_trace(shape))

    return jax.lax.map(one, jax.random.split(poisson_key(key), draws))
