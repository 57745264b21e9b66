"""A bridge from the prior: the rates are t times the model's, plus 1 - t times a fixed baseline.

The baseline takes its tokens like one more component. The rest are ordinary data at the exposure t,
so the sampler's own conditionals apply all along the way.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.contract import Bridge
from nbmf_zoo.inference.kernels.counts.allocation import Tally, draw_tally


def dilution_bridge(kernel: Any, state_of: Callable[..., Any]) -> Bridge:
    """`state_of(scores, words, hyper, tally, imputed)` makes the kernel's state."""
    data, counts = kernel.data, kernel.data.counts
    # The baseline is the product of the margins.
    by_word = kernel.normalised(
        jnp.zeros((data.shape[1], 1)).at[counts.columns, 0].add(counts.values)
    )
    by_row = jnp.ones((data.shape[0], 1)) if kernel.model.per_token else data.totals

    def with_baseline(sites: Sites, t: Array) -> tuple[Array, Array]:
        return jnp.c_[t * sites["scores"], (1 - t) * by_row], jnp.c_[sites["loadings"].T, by_word]

    def log_likelihood(sites: Sites, t: Array) -> Array:
        """Less the baseline's total, which does not depend on the sites and vanishes at t = 1."""
        scores, words = with_baseline(sites, t)
        rates = jnp.maximum(counts.at.product(scores, words.T), jnp.finfo(scores.dtype).tiny)
        others = kernel.replace(exposure=t).other_terms(sites["scores"], sites["loadings"].T)
        return (counts.values * kernel.of_token(rates)).sum() + others

    def step(key: PRNGKeyArray, sites: Sites, t: Array, _: None) -> Sites:
        keys, diluted = jax.random.split(key, 4), kernel.replace(exposure=t)
        scores, words, hyper = kernel.unpack(sites)
        drawn = draw_tally(
            keys[0], kernel.backend, counts, *with_baseline(sites, t), kernel.cell_count
        )
        own = Tally(drawn.rows[:, :-1], drawn.words[:, :-1])
        state = state_of(scores, words, hyper, own, diluted.impute(keys[1], scores, words))
        state = state._replace(hyper=diluted.resample_hyper(keys[2], state))
        return kernel.pack(*diluted.draw_factors(keys[3], state), state.hyper)

    return Bridge(log_likelihood, step)
