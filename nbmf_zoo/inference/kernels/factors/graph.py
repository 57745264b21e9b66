"""A factor model as a graph of entities joined by matrices, and the state that lives on it.

An entity is a set of members, such as the users or the items, and a view is a matrix between two
entities (section 4.4). A model of one matrix has the entities `scores` and `loadings`, whose
members are the rows and the columns, and the view `obs`. A side is `ROWS` or `COLUMNS` of a view.

Each member has one vector: its factors, followed by its bias in each view that gives it one, and
for a column by the effects of any covariates. The length of that vector is the entity's width. A
cell's predictor, the paper's ψ, is the dot product of one member's vector, followed by its
`constants`, with the `design` of the other member.

Pickles name the state's classes by this module, so they keep their place, names and fields.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.precision import matmul
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.components import Components
from nbmf_zoo.encoded.observed import ROWS, Observed
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.views import ObservedViews
from nbmf_zoo.inference.kernels.factors.trend import Trend
from nbmf_zoo.models import (
    AXES,
    Collective,
    GaussianFactor,
    Link,
    LogisticFactor,
    NegBinomialFactor,
)

NormalFactorModel = GaussianFactor | LogisticFactor | NegBinomialFactor | Collective

# A number for each cell of a view: an array that broadcasts to `Observed.values`, which is a matrix
# or a list of cells.
PerCell = Float[Array, "*#cells"]
# A number for each row, column or component, or a scalar that stands for them all.
PerLine = Float[Array, "*#lines"]


class Belief(NamedTuple):
    """The vectors of an entity's members: plain values, or a normal distribution for each member.

    Attributes:
        mean: The values, or the means.
        spread: `None` for values. Otherwise the variances of independent entries (two axes), or
            covariance matrices (three axes), of which one may stand for all the members.
        log_volume: Half the log determinant of the joint covariance of all the members. This is
            their entropy, but for a constant.
    """

    mean: Float[Array, "members width"]
    spread: Float[Array, "#members width ..."] | None = None
    log_volume: Float[Array, ""] | None = None

    @property
    def variances(self) -> Float[Array, "#members width"] | float:
        if self.spread is None:
            return 0.0
        return self.spread if self.spread.ndim == 2 else jnp.diagonal(self.spread, 0, 1, 2)

    def pairs(self) -> Float[Array, "members width width"]:
        """Return the expected outer product of each member's vector with itself."""
        outer = self.mean[:, :, None] * self.mean[:, None]
        if self.spread is not None and self.spread.ndim == 2:
            return outer + self.spread[..., None] * jnp.eye(self.spread.shape[1])
        return outer if self.spread is None else outer + self.spread

    def mapped(
        self, selection: Float[np.ndarray, "width new"], constant: Float[Array, "#members new"]
    ) -> "Belief":
        """Return the belief about `vector @ selection + constant`.

        `selection` may only move or drop entries, so that independent ones stay independent.
        """
        chosen, spread = jnp.asarray(selection, self.mean.dtype), self.spread
        if spread is not None:
            spread = matmul(spread if spread.ndim == 2 else matmul(chosen.T, spread), chosen)
        return Belief(matmul(self.mean, chosen) + constant, spread)

    def only(self, components: Components) -> "Belief":
        """Return the belief with the entries of any components of padding set to zero."""
        if not components.padded:
            return self
        kept = components.among(self.mean.shape[1])
        spread = self.spread
        if spread is not None:
            spread = spread * (kept if spread.ndim == 2 else jnp.outer(kept, kept))
        return Belief(self.mean * kept, spread)

    def followed_by(self, constants: Float[Array, "#members extra"]) -> "Belief":
        """Return the belief about each vector followed by some known numbers."""
        width, extra = self.mean.shape[1], constants.shape[1]
        return self.mapped(np.eye(width, width + extra), jnp.pad(constants, [(0, 0), (width, 0)]))


class Positive(NamedTuple):
    """A precision or a dispersion: a plain value, or a Gamma distribution.

    Attributes:
        mean: The value, or the distribution's mean.
        shape: `None` for a value, and otherwise the distribution's shape parameter.
    """

    mean: PerLine
    shape: PerLine | None = None

    @property
    def rate(self) -> PerLine:
        return jnp.asarray(self.shape) / self.mean

    @property
    def log(self) -> PerLine:
        """The expected logarithm."""
        slack = 0 if self.shape is None else digamma(self.shape) - jnp.log(self.shape)
        return jnp.log(self.mean) + slack


class Moments(NamedTuple):
    """The mean and the variance of a quantity in each cell. A plain value has no `spread`."""

    mean: PerCell
    spread: PerCell | None = None

    @property
    def variance(self) -> PerCell | float:
        return 0.0 if self.spread is None else self.spread

    @property
    def root_mean_square(self) -> PerCell:
        return jnp.abs(self.mean) if self.spread is None else jnp.sqrt(self.mean**2 + self.spread)


