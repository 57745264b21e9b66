"""Raising the surrogate plus a chain's log density over the scores (sections 3.2 to 3.5).

Given its neighbours, each step has one best value. So all the even steps move at once, and then all
the odd ones. Steps after the last observed one are left out, since their joint mode would be far
below their mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nbmf_zoo.core.fields import Hyperparameter
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    BGAR,
    HierRateChain,
    Independent,
    RateChain,
    ShapeChain,
    digamma_difference,
)
from nbmf_zoo.distributions.chains.base import Chain
from nbmf_zoo.inference.kernels.temporal.passes import ByStep, Surrogate, interpolated, up_to_last

_MOST_NEWTON_STEPS = 100

ChainType = TypeVar("ChainType", bound=Chain)
Candidates = list[dict[str, ArrayLike]]
# The state of `_root`: the point, its bracket, whether all entries have settled, and the count.
_Search = tuple[ByStep, ByStep, ByStep, Bool[Array, ""] | bool, Int[Array, ""] | int]


class Mode(ABC, Generic[ChainType]):
    """The update of the scores under one kind of chain.

    Row n of the auxiliary variables lies between steps n − 1 and n. They are `None` for a chain
    that has none.

    Attributes:
        chain: The chain, with a value for every hyperparameter.
        seen: Whether each step has an observed cell.
        floor: The least value of a score.
        tilt: 1 if the density is that of the scores' logarithms, and 0 if it is their own. Their
            own grows without bound as they shrink, which drains any component that can be spared.
        live: Whether each step is in the objective, which ends at the last step that is seen.
        of_offsets: The slope of the log Jacobian in the offsets of season and trend.
        first: Whether each step is the first.
        has_previous: Whether each step is live and follows another.
        has_next: Whether a live step follows each step.
    """

    tilt = 1

    def __init__(
        self,
        chain: ChainType,
        seen: Bool[Array, " rows"],
        floor: Float[Array, ""] | float,
        in_logs: bool,
    ) -> None:
        self.tilt *= in_logs
        self.chain, self.seen, self.floor, self.live = chain, seen, floor, up_to_last(seen)
        self.of_offsets = (self.tilt - 1) * self.live
        self.first = (jnp.arange(len(seen)) == 0)[:, None]
        self.has_previous = self.live & ~self.first
        self.has_next = jnp.roll(self.has_previous, -1, axis=0)

    @staticmethod
    def require_admissible(chain: ChainType, trailing: bool) -> None:
        """Raise a `ValueError` if the given hyperparameters leave no mode.

        `trailing` says whether the last step is hidden, and so must be forecast.
        """

    @staticmethod
    @abstractmethod
    def candidates(chain: ChainType, level: Float[Array, " rank"]) -> Candidates:
        """Return the hyperparameters to choose among, loosest first, for mean scores `level`."""

    @abstractmethod
    def best(self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate) -> ByStep:
        """Return each step's best value, given the other steps and the auxiliary variables."""

    def first_auxiliary(self, scores: ByStep) -> ByStep | None:
        """Return auxiliary variables to start from, which suit these scores."""
        return None

    def better_auxiliary(self, scores: ByStep, auxiliary: ByStep | None) -> ByStep | None:
        """Return the best auxiliary variables for the scores: by default, `first_auxiliary`."""
        return self.first_auxiliary(scores)

    def update(
        self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate
    ) -> tuple[ByStep, ByStep | None]:
        """Return the scores and the auxiliary variables after one update of each."""
        shape, rate = self.chain._first()
        data = data._replace(
            gain=data.gain + self.tilt + self.first * (shape - 1),
            cost=data.cost + self.first * rate,
        )

        def half(parity: Int[Array, ""], scores: ByStep) -> ByStep:
            moving = self.live & (jnp.arange(len(scores)) % 2 == parity)[:, None]
            return jnp.where(moving, self.best(scores, auxiliary, data), scores)

        scores = lax.fori_loop(0, 2, half, scores)
        return scores, self.better_auxiliary(scores, auxiliary)

    def log_density(self, scores: ByStep, auxiliary: ByStep | None) -> Float[Array, " rank"]:
        """Return each chain's log density of the live steps and their auxiliary variables."""
        terms = self.chain._log_terms(jnp.log(scores), None if auxiliary is None else auxiliary[1:])
        return jnp.where(self.live, terms + self.tilt * jnp.log(scores), 0).sum(axis=0)

    def divided(
        self, scores: ByStep, auxiliary: ByStep | None, factors: ByStep
    ) -> tuple[ByStep, ByStep | None]:
        """Return the scores over the `factors`, with auxiliary variables that follow them."""
        moved = jnp.maximum(scores / factors, self.floor)
        usual = self.first_auxiliary(scores), self.first_auxiliary(moved)
        return moved, jax.tree.map(lambda own, old, new: own * (new / old), auxiliary, *usual)

    def other_sites(self, auxiliary: ByStep | None) -> Sites:
        """Return the auxiliary variables as sites, if the model declares them."""
        return {}

    def completed(self, scores: ByStep) -> ByStep:
        """Return the scores with the steps after the last seen one at their conditional means."""
        last = self.live.sum() - 1
        ahead = self.chain._marginals(len(scores), scores[last])[0]
        return jnp.where(self.live, scores, jnp.roll(ahead, last, axis=0))


