"""Choosing a chain's hyperparameters for `mm`, by how well they predict held-out steps.

They cannot be optimised with the scores, because the joint mode of the two is degenerate.
"""

import copy

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions.chains.base import Chain
from nbmf_zoo.inference.base.contract import State
from nbmf_zoo.inference.kernels.temporal.modes import MODES, Mode
from nbmf_zoo.inference.kernels.temporal.passes import (
    ByStep,
    Surrogate,
    TemporalKernel,
    interpolated,
    up_to_last,
)

_FOLDS = 3
_ORIGINS = 3
_TRIAL_ITERATIONS = 40
_MOST_STEPS = 256
# A loss of log likelihood, for each score, that is worth a tighter chain.
_SLIGHT_LOSS = 0.1


class ModeKernel(TemporalKernel[State]):
    """A temporal kernel that can raise the scores at any values of the chain's hyperparameters."""

    @property
    def kind(self) -> type[Mode]:
        """The class that updates the scores under the model's chain."""
        return next(MODES[kind] for kind in type(self.model.chain).__mro__ if kind in MODES)

    @property
    def given_chain(self) -> Chain:
        """The model's chain, with any held hyperparameters set as if they had been given."""
        chain = copy.copy(self.model.chain)
        vars(chain).update({n: v for n, v in self.fixed.items() if n in self.model.hyperpriors()})
        return chain

    @property
    def is_papers(self) -> bool:
        """Whether the model is the paper's: with no season or trend, and nothing left out."""
        return not (self.model.hyperpriors() or self.model.calendar)

    def mode(self, hyper: Sites, seen: Bool[Array, " rows"] | None = None) -> Mode:
        """Return the scores' update at these hyperparameters, by default for the data's `seen`."""
        return self.kind(
            self.model._chain_at(hyper),
            self.seen if seen is None else seen,
            self.floor,
            not self.is_papers,
        )


def chosen_on_held_out_steps(
    kernel: ModeKernel,
    scores: ByStep,
    loadings: Float[Array, "rank columns"],
    surrogate: Surrogate,
    factors: ByStep,
) -> Sites:
    """Return the loosest candidate that predicts within one standard error of the best one.

    The chain's steps are what judges a season or a trend, and a loose chain would leave those to
    their priors. So with either, this returns the tightest candidate whose loss is slight.

    The result has a value for each of `kernel.learned`. `scores` and `loadings` are the start,
    without the `factors` of season and trend, and `surrogate` is those scores' surrogate. The
    trials use the last `_MOST_STEPS` steps. They leave all but the scores as they are, so each
    needs only one pass over the data.
    """
    level = (kernel.seen[:, None] * scores).sum(axis=0) / kernel.seen.sum()
    listed = kernel.kind.candidates(kernel.given_chain, level)
    candidates = {
        name: jnp.stack([one[name] * jnp.ones(kernel.model.rank) for one in listed])
        for name in kernel.learned
    }
    size = min(len(scores), _MOST_STEPS)
    top = jnp.maximum(up_to_last(kernel.seen).sum() - size, 0)
    seen, recent, surrogate = jax.tree.map(
        lambda whole: lax.dynamic_slice_in_dim(whole, top, size), (kernel.seen, scores, surrogate)
    )
    place = jnp.cumsum(seen) - 1
    # Three trials each hide every third step. The others hide one of the last few steps with all
    # that follows it, and score the forecast of that step.
    thirds = place % _FOLDS == jnp.arange(_FOLDS)[:, None]
    origins = place[-1] - jnp.arange(_ORIGINS)[:, None]
    masks = jnp.r_[thirds, place >= origins], jnp.r_[thirds, place == origins]
    trials = tuple(mask & seen & (place > 0) for mask in masks)

    def merit(
        hyper: Sites, hidden: Bool[Array, " rows"], scored: Bool[Array, " rows"]
    ) -> Float[Array, ""]:
        """Return the log likelihood once the `scored` steps are predicted without the `hidden`."""
        mode = kernel.mode(kernel.fixed | hyper, seen & ~hidden)
        rest = Surrogate._make(~hidden[:, None] * part for part in surrogate)
        first = interpolated(recent, mode.seen)
        start = first, mode.first_auxiliary(first)
        found, _ = lax.fori_loop(
            0, _TRIAL_ITERATIONS, lambda _, two: mode.update(two[0], two[1], rest), start
        )
        # The other steps count too, or a chain that cannot predict would flatten them all.
        filled = jnp.where((scored | ~hidden)[:, None], mode.completed(found), recent)
        whole = lax.dynamic_update_slice_in_dim(scores, filled, top, 0)
        return kernel.of_scores(whole * factors, loadings)[1]

    merits = lax.map(lambda hyper: lax.map(lambda two: merit(hyper, *two), trials), candidates)
    losses = merits[jnp.nanargmax(merits.sum(axis=1))] - merits
    best = (losses.mean(axis=1) <= losses.std(axis=1, ddof=1) / losses.shape[1] ** 0.5).argmax()
    if kernel.model.calendar:
        scored = seen.sum() * kernel._components.only(jnp.ones(kernel.model.rank)).sum()
        nearly = losses.mean(axis=1) <= _SLIGHT_LOSS * scored
        best = len(listed) - 1 - nearly[::-1].argmax()
    return jax.tree.map(lambda values: values[best], candidates)
