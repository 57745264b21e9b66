"""Entities joined by matrices. A single matrix has two: its rows and its columns.

Each member of an entity has one vector: its factors, and then its biases. A cell's predictor is
the dot product of that vector, followed by a 1, with the other side's `design`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, Float

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.observed import ROWS, Observed
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.models import AXES, Link


class Belief(NamedTuple):
    """The vectors of an entity's members: values, or independent normals.

    Attributes:
        spread: `None` for values; the variances; or the covariance matrices, one for all or each.
        log_volume: Half the log determinant of the covariance of them all.
    """

    mean: Float[Array, "members width"]
    spread: Array | None = None
    log_volume: Array | None = None

    @property
    def variances(self) -> Array | float:
        if self.spread is None:
            return 0.0
        return self.spread if self.spread.ndim == 2 else jnp.diagonal(self.spread, 0, 1, 2)

    def pairs(self) -> Float[Array, "members width width"]:
        """The expected outer products."""
        outer = self.mean[:, :, None] * self.mean[:, None]
        if self.spread is not None and self.spread.ndim == 2:
            return outer + self.spread[..., None] * jnp.eye(self.spread.shape[1])
        return outer if self.spread is None else outer + self.spread

    def mapped(self, selection: np.ndarray, constant: np.ndarray) -> "Belief":
        """That of `vector @ selection + constant`, where `selection` only moves entries."""
        chosen, spread = jnp.asarray(selection, self.mean.dtype), self.spread
        if spread is not None:
            spread = matmul(spread if spread.ndim == 2 else matmul(chosen.T, spread), chosen)
        return Belief(matmul(self.mean, chosen) + constant, spread)


class Positive(NamedTuple):
    """A precision or a dispersion: a value, or a Gamma distribution of this mean and `shape`."""

    mean: Array
    shape: Array | None = None

    @property
    def rate(self) -> Array:
        return jnp.asarray(self.shape) / self.mean

    @property
    def log(self) -> Array:
        """The expected logarithm."""
        slack = 0 if self.shape is None else digamma(self.shape) - jnp.log(self.shape)
        return jnp.log(self.mean) + slack


class Moments(NamedTuple):
    """A quantity per cell. A value has no `spread`."""

    mean: Array
    spread: Array | None = None

    @property
    def variance(self) -> Array | float:
        return 0.0 if self.spread is None else self.spread

    @property
    def root_mean_square(self) -> Array:
        return jnp.abs(self.mean) if self.spread is None else jnp.sqrt(self.mean**2 + self.spread)


class FactorState(NamedTuple):
    """By factor site, by learned site, and by view with explicit noise."""

    beliefs: dict[str, Belief]
    positives: dict[str, Positive]
    logits: dict[str, Moments]

    def believing(self, entity: str, belief: Belief) -> "FactorState":
        return self._replace(beliefs={**self.beliefs, entity: belief})


class GraphKernel(RowKernel[State]):
    """An entity goes by the name of its factors' site."""

    model: Any

    @property
    def links(self) -> dict[str, Link]:
        return self.model._links

    @property
    def free(self) -> list[str]:
        return [entity for entity in self.model._relevances if entity not in self.fixed]

    def cells(self, view: str) -> Observed:
        return self.data.views[view]

    def touching(self, entity: str) -> list[tuple[str, int]]:
        """The views in which it takes part, and on which side."""
        links = self.links.items()
        return [
            (view, link.factors.index(entity)) for view, link in links if entity in link.factors
        ]

    def biases(self, entity: str) -> dict[tuple[str, int], str]:
        """The sites at the end of its vectors, by view and side."""
        return {
            (view, side): f"{self.links[view].prefix}{AXES[side]}_bias"
            for view, side in self.touching(entity)
            if side in self.links[view].likelihood._biased
        }

    def bias_slot(self, view: str, side: int) -> int | None:
        """Where in the vectors of that side its bias lies."""
        places = list(self.biases(self.links[view].factors[side]))
        return self.model.rank + places.index((view, side)) if (view, side) in places else None

    def members(self, entity: str) -> Rows:
        """Those in hand."""
        view, side = self.touching(entity)[0]
        return self.cells(view).lines(side)

    def size(self, entity: str) -> Any:
        return self.members(entity).count

    def positive(self, state: FactorState, name: str | None) -> Positive:
        if name is None:
            return Positive(jnp.ones(self.model.rank))
        return state.positives[name] if name in state.positives else Positive(self.known[name])

    def precision_slots(self, entity: str) -> list[tuple[str | None, Any]]:
        """The sites of its vectors' precisions, each with the entries that it governs."""
        rank, biases = self.model.rank, self.biases(entity).values()
        of_biases = [(f"{name}_precision", slot) for slot, name in enumerate(biases, start=rank)]
        return [(self.model._relevances[entity], slice(rank)), *of_biases]

    def prior_mean(self, entity: str) -> Float[Array, " width"]:
        means = [self.links[view].likelihood._bias_mean(side) for view, side in self.biases(entity)]
        return jnp.hstack([jnp.zeros(self.model.rank), *means])

    def prior_precision(self, state: FactorState, entity: str) -> Float[Array, " width"]:
        return jnp.hstack(
            [self.positive(state, name).mean for name, _ in self.precision_slots(entity)]
        )

    def squares(self, state: FactorState, entity: str) -> Float[Array, " width"]:
        """Each entry's expected squared distance from its prior mean, summed over the members."""
        belief = state.beliefs[entity]
        squares = (belief.mean - self.prior_mean(entity)) ** 2 + belief.variances
        return self.members(entity).sum(squares)

    def design(self, beliefs: dict[str, Belief], view: str, side: int) -> Belief:
        """For each member opposite, what this side's vector and its 1 are multiplied by."""
        own, other = (beliefs[self.links[view].factors[s]] for s in (side, 1 - side))
        width, rank = own.mean.shape[1], self.model.rank
        selection, constant = np.zeros((other.mean.shape[1], width + 1)), np.zeros(width + 1)
        selection[range(rank), range(rank)] = 1
        if (slot := self.bias_slot(view, side)) is not None:
            constant[slot] = 1
        if (slot := self.bias_slot(view, 1 - side)) is not None:
            selection[slot, width] = 1
        return other.mapped(selection, constant)

    def predictor(self, beliefs: dict[str, Belief], view: str) -> Moments:
        own, other = (
            with_one(beliefs[self.links[view].factors[ROWS]]),
            self.design(beliefs, view, ROWS),
        )
        cells = self.cells(view)
        mean = cells.product(ROWS, own.mean, other.mean)
        if own.spread is None or other.spread is None:
            return Moments(mean)
        if own.spread.ndim == 2:
            left, right = [own.mean**2 + own.spread, own.spread], [other.spread, other.mean**2]
        else:
            left, right = [own.pairs(), own.spread], [other.spread, Belief(other.mean).pairs()]
        return Moments(mean, jnp.maximum(cells.product(ROWS, _joined(left), _joined(right)), 0))

    def vectors(self, entity: str, sites: Sites) -> Float[Array, "members width"]:
        biases = (sites[name] for name in self.biases(entity).values())
        return jnp.column_stack([_by_member(entity, sites[entity]), *biases])

    def unpack(self, start: Sites) -> FactorState:
        sites = {**start, **self.known}
        beliefs = {name: Belief(self.vectors(name, sites)) for name in self.model._relevances}
        learned = [name for name in self.model.hyperpriors() if name not in self.known]
        return FactorState(beliefs, {n: Positive(sites[n]) for n in learned if n in sites}, {})

    def pack(self, vectors: dict[str, Array], positives: Sites) -> Sites:
        sites, rank = dict(positives), self.model.rank
        for entity in self.free:
            sites[entity] = _by_member(entity, vectors[entity][:, :rank])
            sites.update(
                zip(self.biases(entity).values(), vectors[entity][:, rank:].T, strict=True)
            )
        return sites

    def means(self, state: FactorState) -> Sites:
        return self.pack(
            {entity: belief.mean for entity, belief in state.beliefs.items()},
            {name: positive.mean for name, positive in state.positives.items()},
        )


def with_one(belief: Belief) -> Belief:
    width = belief.mean.shape[1]
    return belief.mapped(np.eye(width, width + 1), np.eye(width + 1)[-1])


def _by_member(site: str, values: Array) -> Array:
    return values.T if site == "loadings" else values


def _joined(parts: list[Array]) -> Array:
    return jnp.hstack([part.reshape(len(part), -1) for part in jnp.broadcast_arrays(*parts)])