class IndependentMode(Mode[Independent]):
    """Without a chain, every step has its own closed form (appendix F)."""

    @staticmethod
    def candidates(chain: Independent, level: Float[Array, " rank"]) -> Candidates:
        shapes = (1.0, 1.3, 2.0, 5.0) if chain.alpha is None else [jnp.asarray(chain.alpha)]
        return [{"alpha": alpha, "beta": alpha / level} for alpha in shapes]

    def best(self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate) -> ByStep:
        gain, cost = (
            data.gain + self.tilt * self.live + self.chain.alpha - 1,
            data.cost + self.chain.beta,
        )
        return data._replace(gain=gain, cost=cost).best()

    def update(
        self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate
    ) -> tuple[ByStep, ByStep | None]:
        return jnp.maximum(self.best(scores, auxiliary, data), self.floor), None

    def completed(self, scores: ByStep) -> ByStep:
        """Return the scores with the hidden steps interpolated, as no chain predicts them."""
        return interpolated(scores, self.seen)


class RateMode(Mode[RateChain]):
    """Under the rate chain, a step's best value is the root of a quadratic (Table 1)."""

    @staticmethod
    def require_admissible(chain: RateChain, trailing: bool) -> None:
        _require(chain.alpha, lambda alpha: alpha > 1, "the rate chain's alpha above 1")

    @staticmethod
    def candidates(chain: RateChain, level: Float[Array, " rank"]) -> Candidates:
        return [{"alpha": alpha} for alpha in np.geomspace(1.5, 1500, 7)]

    def best(self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate) -> ByStep:
        (before, after), alpha, beta = _neighbours(scores), self.chain.alpha, self.chain.beta
        whole = Surrogate(
            data.gain + self.has_previous * (alpha - 1) - self.has_next * alpha,
            data.cost + self.has_previous * beta / before,
            data.barrier + self.has_next * beta * after,
        )
        return jnp.maximum(whole.best(), self.floor)


class HierRateMode(Mode[HierRateChain]):
    """Under the hierarchical rate chain, the scores and z have closed forms (Eqs 55 to 58)."""

    # The density of z, which falls as the scores shrink, already keeps them from draining.
    tilt = 0

    @staticmethod
    def require_admissible(chain: HierRateChain, trailing: bool) -> None:
        _require(chain.alpha_h, lambda alpha: alpha >= 1, "alpha_h to be at least 1")
        if trailing:
            _require(
                chain.alpha_z,
                lambda alpha: alpha > 1,
                "alpha_z above 1, to forecast hidden last steps",
            )

    @staticmethod
    def candidates(chain: HierRateChain, level: Float[Array, " rank"]) -> Candidates:
        return [{"alpha_z": alpha, "alpha_h": alpha} for alpha in np.geomspace(3, 3000, 7)]

    def first_auxiliary(self, scores: ByStep) -> ByStep:
        chain = self.chain
        return (chain.alpha_z + chain.alpha_h - 1) / (
            chain.beta_z * _neighbours(scores)[0] + chain.beta_h * scores
        )

    def best(self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate) -> ByStep:
        assert auxiliary is not None
        chain, next_z = self.chain, _neighbours(auxiliary)[1]
        whole = data._replace(
            gain=data.gain
            + self.has_previous * (chain.alpha_h - 1)
            + self.has_next * chain.alpha_z,
            cost=data.cost
            + self.has_previous * chain.beta_h * auxiliary
            + self.has_next * chain.beta_z * next_z,
        )
        return jnp.maximum(whole.best(), self.floor)


