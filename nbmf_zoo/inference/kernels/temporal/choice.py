"""Choosing a chain's hyperparameters for `mm`. Their joint mode with the scores is degenerate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.kernels.temporal.passes import Surrogate, interpolated, up_to_last

_FOLDS = 3
_ORIGINS = 3
_TRIAL_ITERATIONS = 40
_MOST_STEPS = 256


def chosen_on_held_out_steps(
    kernel: Any, scores: Array, loadings: Array, surrogate: Surrogate
) -> Sites:
    """The loosest candidate that predicts within one standard error of the best.

    The trials use the last `_MOST_STEPS` steps. The loadings stay as they are, so each needs only
    one pass over the data.
    """
    level = (kernel.seen[:, None] * scores).sum(axis=0) / kernel.seen.sum()
    listed = kernel.kind.candidates(kernel.model.chain, level)
    candidates = {
        name: jnp.stack([one[name] * jnp.ones(kernel.model.rank) for one in listed])
        for name in kernel.model.hyperpriors()
    }
    size = min(len(scores), _MOST_STEPS)
    top = jnp.maximum(up_to_last(kernel.seen).sum() - size, 0)
    seen, recent, surrogate = jax.tree.map(
        lambda whole: lax.dynamic_slice_in_dim(whole, top, size), (kernel.seen, scores, surrogate)
    )
    place = jnp.cumsum(seen) - 1
    # Every third step in turn, and then each of the last few with all that follows it.
    thirds = place % _FOLDS == jnp.arange(_FOLDS)[:, None]
    origins = place[-1] - jnp.arange(_ORIGINS)[:, None]
    masks = jnp.r_[thirds, place >= origins], jnp.r_[thirds, place == origins]
    trials = tuple(mask & seen & (place > 0) for mask in masks)

    def merit(hyper: Sites, hidden: Array, scored: Array) -> Array:
        mode = kernel.mode(hyper, seen & ~hidden)
        rest = Surrogate._make(~hidden[:, None] * part for part in surrogate)
        first = interpolated(recent, mode.seen)
        start = first, mode.first_auxiliary(first)
        found, _ = lax.fori_loop(
            0, _TRIAL_ITERATIONS, lambda _, two: mode.update(*two, rest), start
        )
        # The other steps count too, or a chain that cannot predict would flatten them all.
        filled = jnp.where((scored | ~hidden)[:, None], mode.completed(found), recent)
        return kernel.of_scores(lax.dynamic_update_slice_in_dim(scores, filled, top, 0), loadings)[
            1
        ]

    merits = lax.map(lambda hyper: lax.map(lambda two: merit(hyper, *two), trials), candidates)
    losses = merits[jnp.nanargmax(merits.sum(axis=1))] - merits
    tied = losses.mean(axis=1) <= losses.std(axis=1, ddof=1) / losses.shape[1] ** 0.5
    return jax.tree.map(lambda values: values[tied.argmax()], candidates)
