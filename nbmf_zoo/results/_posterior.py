"""The stored draws, and averages over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.models import Model
from nbmf_zoo.models._cells import Grid, Place, Points, Sites
from nbmf_zoo.results._align import Arrays, Dimensions

_DRAWS_AT_ONCE = 50


@dataclass(frozen=True, eq=False)
class Posterior:
    """Records on the host with the leading axes chain and draw, and each site's dimensions."""

    records: Any
    dims: Dimensions

    @property
    def shape(self) -> tuple[int, int]:
        return self.records.log_likelihood.shape

    @property
    def size(self) -> int:
        return self.records.log_likelihood.size

    @property
    def flat(self) -> Arrays:
        """Views of the sites with the chains end to end."""
        return {name: v.reshape(-1, *v.shape[2:]) for name, v in self.records.sites.items()}

    def shares(self) -> np.ndarray:
        """In each draw, each component's share of the summed magnitude of the rank-one terms."""
        sizes = np.concatenate(
            [
                np.abs(batch["scores"]).sum(axis=1, dtype=float)
                * np.abs(batch["loadings"]).sum(axis=2, dtype=float)
                for batch in self._batches()
            ]
        )
        totals = np.maximum(sizes.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return (sizes / totals).reshape(*self.shape, -1)

    def mean(self, model: Model, at: Place) -> np.ndarray:
        """The posterior mean of some cells."""
        sums = (np.asarray(_summed_means(model, batch, at), float) for batch in self._batches())
        return sum(sums) / self.size  # type: ignore[return-value]

    def log_predictive(self, model: Model, at: Points, values: np.ndarray) -> np.ndarray:
        """For each cell, the log of its probability averaged over the draws."""
        total = np.full(len(values), -np.inf)
        at, known = jax.device_put((at, values))
        for batch in self._batches():
            total = np.logaddexp(total, _log_summed_probabilities(model, batch, at, known))
        return total - np.log(self.size)

    def log_likelihood(self, model: Model, at: Points, values: np.ndarray) -> np.ndarray:
        """Chains × draws × cells."""
        return self._each(lambda _, sites: _log_probabilities(model, sites, at, values))

    def replicate(self, model: Model, key: PRNGKeyArray) -> np.ndarray:
        """A matrix simulated from each draw: chains × draws × rows × columns."""
        return self._each(lambda draw, sites: _simulated(model, sites, key, draw))

    def _each(self, function: Callable[[int, Arrays], Array]) -> np.ndarray:
        flat, results = self.flat, np.empty(0)
        for draw in range(self.size):
            result = function(draw, {name: values[draw] for name, values in flat.items()})
            if draw == 0:
                results = np.empty((self.size, *result.shape), result.dtype)
            results[draw] = result
        return results.reshape(*self.shape, *results.shape[1:])

    def _batches(self) -> Iterator[Arrays]:
        flat = self.flat
        for first in range(0, self.size, _DRAWS_AT_ONCE):
            yield {name: values[first : first + _DRAWS_AT_ONCE] for name, values in flat.items()}


def _folded(
    combine: Callable, of_draw: Callable[[Sites], Array], batch: Sites, empty: float
) -> Array:
    """Combine a batch's results one draw at a time, so that only one is ever in memory."""
    like = jax.eval_shape(of_draw, jax.tree.map(lambda values: values[0], batch))
    start = jnp.full(like.shape, empty, like.dtype)
    return lax.scan(lambda total, sites: (combine(total, of_draw(sites)), None), start, batch)[0]


@jax.jit
def _summed_means(model: Model, batch: Sites, at: Place) -> Array:
    return _folded(jnp.add, lambda sites: model.mean(sites, at), batch, 0)


@jax.jit
def _log_probabilities(model: Model, sites: Sites, at: Points, values: Array) -> Array:
    return model.observation(sites, at).log_prob(values)


@jax.jit
def _log_summed_probabilities(model: Model, batch: Sites, at: Points, values: Array) -> Array:
    return _folded(
        jnp.logaddexp, partial(_log_probabilities, model, at=at, values=values), batch, -jnp.inf
    )


@jax.jit
def _simulated(model: Model, sites: Sites, key: PRNGKeyArray, draw: int) -> Array:
    return model.observation(sites, Grid()).sample(jax.random.fold_in(key, draw))