class ShapeMode(Mode[ShapeChain]):
    """Under the shape chain, Newton's method finds each step but the last (Eqs 59 to 61)."""

    @staticmethod
    def candidates(chain: ShapeChain, level: Float[Array, " rank"]) -> Candidates:
        return [{"alpha": steadiness / level} for steadiness in np.geomspace(3, 3e5, 11)]

    def best(self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate) -> ByStep:
        (before, after), alpha, beta = _neighbours(scores), self.chain.alpha, self.chain.beta
        gain, cost = (
            data.gain + self.has_previous * (alpha * before - 1),
            data.cost + self.has_previous * beta,
        )

        def descent(logs: ByStep) -> ByStep:
            """Return the derivative of minus the objective in the score, at these log scores."""
            h = jnp.exp(logs)
            of_next = alpha * (
                digamma_difference(1, alpha * h) - np.euler_gamma - jnp.log(beta * after)
            )
            return jnp.where(self.has_next, cost + of_next - (gain + 1 + data.barrier / h) / h, 0)

        lowest = jnp.full_like(scores, jnp.log(self.floor))
        # Where the root lies below the floor, bisection would take long to get there.
        start = jnp.where(descent(lowest) >= 0, lowest, jnp.log(scores))
        logs = _root(descent, start, lowest, lowest + 70, 1.0)
        return jnp.maximum(
            jnp.where(self.has_next, jnp.exp(logs), Surrogate(gain, cost, data.barrier).best()),
            self.floor,
        )


