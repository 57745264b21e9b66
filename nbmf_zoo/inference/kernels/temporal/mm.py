"""The posterior mode of temporal NMF, by majorisation-minimisation (section 3)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.inference.base.contract import Optimiser
from nbmf_zoo.inference.base.registry import register
from nbmf_zoo.inference.kernels.temporal.choice import ModeKernel, chosen_on_held_out_steps
from nbmf_zoo.inference.kernels.temporal.modes import Mode
from nbmf_zoo.inference.kernels.temporal.passes import FLOOR, ByStep, Surrogate
from nbmf_zoo.inference.kernels.temporal.seasons import Coefficients, Judge, by_data, stiffness
from nbmf_zoo.models import Model, TemporalNMF


class Point(NamedTuple):
    """What the search for the mode moves.

    Attributes:
        levels: The paper's H, transposed: the scores without their season and trend.
        auxiliary: The chain's auxiliary variables, if it has any. Row n lies between steps n − 1
            and n.
        coefficients: Those of the season and the trend.
        loadings: The paper's W, transposed.
    """

    levels: ByStep
    auxiliary: ByStep | None
    coefficients: Coefficients
    loadings: Float[Array, "rank columns"]


class MapState(NamedTuple):
    """The state of the search for the mode.

    Attributes:
        point: Where the search is.
        surrogate: The minorant of the log likelihood in the scores, at that point.
        objective: The objective there.
        hyper: The chain's hyperparameters that were left out. No step changes them.
        updated: Where the last updates led, before the search went on beyond them.
        streak: The number of steps in a row that have gone beyond their updates.
    """

    point: Point
    surrogate: Surrogate
    objective: Float[Array, ""]
    hyper: Sites
    updated: Point
    streak: Float[Array, ""]


@register(TemporalNMF, "mm")
class TemporalMap(ModeKernel[MapState], Optimiser[MapState]):
    """A step raises the levels, the auxiliary variables, season and trend, and the loadings.

    The objective is the log joint density, auxiliary variables included, up to the last step that
    is observed. Hyperparameters that are left out are chosen first, on held-out steps.

    Unless the model `is_papers`, the density is that of the scores' logarithms, and a step goes on
    beyond the updates with Nesterov's momentum, since they creep where components overlap. It falls
    back on the updates alone if that would lower the objective.

    Raises:
        ValueError: If the hyperparameters are such that there is no mode.
    """

    _pads_rank = True
    tol: ClassVar[float] = 1e-6

    @classmethod
    def refuses(cls, model: TemporalNMF) -> str | None:  # type: ignore[override]
        """Refuse only the hierarchical shape chain.

        A mode needs no proper prior, so this kernel alone takes `initial="flat"`.
        """
        if model.traits.approximate_density:
            return "The hierarchical shape chain has gibbs only."
        return None

    def __init__(
        self,
        model: Model,
        data: Sparse | Dense,
        *,
        fixed: Sites | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(model, data, fixed=fixed, backend=backend)
        self.kind.require_admissible(self.given_chain, not np.asarray(self.seen)[-1])
        if np.asarray(self.model.gamma).min() < 1:
            raise ValueError(
                f"mm needs gamma to be at least 1, not {self.model.gamma}. gibbs has no such limit."
            )

    def init(self, key: PRNGKeyArray, start: Sites) -> MapState:
        sites = start | self.fixed
        scores, loadings = (
            jnp.maximum(sites["scores"], self.floor),
            jnp.maximum(sites["loadings"], FLOOR),
        )
        scores, loadings = (
            scores * loadings.sum(axis=1),
            loadings / loadings.sum(axis=1, keepdims=True),
        )
        surrogate = self.of_scores(scores, loadings)[0]
        hyper = {name: sites[name] for name in self.model.hyperpriors()}
        coefficients = self.model.calendar.coefficients(sites)
        factors = jnp.exp(self.offsets(coefficients))
        levels = scores / factors
        if self.learned:
            hyper |= chosen_on_held_out_steps(
                self, levels, loadings, surrogate.times(factors), factors
            )
        point = Point(levels, self.mode(hyper).first_auxiliary(levels), coefficients, loadings)
        return MapState(point, surrogate, jnp.array(-jnp.inf), hyper, point, jnp.zeros(()))

    def step(self, key: PRNGKeyArray, state: MapState) -> tuple[MapState, Float[Array, ""]]:
        mode = self.mode(state.hyper)
        updated = self._updated(mode, state.point, state.surrogate)
        if self.is_papers:
            found = self._at(mode, updated, state)
            return found, found.objective

        def attempt(streak: Float[Array, ""]) -> MapState:
            point = self._beyond(mode, updated, state.updated, streak / (streak + 3))
            return self._at(mode, point, state)._replace(updated=updated, streak=streak + 1)

        # A loop of at most two attempts compiles the pass over the data only once.
        found, _ = lax.while_loop(
            lambda two: two[1] | (~(two[0].objective >= state.objective) & (two[0].streak > 1)),
            lambda two: (attempt(two[1] * state.streak), jnp.array(False)),
            (state, jnp.array(True)),
        )
        return found, found.objective

    def _updated(self, mode: Mode, point: Point, surrogate: Surrogate) -> Point:
        """Return the point after one update of each of its parts."""
        data = surrogate.times(jnp.exp(self.offsets(point.coefficients)))
        after = *mode.update(point.levels, point.auxiliary, data), point.coefficients
        if self.model.calendar:
            after = self._better_seasons(mode, data, *after)
        # Components of padding stay as they are, and so add only a constant to the objective.
        levels, auxiliary, coefficients = jax.tree.map(self._components.only, after, point[:3])
        scores = levels * jnp.exp(self.offsets(coefficients))
        loadings = self.better_loadings(scores, point.loadings, self.gamma - 1)
        return Point(levels, auxiliary, coefficients, loadings)

    def _beyond(self, mode: Mode, now: Point, before: Point, share: Float[Array, ""]) -> Point:
        """Return the point that lies past `now` by a `share` of the way from `before`, in logs."""
        loadings = jnp.maximum(now.loadings * (now.loadings / before.loadings) ** share, FLOOR)
        return Point(
            *mode.divided(now.levels, now.auxiliary, (before.levels / now.levels) ** share),
            now.coefficients + share * (now.coefficients - before.coefficients),
            loadings / loadings.sum(axis=1, keepdims=True),
        )

    def _at(self, mode: Mode, point: Point, state: MapState) -> MapState:
        """Return the state at a point, with its surrogate and its objective."""
        levels, auxiliary, coefficients, loadings = point
        offsets = self.offsets(coefficients)
        surrogate, objective = self.of_scores(levels * jnp.exp(offsets), loadings)
        of_seasons = self.seasons.log_prior(coefficients) + (mode.of_offsets * offsets).sum(axis=0)
        objective += (mode.log_density(levels, auxiliary) + of_seasons).sum()
        # The loadings' log prior, less its constant. A flat prior needs no logarithms.
        objective += lax.cond(
            (self.gamma == 1).all(),
            lambda: 0.0,
            lambda: ((self.gamma - 1) * jnp.log(loadings)).sum(),
        )
        return state._replace(point=point, surrogate=surrogate, objective=objective)

    def _better_seasons(
        self,
        mode: Mode,
        data: Surrogate,
        levels: ByStep,
        auxiliary: ByStep | None,
        now: Coefficients,
    ) -> tuple[ByStep, ByStep | None, Coefficients]:
        """Return all three after the coefficients have made both their moves."""
        gain, cost, barrier = data.times(levels)
        held = self.seasons.raised(
            now, by_data(gain + mode.of_offsets, cost, barrier, cost + barrier)
        )
        data = data.times(jnp.exp(self.offsets(held - now)))

        def density(change: ByStep) -> Float[Array, " rank"]:
            moved = mode.divided(levels, auxiliary, jnp.exp(change))
            # A level that meets its floor cannot undo the change, so the data has a say there.
            of_data = data.at(moved[0] * jnp.exp(change)) - data.at(levels)
            return mode.log_density(*moved) + (mode.live * of_data + mode.of_offsets * change).sum(
                axis=0
            )

        slopes = jax.grad(lambda change: density(change).sum())
        moved = self.seasons.raised(
            held, Judge(density, slopes, *stiffness(mode.chain, levels, mode.live))
        )
        return *mode.divided(levels, auxiliary, jnp.exp(self.offsets(moved - held))), moved

    def estimate(self, state: MapState) -> Sites:
        mode, (levels, auxiliary, coefficients, loadings) = self.mode(state.hyper), state.point
        scores = self._components.only(mode.completed(levels) * jnp.exp(self.offsets(coefficients)))
        if "loadings" not in self.fixed:
            # A column that was never observed has no mode to speak of, and gets the others' mean.
            seen = self.seen_columns
            loadings = jnp.where(
                seen, loadings, (loadings * seen).sum(axis=1, keepdims=True) / seen.sum()
            )
            scores, loadings = (
                scores * loadings.sum(axis=1),
                loadings / loadings.sum(axis=1, keepdims=True),
            )
        sites = {"scores": scores, "loadings": loadings, **state.hyper}
        sites |= mode.other_sites(auxiliary) | self.model.calendar.sites(coefficients)
        return {name: value for name, value in sites.items() if name not in self.fixed}
