"""The stored draws, and averages over them."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import wraps
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from nbmf_zoo.core.forks import require_unforked
from nbmf_zoo.core.keys import poisson_key
from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.draws.align import Arrays, Dimensions
from nbmf_zoo.encoded.buckets import padded_length
from nbmf_zoo.encoded.places import Grid, Place, Points
from nbmf_zoo.models import Model

_DRAWS_AT_ONCE = 50
_VALUES_AT_ONCE = 2**24

Method = TypeVar("Method", bound=Callable)


def _in_own_precision(method: Method) -> Method:
    """Make a method of `Posterior` run in float64 if the draws are in float64."""

    @wraps(method)
    def within(self: "Posterior", *arguments: object, **keywords: object) -> object:
        with self.precision():
            return method(self, *arguments, **keywords)

    return within  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of a fit, held in host memory, and the averages that are taken over them.

    Attributes:
        records: A `Record` of NumPy arrays whose leading axes are chain and draw.
        dims: The names of each site's other axes.
        constants: The values that the model's `observation` needs from the data.
    """

    records: Any
    dims: Dimensions
    constants: Sites = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and the number of draws in each."""
        return self._any_site.shape[:2]

    @property
    def size(self) -> int:
        """The number of draws in all the chains together."""
        return self.shape[0] * self.shape[1]

    @property
    def flat(self) -> Arrays:
        """Each site's draws with the chains end to end. These are views, which alignment edits."""
        return {name: v.reshape(-1, *v.shape[2:]) for name, v in self.records.sites.items()}

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged, for a sampler that follows gradients."""
        return int(np.sum(self.records.diagnostics.get("diverging", 0)))

    def of_chains(self, chains: tuple[int, ...]) -> "Posterior":
        """Return the draws of some chains: views if they are neighbours, and otherwise copies."""
        neighbours = chains[-1] - chains[0] == len(chains) - 1
        at = slice(chains[0], chains[-1] + 1) if neighbours else list(chains)
        return replace(self, records=jax.tree.map(itemgetter(at), self.records))

    def precision(self, wide: bool = False) -> AbstractContextManager:
        """Return a context that turns float64 on if the draws have it, or if `wide` is true."""
        require_unforked()
        wide |= self._any_site.dtype == np.float64
        return jax.enable_x64(wide or jax.enable_x64.value)

    def shares(self, model: Model) -> np.ndarray:
        """Return each component's share of the signal, as chains × draws × components.

        A share is the size of the component's rank-one term over the sum of all the terms' sizes.
        """
        sizes = np.concatenate(
            [model.component_sizes(batch, self.constants) for batch in self._batches()]
        )
        totals = np.maximum(sizes.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        return (sizes / totals).reshape(*self.shape, -1)

    def mean(self, model: Model, at: Place) -> np.ndarray:
        """Return the posterior mean of the cells `at` some place."""
        return self.average(_mean, model, at)

    def mean_at(self, means: Arrays, model: Model, at: Place) -> np.ndarray:
        """Return the mean of the cells `at` some place if every site had its value in `means`."""
        return self.evaluated(_mean, means, model, at)

    @_in_own_precision
    def evaluated(self, of_draw: Callable, sites: Arrays, *arguments: PyTree) -> np.ndarray:
        """Return `of_draw(sites, *arguments)`, with the constants and in the draws' precision."""
        batch = {name: np.asarray(v, self._any_site.dtype)[None] for name, v in sites.items()}
        return np.asarray(_summed(batch, self.constants, arguments, of_draw=of_draw), float)

    @_in_own_precision
    def quantiles(self, model: Model, at: Grid, levels: list[float]) -> np.ndarray:
        """Return quantiles of the cells' means over the draws, as levels × rows × columns.

        A quantile needs all the draws at once, so the rows are taken a block at a time.
        """
        rows: Any = at.rows
        height = max(1, _VALUES_AT_ONCE // (self.size * max(len(at.columns), 1)))  # type: ignore[arg-type]
        blocks = []
        for top in range(0, max(len(rows), 1), height):
            block = at._replace(rows=rows[top : top + height])
            means = [_means(batch, self.constants, model, block) for batch in self._batches()]
            blocks.append(np.quantile(np.concatenate(means), levels, axis=0))
        return np.concatenate(blocks, axis=1)

    @_in_own_precision
    def quantiles_at(self, model: Model, at: Points, levels: list[float]) -> np.ndarray:
        """Return `quantiles` for a list of cells, as levels × cells."""
        count = len(at.rows)
        length, blocks = min(padded_length(count, 0), max(1, _VALUES_AT_ONCE // self.size)), []
        for first in range(0, count, length):
            block = Points._make(np.resize(axis[first : first + length], length) for axis in at)
            means = [_means(batch, self.constants, model, block) for batch in self._batches()]
            blocks.append(np.quantile(np.concatenate(means), levels, axis=0))
        return np.concatenate(blocks, axis=1)[:, :count]

    def log_predictive(self, model: Model, at: Points, values: np.ndarray) -> np.ndarray:
        """Return, for each cell, the log of its value's probability averaged over the draws."""
        return self.average(_log_probabilities, model, at, values, logs=True)

    @_in_own_precision
    def average(self, of_draw: Callable, *arguments: PyTree, logs: bool = False) -> np.ndarray:
        """Return the mean over the draws of `of_draw(sites, *arguments)`.

        With `logs`, `of_draw` returns logarithms, and the result is the log of the mean of their
        exponentials. Code is compiled for each `of_draw`, so pass a module's function and not a
        fresh closure.
        """
        arguments, total = jax.device_put(arguments), -np.inf if logs else 0.0
        for batch in self._batches():
            summed = _summed(batch, self.constants, arguments, of_draw=of_draw, logs=logs)
            part = np.asarray(summed, float)
            total = np.logaddexp(total, part) if logs else total + part  # type: ignore[assignment]
        return np.asarray(total - np.log(self.size) if logs else total / self.size)

    def log_likelihood(self, model: Model, at: Points, observed: PyTree) -> np.ndarray:
        """Return the pointwise log likelihood of `observed`, as chains × draws × points."""
        return self._each(lambda _, sites: _log_points(sites, model, at, observed))

    def replicate(self, model: Model, key: PRNGKeyArray) -> np.ndarray:
        """Return a matrix simulated from each draw, as chains × draws × rows × columns."""
        return self._each(lambda draw, sites: _simulated(sites, model, Grid(), key, draw))

    def simulations(
        self, model: Model, at: Grid, key: PRNGKeyArray, count: int
    ) -> Iterator[np.ndarray]:
        """Yield `count` simulations of the cells `at` some rows, from evenly spaced draws."""
        flat = self.flat
        for number, draw in enumerate(np.linspace(0, self.size - 1, count).astype(int)):
            with self.precision():
                sites = self.constants | {name: values[draw] for name, values in flat.items()}
                matrix = np.asarray(_simulated(sites, model, at, key, number))
            yield matrix

    @_in_own_precision
    def _each(self, function: Callable[[int, Sites], Array]) -> np.ndarray:
        """Return `function(number, sites)` of every draw, under the leading axes chain and draw."""
        flat, results = self.flat, np.empty(0)
        for draw in range(self.size):
            result = function(draw, self.constants | {name: v[draw] for name, v in flat.items()})
            if draw == 0:
                results = np.empty((self.size, *result.shape), result.dtype)
            results[draw] = result
        return results.reshape(*self.shape, *results.shape[1:])

    @property
    def _any_site(self) -> np.ndarray:
        return next(iter(self.records.sites.values()))

    def _batches(self) -> Iterator[Arrays]:
        """Yield the draws in batches of at most 50, or fewer where a draw is large."""
        flat = self.flat
        each = sum(values[0].size for values in flat.values())
        count = min(_DRAWS_AT_ONCE, max(1, _VALUES_AT_ONCE // (2 * each)))
        for first in range(0, self.size, count):
            yield {name: values[first : first + count] for name, values in flat.items()}


@Compiled
@in_full_precision
def _summed(
    batch: Sites, constants: Sites, arguments: tuple, *, of_draw: Callable, logs: bool = False
) -> Array:
    """Return the sum of `of_draw` over a batch of draws, or with `logs` its log-sum-exp.

    The draws are taken one at a time, so that only one result is ever in memory.
    """

    def add(total: Array, sites: Sites) -> tuple[Array, None]:
        result = of_draw(constants | sites, *arguments)
        return jnp.logaddexp(total, result) if logs else total + result, None

    first = constants | {name: values[0] for name, values in batch.items()}
    like = jax.eval_shape(of_draw, first, *arguments)
    return lax.scan(add, jnp.full(like.shape, -jnp.inf if logs else 0, like.dtype), batch)[0]


def _mean(sites: Sites, model: Model, at: Place) -> Array:
    return model.mean(sites, at)


@Compiled
@in_full_precision
def _means(batch: Sites, constants: Sites, model: Model, at: Place) -> Array:
    return lax.map(lambda sites: model.mean(constants | sites, at), batch)


def _log_probabilities(sites: Sites, model: Model, at: Points, values: Array) -> Array:
    return model.observation(sites, at).log_prob(values)


@Compiled
@in_full_precision
def _log_points(sites: Sites, model: Model, at: Points, observed: PyTree) -> Array:
    return model.pointwise_log_likelihood(sites, at, observed)


@Compiled
@in_full_precision
def _simulated(sites: Sites, model: Model, at: Grid, key: PRNGKeyArray, draw: int) -> Array:
    return model.observation(sites, at).sample(poisson_key(jax.random.fold_in(key, draw)))