class BgarMode(Mode[BGAR]):
    """The updates of the scores and of b under BGAR (Table 2, Eq 69 and appendix G).

    Each problem is convex between two barriers, so Newton's method finds the one root of the
    paper's polynomial that matters.
    """

    def other_sites(self, auxiliary: ByStep | None) -> Sites:
        assert auxiliary is not None
        return {"carried": jnp.where(self.has_previous, auxiliary, self.chain.rho)}

    @staticmethod
    def require_admissible(chain: BGAR, trailing: bool) -> None:
        alpha = np.asarray(np.inf if chain.alpha is None else chain.alpha)
        rho = np.asarray(0.5 if chain.rho is None else chain.rho)
        if not ((rho > 0).all() and (alpha * np.minimum(rho, 1 - rho) > 1 + 1e-9).all()):
            least = 1 / np.minimum(rho, 1 - rho).min() if rho.all() else np.inf
            advice = (
                f"At this rho, alpha must be above {least:.4g}"
                if rho.all()
                else "rho must be above 0"
            )
            if 2 < alpha.min() < np.inf:
                edge = 1 / alpha.min()
                advice += f"; at this alpha, rho must lie between {edge:.4g} and {1 - edge:.4g}"
            raise ValueError(
                f"mm needs BGAR's alpha * rho and alpha * (1 - rho) both above 1. {advice}. "
                "gibbs has no such limit."
            )

    @staticmethod
    def candidates(chain: BGAR, level: Float[Array, " rank"]) -> Candidates:
        found: Candidates = []
        for rho in (0.5, 0.8, 0.9, 0.97, 0.99) if chain.rho is None else [jnp.asarray(chain.rho)]:
            shapes = [m / jnp.minimum(rho, 1 - rho) for m in (1.2, 5)]
            for alpha in shapes if chain.alpha is None else [jnp.asarray(chain.alpha)]:
                admissible = jnp.minimum(rho, jnp.maximum(1 - 1.2 / alpha, 0.5))
                # Where components come and go, they tend to a level far below their mean.
                found += [
                    {"alpha": alpha, "beta": alpha / (share * level), "rho": admissible}
                    for share in (1, 0.1, 0.01)
                ]
        return found

    def first_auxiliary(self, scores: ByStep) -> ByStep:
        return self.chain.rho * jnp.minimum(scores / _neighbours(scores)[0], 1)

    def best(self, scores: ByStep, auxiliary: ByStep | None, data: Surrogate) -> ByStep:
        assert auxiliary is not None
        (before, after), next_b = _neighbours(scores), _neighbours(auxiliary)[1]
        push, beta = self.chain._shapes[1] - 1, self.chain.beta
        cost = data.cost + beta * (1.0 * self.has_previous - self.has_next * next_b)
        low = self.has_previous * auxiliary * before
        beyond = low + 2 * Surrogate(data.gain + push, cost, data.barrier).best()
        high = jnp.where(
            self.has_next, after / next_b, jnp.where(self.live, beyond, low + 2 * scores)
        )

        def descent(h: ByStep) -> ByStep:
            """Return the slope of minus the objective, times the distances to both ends.

            That product has the same root and is nearly straight, which suits Newton's method.
            """
            smooth = (cost - (data.gain + data.barrier / h) / h) * (h - low) * (high - h)
            return self.live * (
                smooth + push * (self.has_next * (h - low) - self.has_previous * (high - h))
            )

        return _root(descent, scores, low, high, scores)

    def better_auxiliary(self, scores: ByStep, auxiliary: ByStep | None) -> ByStep:
        assert auxiliary is not None
        (kept, new), before = self.chain._shapes, _neighbours(scores)[0]
        ratio = scores / before
        high = jnp.minimum(ratio, 1)

        def descent(b: ByStep) -> ByStep:
            slope = (
                (new - 1) * (1 / (1 - b) + 1 / (ratio - b))
                - (kept - 1) / b
                - self.chain.beta * before
            )
            return jnp.where(self.has_previous, slope * b * (high - b), 0)

        inside = jnp.where(self.has_previous, auxiliary, high / 2)
        return _root(descent, inside, 0 * high, high, high)


MODES: dict[type, type[Mode]] = {
    Independent: IndependentMode,
    RateChain: RateMode,
    HierRateChain: HierRateMode,
    ShapeChain: ShapeMode,
    BGAR: BgarMode,
}


def _neighbours(values: ByStep) -> tuple[ByStep, ByStep]:
    """Return the values of the step before and the step after. Both wrap around at the ends."""
    return jnp.roll(values, 1, axis=0), jnp.roll(values, -1, axis=0)


def _require(
    given: Hyperparameter, is_fine: Callable[[np.ndarray], np.ndarray], wanted: str
) -> None:
    if given is not None and not is_fine(np.asarray(given)).all():
        raise ValueError(f"mm needs {wanted}, not {given}. gibbs has no such limit.")


def _root(
    function: Callable[[ByStep], ByStep],
    start: ByStep,
    low: ByStep,
    high: ByStep,
    unit: ByStep | float,
) -> ByStep:
    """Return where each entry of `function` turns from negative to positive, between the ends.

    It takes Newton steps from `start`, and bisects wherever a step would leave the bracket, so the
    result lies strictly inside. The tolerance is relative to `unit`.
    """
    tolerance = unit * jnp.finfo(start.dtype).eps ** 0.6

    def step(carry: _Search) -> _Search:
        x, low, high, _, count = carry
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = jnp.where(value == 0, x, x - value / slope)
        inside = (low < newton) & (newton < high)
        settled = (jnp.abs(newton - x) <= tolerance) & ((slope > 0) | (value == 0)) | (
            high - low <= tolerance
        )
        return (
            jnp.where(inside, newton, jnp.where(settled, x, (low + high) / 2)),
            low,
            high,
            settled.all(),
            count + 1,
        )

    first = jnp.where((low <= start) & (start < high), start, (low + high) / 2)
    carry: _Search = first, low, high, False, 0
    return lax.while_loop(lambda c: ~c[3] & (c[4] < _MOST_NEWTON_STEPS), step, carry)[0]
