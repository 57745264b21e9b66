"""The Poisson likelihood, and the checks that the count models of several papers share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, as_matrix
from nbmf_zoo.distributions import Poisson
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._model import Model

# The largest mean of `count * log(count)`, over the non-zero cells, that float32 is trusted with.
_LARGEST_MEAN_TERM = 1e4

_DEEP_COUNT = 5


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


def poisson(sites: Sites, at: Place) -> dist.Distribution:
    """Return Poisson cells whose rate is `scores @ loadings`, kept above zero.

    If the sites include an `exposure`, it multiplies the rate. Held-out tokens are scored that way,
    since they are a different share of the counts from those that were fitted.
    """
    rate = at.product(sites["scores"], sites["loadings"]) * sites.get("exposure", 1)
    return Poisson(jnp.maximum(rate, jnp.finfo(rate.dtype).tiny))


def poisson_log_likelihood(sites: Sites, data: Sparse) -> Float[Array, ""]:
    """Return the Poisson log likelihood of all the observed cells, without visiting the zeros."""
    factors = sites["scores"], sites["loadings"]
    rest = data.observed_sum(*factors) + data.log_factorials.sum()
    return data.log_products(*factors).sum() - rest
