"""The Poisson likelihood with its effects, and the checks that the models of counts share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, as_matrix, mean_fact
from nbmf_zoo.distributions import Poisson
from nbmf_zoo.encoded.covariates import Terms
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import Model

# The largest mean of `count * log(count)`, over the non-zero cells, that float32 is trusted with.
_LARGEST_MEAN_TERM = 1e4

_DEEP_COUNT = 5
# The hyperprior lets the spread of a term's effects fall to about this, per deviation of the term.
_LEAST_EFFECT = 0.1


class PoissonInUnits(Poisson):
    """Amounts with this mean, whose number of units is Poisson."""

    pytree_data_fields = ("unit",)

    def __init__(self, mean: Array, unit: float) -> None:
        self.unit = unit
        super().__init__(mean / unit, validate_args=False)

    @property
    def mean(self) -> Array:
        return self.rate * self.unit

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return super().sample(key, sample_shape) * self.unit

    def log_prob(self, value: Array) -> Array:
        return super().log_prob(value / self.unit)


def large_counts(X: Matrix) -> bool:
    """Return whether the counts are so large that their likelihood needs float64.

    A cell's log probability is a few nats, left over when terms of size `count * log(count)`
    cancel. In float32, the rounding of large terms would swamp it.
    """

    def excess(block: Matrix) -> float:
        counts = block._stored_values[block._stored_values > 0].astype(float)
        return (counts * np.log(counts)).sum() - _LARGEST_MEAN_TERM * len(counts)

    return bool(X._summed(excess) > 0)


def depth_vote(counts: np.ndarray) -> int:
    """Return a margin that is positive if the counts are deep: if most that are not 0 are large."""
    return int(2 * np.count_nonzero(counts >= _DEEP_COUNT) - np.count_nonzero(counts > 0))


def check_gamma(gamma: Any, X: Matrix) -> None:
    """Raise a `DataError` if `gamma` is a sequence that lacks exactly one value for each column."""
    if np.ndim(gamma) and len(gamma) != X.shape[1]:
        raise DataError(f"gamma has {len(gamma)} values for {X.shape[1]} columns.")


def declare_sparse(model: Model, X: object) -> Array | None:
    """Declare the model on sparse data and return its `obs`, or return `None` for other input.

    The site `obs` is then a single term, the log likelihood of all the cells, since a site with an
    entry for each cell would make the data dense. After `None`, nothing has been declared.
    """
    if X is None or isinstance(X, Dense | jax.core.Tracer):
        return None
    if not (isinstance(X, Sparse) or as_matrix(X).is_sparse):
        return None
    data = model.encode(X)
    total = dist.Unit(model.log_likelihood(model.prior(data.shape), data))
    return numpyro.sample("obs", total, obs=jnp.empty(0))


def declare_effects(terms: Terms, shared: Array, columns: int) -> Sites:
    """Declare the effect of each term on each column's log rate.

    A term's effects lie around a level that all columns share, whose prior deviation is `shared`.
    Their precision around it is learned. Without that level, many columns would push an effect
    that they all have into the scores.
    """
    sizes, ones = {"term": len(terms.names)}, jnp.ones(columns)
    precision = latent("effect_precision", effect_hyperprior(terms), sizes)
    spread = dist.LowRankMultivariateNormal(
        0 * ones, shared[:, None, None] * ones[:, None], ones / precision[:, None]
    )
    effects = latent("effects", spread, sizes | {"column": columns})
    return {"effects": effects, "effect_precision": precision}


def effect_hyperprior(terms: Terms) -> dist.Gamma:
    """Return the prior of the precision of each term's effects, which follows the term's unit."""
    return dist.Gamma(1.0, _LEAST_EFFECT**2 / jnp.asarray(terms.deviations) ** 2)


def design_constants(data: object) -> Sites:
    """Return the `exposure` and `covariates` of encoded counts, as far as they have them."""
    return data.design.constants() if isinstance(data, Sparse) and data.design else {}


def usual_exposure(X: Matrix) -> float:
    """Return the geometric mean of the cells' exposures, or 1 if they have none."""
    means = mean_fact(X, "exposure")
    return 1.0 if means is None else float(np.exp(np.log(means).mean()))


def exposure_at(sites: Sites, at: Place) -> Array | float:
    """Return the exposure of some cells, which is 1 unless the sites include one."""
    return at.by_cell(sites["exposure"]) if "exposure" in sites else 1.0


def poisson(sites: Sites, at: Place) -> dist.Distribution:
    """Return Poisson cells whose rate is `scores @ loadings`, kept above zero.

    Any `exposure` among the sites multiplies the rate, as does `exp(covariates @ effects)`.
    """
    rate = at.product(sites["scores"], sites["loadings"]) * exposure_at(sites, at)
    if "effects" in sites:
        rate *= jnp.exp(at.product(sites["covariates"], sites["effects"]))
    return Poisson(jnp.maximum(rate, jnp.finfo(rate.dtype).tiny))


def poisson_log_likelihood(sites: Sites, data: Sparse) -> Float[Array, ""]:
    """Return the Poisson log likelihood of all the observed cells, without visiting the zeros."""
    factors, multipliers = (
        (sites["scores"] * data.effort, sites["loadings"]),
        data.multipliers(sites),
    )
    rest = data.observed_sum(*factors, multipliers) + data.log_factorials.sum()
    return data.log_products(*factors).sum() - rest + (multipliers.log_term if multipliers else 0)