class FactorState(NamedTuple):
    """Everything that is inferred: values for `gibbs` and `ml`, and distributions for `vb`.

    Attributes:
        beliefs: The vectors of every entity, held ones included.
        positives: The precisions and dispersions that are learned, by site.
        logits: The cells' own logits, for each view with explicit noise (section 4.2).
    """

    beliefs: dict[str, Belief]
    positives: dict[str, Positive]
    logits: dict[str, Moments]

    def believing(self, entity: str, belief: Belief) -> "FactorState":
        """Return a copy in which this entity has a new belief."""
        return self._replace(beliefs={**self.beliefs, entity: belief})


@dataclass(frozen=True)
class Graph:
    """The entities and views of a model on its data, with the priors of the members' vectors.

    An entity goes by the name of the site that holds its factors.

    Attributes:
        model: The model, which declares the entities and the views.
        data: The observed cells of each view.
        fixed: The sites that are held, with their values.
        rows: The rows in hand, which are only some of them on a device or in a stream.
    """

    model: NormalFactorModel
    data: Observed | ObservedViews
    fixed: Sites
    rows: Rows

    @property
    def links(self) -> dict[str, Link]:
        """Each view's likelihood and its two entities."""
        return self.model._links

    @property
    def relevances(self) -> dict[str, str | None]:
        """For each entity, the site of its precisions alpha, or `None` if they are all 1."""
        return self.model._relevances

    @property
    def free(self) -> list[str]:
        """The entities whose vectors are to be updated."""
        return [entity for entity in self.relevances if entity not in self.fixed]

    @property
    def held(self) -> list[str]:
        """The entities whose vectors are in `fixed`."""
        return [entity for entity in self.relevances if entity in self.fixed]

    @property
    def known(self) -> Sites:
        """The values that do not move: the given hyperparameters, and the sites in `fixed`."""
        return {**self.model.hyperparameters.given(), **self.fixed}

    @property
    def positives_by_row(self) -> set[str]:
        """The precisions and dispersions with a value for each row, if only some rows are in hand.

        Such a site differs between devices or blocks, whereas the others are the same everywhere.
        """
        return {
            link.prefix + name
            for view, link in self.links.items()
            for name, side in self.sides(view).items()
            if side == ROWS and self.cells(view).rows.partial
        }

    def total(self, name: str, terms: PerLine) -> Float[Array, ""]:
        """Return the sum of a term for each entry of a precision or dispersion, without padding."""
        for view, link in self.links.items():
            for site, side in self.sides(view).items():
                if link.prefix + site == name:
                    return self.cells(view).over(side, terms)
        return terms.sum()

    def cells(self, view: str) -> Observed:
        return self.data.views[view]

    def sides(self, view: str) -> dict[str, int | None]:
        """Return the side along which a view's `noise_precision` and `dispersion` vary.

        The side is `None` if all cells share one value. A name that the view lacks is left out.
        """
        return self.links[view].likelihood._per_line()

    def touching(self, entity: str) -> list[tuple[str, int]]:
        """Return each view in which the entity takes part, with the side that it is on."""
        links = self.links.items()
        return [
            (view, link.factors.index(entity)) for view, link in links if entity in link.factors
        ]

    def opposite(self, view: str, side: int) -> str:
        """Return the entity on the other side of the view."""
        return self.links[view].factors[1 - side]

    def members(self, entity: str) -> Rows:
        """Return the entity's members in hand, through which to sum over all of them."""
        view, side = self.touching(entity)[0]
        return self.cells(view).lines(side)

    def size(self, entity: str) -> Float[Array, ""] | int:
        """Return the number of the entity's members in the whole data."""
        return self.members(entity).count

    def biases(self, entity: str) -> dict[tuple[str, int], str]:
        """Return the sites of the biases that end the entity's vectors, by view and side."""
        return {
            (view, side): f"{self.links[view].prefix}{AXES[side]}_bias"
            for view, side in self.touching(entity)
            if side in self.links[view].likelihood._biased
        }

    def bias_slot(self, view: str, side: int) -> int | None:
        """Return the index of this view's bias in the vectors of that side, if they have one."""
        places = list(self.biases(self.links[view].factors[side]))
        return self.model.rank + places.index((view, side)) if (view, side) in places else None

    @property
    def terms(self) -> int:
        """The number of terms that covariates add to the predictor."""
        return len(self.model.traits.labels.get("term", ()))

    def effects(self, entity: str) -> dict[str, slice]:
        """Return the site `effects` with the entries that it fills, if the entity has them."""
        if not self.terms or entity != "loadings":
            return {}
        first = self.model.rank + len(self.biases(entity))
        return {"effects": slice(first, first + self.terms)}

    def constants(self, view: str, side: int) -> Float[Array, "#members extra"]:
        """Return the known numbers that follow a side's vectors: a 1, and a row's covariates."""
        if not self.terms or side != ROWS:
            return jnp.ones((1, 1))
        return jnp.pad(
            jnp.asarray(self.cells(view).covariates), [(0, 0), (1, 0)], constant_values=1
        )

    def positive(self, state: FactorState, name: str | None) -> Positive:
        """Return a precision or a dispersion, learned or known. `None` gives a 1 per component."""
        if name is None:
            return Positive(jnp.ones(self.model.rank))
        return state.positives[name] if name in state.positives else Positive(self.known[name])

    def precision_slots(self, entity: str) -> list[tuple[str | None, slice | int]]:
        """Return the sites of the entity's prior precisions, each with the entries it governs."""
        rank, biases = self.model.rank, self.biases(entity).values()
        of_biases = [(f"{name}_precision", slot) for slot, name in enumerate(biases, start=rank)]
        of_effects = [("effect_precision", slots) for slots in self.effects(entity).values()]
        return [(self.relevances[entity], slice(rank)), *of_biases, *of_effects]

    def learns_precision(self, state: FactorState, entity: str) -> bool:
        """Return whether any of the entity's prior precisions is learned."""
        return any(name in state.positives for name, _ in self.precision_slots(entity))

    def prior_mean(self, entity: str) -> Float[Array, " width"]:
        means = [self.links[view].likelihood._bias_mean(side) for view, side in self.biases(entity)]
        return jnp.hstack(
            [jnp.zeros(self.model.rank), *means, *[0.0] * (self.terms * len(self.effects(entity)))]
        )

    def prior_precision(self, state: FactorState, entity: str) -> Float[Array, " width"]:
        return jnp.hstack(
            [self.positive(state, name).mean for name, _ in self.precision_slots(entity)]
        )

    def squares(self, state: FactorState, entity: str) -> Float[Array, " width"]:
        """Return each entry's expected squared distance from its prior mean, over all members."""
        belief = state.beliefs[entity]
        offsets = belief.mean - self.prior_mean(entity)
        squares = offsets * self.detrended(entity, offsets) + belief.variances
        return self.members(entity).sum(squares)

    @property
    def trend(self) -> Trend:
        """The regression of the rows on the terms, for a model that has some."""
        terms = self.constants("obs", ROWS)[:, 1:] / self.model.terms.deviations  # type: ignore[union-attr]
        return Trend(self.members("scores"), terms)

    def has_trend(self, entity: str) -> bool:
        """Return whether the entity's vectors hold a part of the effects, as `trend.py` explains.

        New rows hold none, since their effects are given. Nor does a block of a stream.
        """
        return bool(self.terms) and entity == "scores" and not (self.held or self.rows.streamed)

    def detrended(
        self, entity: str, values: Float[Array, "members n"]
    ) -> Float[Array, "members n"]:
        """Return values by member, less their trend along the terms if the entity has one."""
        if not self.has_trend(entity):
            return values
        return values - self.trend.along(self.trend.slopes(values))

    def slopes(self, state: FactorState, key: PRNGKeyArray | None) -> Float[Array, "width terms"]:
        """Return a draw of the slopes of the rows' vectors, or without a key their mean."""
        mean = self.trend.slopes(state.beliefs["scores"].mean - self.prior_mean("scores"))
        if key is None:
            return mean
        return mean + self.trend.errors(key, self.prior_precision(state, "scores"))

    def centres(
        self, state: FactorState, entity: str, key: PRNGKeyArray | None = None
    ) -> Float[Array, "*members width"]:
        """Return the prior mean of each member's vector, given the `slopes` of any trend."""
        if not self.has_trend(entity):
            return self.prior_mean(entity)
        return self.prior_mean(entity) + self.trend.along(self.slopes(state, key))

    def tilted(self, state: FactorState, slopes: Float[Array, "width terms"]) -> FactorState:
        """Return the state with a trend moved from the effects to the rows, and the same cells."""
        rows, columns = state.beliefs["scores"], state.beliefs["loadings"]
        design = self.design(state, "obs", ROWS).mean[:, : len(slopes)]
        change = matmul(design, slopes) / self.model.terms.deviations  # type: ignore[union-attr]
        vectors = columns.mean.at[:, self.effects("loadings")["effects"]].add(-change)
        state = state.believing("scores", rows._replace(mean=rows.mean + self.trend.along(slopes)))
        return state.believing("loadings", columns._replace(mean=vectors))

    def design(self, state: FactorState, view: str, side: int) -> Belief:
        """Return, for each member opposite, what multiplies this side's vector and constants.

        The factors meet that member's factors, this side's bias in the view meets a 1, its biases
        in other views meet a 0, and the constant 1 meets that member's bias. Effects and covariates
        meet each other. Components of padding meet a 0, and so leave the others alone.
        """
        own, other = (self.links[view].factors[s] for s in (side, 1 - side))
        belief, width = state.beliefs[other], state.beliefs[own].mean.shape[1]
        length = width + self.constants(view, side).shape[1]
        selection, ones = np.zeros((belief.mean.shape[1], length)), np.zeros(length)
        selection[range(self.model.rank), range(self.model.rank)] = 1
        if (slot := self.bias_slot(view, side)) is not None:
            ones[slot] = 1
        if (slot := self.bias_slot(view, 1 - side)) is not None:
            selection[slot, width] = 1
        constant = jnp.asarray(ones, float)[None]
        for slots in self.effects(other).values():
            selection[slots, width + 1 :] = np.eye(self.terms)
        for slots in self.effects(own).values():
            constant += jnp.pad(self.constants(view, ROWS)[:, 1:], [(0, 0), (slots.start, 1)])
        return belief.only(self.model._components).mapped(selection, constant)

    def offset(self, view: str) -> PerCell | float:
        """Return the known part of each cell's predictor: the logarithm of any exposure."""
        exposure = self.cells(view).fact("exposure")
        return 0.0 if exposure is None else jnp.log(exposure)

    def predictor(self, state: FactorState, view: str) -> Moments:
        """Return the mean and the variance of ψ in each cell of a view (section 4.1.2).

        For a row of mean μ and covariance Σ, and a column of mean m and covariance S, the variance
        is `μ S μᵀ + m Σ mᵀ + tr(Σ S)`. It is computed as one dot product of longer vectors.
        """
        own = state.beliefs[self.links[view].factors[ROWS]].followed_by(self.constants(view, ROWS))
        other, cells = self.design(state, view, ROWS), self.cells(view)
        mean = cells.product(ROWS, own.mean, other.mean) + self.offset(view)
        if own.spread is None or other.spread is None:
            return Moments(mean)
        if own.spread.ndim == 2:
            left, right = [own.mean**2 + own.spread, own.spread], [other.spread, other.mean**2]
        else:
            left, right = [own.pairs(), own.spread], [other.spread, Belief(other.mean).pairs()]
        return Moments(mean, jnp.maximum(cells.product(ROWS, _joined(left), _joined(right)), 0))

    def predictors(self, state: FactorState) -> dict[str, Moments]:
        return {view: self.predictor(state, view) for view in self.links}

    def vectors(self, entity: str, sites: Sites) -> Float[Array, "members width"]:
        """Return the entity's vectors, put together from the sites of its factors and biases."""
        biases = (sites[name] for name in self.biases(entity).values())
        effects = (sites[name].T for name in self.effects(entity))
        return jnp.column_stack([by_member(entity, sites[entity]), *biases, *effects])

    def unpack(self, start: Sites) -> FactorState:
        """Return a state of plain values, without logits. Known values override `start`."""
        known = self.known
        sites = {**start, **known}
        beliefs = {entity: Belief(self.vectors(entity, sites)) for entity in self.relevances}
        learned = [name for name in self.model.hyperpriors() if name not in known]
        return FactorState(beliefs, {n: Positive(sites[n]) for n in learned if n in sites}, {})

    def pack(self, vectors: dict[str, Array], positives: Sites) -> Sites:
        """Return the sites: the held ones, `positives`, and those in the free entities' vectors."""
        sites, rank = {**self.fixed, **positives}, self.model.rank
        for entity in self.free:
            sites[entity] = by_member(
                entity, self.model._components.only(vectors[entity][:, :rank])
            )
            for slot, name in enumerate(self.biases(entity).values(), start=rank):
                sites[name] = vectors[entity][:, slot]
            sites |= {name: vectors[entity][:, at].T for name, at in self.effects(entity).items()}
        return sites

    def means(self, state: FactorState, key: PRNGKeyArray | None = None) -> Sites:
        """Return the state's values or means by site, with any trend moved into the effects.

        The trend is drawn with the key if there is one, and otherwise is its mean.
        """
        if self.has_trend("scores"):
            state = self.tilted(state, -self.slopes(state, key))
        return self.pack(
            {entity: belief.mean for entity, belief in state.beliefs.items()},
            {name: positive.mean for name, positive in state.positives.items()},
        )


def by_member(entity: str, factors: Float[Array, "_ _"]) -> Float[Array, "_ _"]:
    """Turn a factor site into members × components, or back. Only `loadings` is stored turned."""
    return factors.T if entity == "loadings" else factors


def _joined(parts: list[Array]) -> Float[Array, "members entries"]:
    """Return each member's parts flattened and end to end."""
    return jnp.hstack([part.reshape(len(part), -1) for part in jnp.broadcast_arrays(*parts)])
