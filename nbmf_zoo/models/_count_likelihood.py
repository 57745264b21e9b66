"""The Poisson likelihood, and the checks that the count models of several papers share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, Matrix, as_matrix
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.models._model import Model

# The largest mean of `count * log(count)`, over the non-zero cells, that float32 is trusted with.
_LARGEST_MEAN_TERM = 1e4


def large_counts(X: Matrix) -> bool:
    """Whether terms of size `count * log(count)`, which cancel to a few nats, need float64."""

    def excess(block: Matrix) -> float:
        counts = block._stored_values[block._stored_values > 0].astype(float)
        return (counts * np.log(counts)).sum() - _LARGEST_MEAN_TERM * len(counts)

    return bool(X._summed(excess) > 0)


def check_gamma(gamma: Any, X: Matrix) -> None:
    if np.ndim(gamma) and len(gamma) != X.shape[1]:
        raise DataError(f"gamma has {len(gamma)} values for {X.shape[1]} columns.")


def declare_sparse(model: Model, X: object) -> Array | None:
    """For sparse data, one term for all the cells, as a site per cell would make it dense."""
    if X is None or isinstance(X, Dense | jax.core.Tracer):
        return None
    if not (isinstance(X, Sparse) or as_matrix(X).is_sparse):
        return None
    data = model.encode(X)
    total = dist.Unit(model.log_likelihood(model.prior(data.shape), data))
    return numpyro.sample("obs", total, obs=jnp.empty(0))


def poisson(sites: Sites, at: Place) -> dist.Distribution:
    rate = at.product(sites["scores"], sites["loadings"]) * sites.get("exposure", 1)
    return dist.Poisson(jnp.maximum(rate, jnp.finfo(rate.dtype).tiny))


def poisson_log_likelihood(sites: Sites, data: Sparse) -> Float[Array, ""]:
    factors = sites["scores"], sites["loadings"]
    rest = data.observed_sum(*factors) + data.log_factorials.sum()
    return data.log_products(*factors).sum() - rest
