"""A bridge from the prior to the posterior, along which `evidence` anneals the direct sampler.

At t, the rates are t times the model's plus 1 - t times a fixed baseline. The baseline takes its
tokens like one more component. The other tokens are ordinary data at the exposure t, so the
sampler's own conditionals apply all along the way.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.inference.base.offers import Bridge
from nbmf_zoo.inference.kernels.counts.allocation import Tally, draw_tally
from nbmf_zoo.inference.kernels.counts.components import ComponentKernel
from nbmf_zoo.inference.kernels.counts.conditionals import Conditionals, GibbsState
from nbmf_zoo.inference.kernels.counts.row_priors import RowPrior


def dilution_bridge(
    kernel: ComponentKernel, prior: type[RowPrior], cell_count: int, of_token: Callable[..., Array]
) -> Bridge:
    """Return the bridge for a direct sampler. The later arguments are members of `DirectGibbs`."""
    data, counts = kernel.data, kernel.data.counts
    # The baseline is the product of the margins.
    margin = jnp.zeros(data.shape[1]).at[counts.columns].add(counts.values)
    margin = kernel._real_columns.only(margin + jnp.finfo(margin.dtype).tiny)
    by_word = kernel.groups.shares(margin)[:, None]
    by_row = jnp.ones((data.shape[0], 1)) if kernel.model.per_token else data.totals

    def with_baseline(
        sites: Sites, t: Float[Array, ""]
    ) -> tuple[Float[Array, "rows parts"], Float[Array, "columns parts"]]:
        """Return the scores and the words at t, with the baseline as their last component."""
        return jnp.c_[t * sites["scores"], (1 - t) * by_row], jnp.c_[sites["loadings"].T, by_word]

    def log_likelihood(sites: Sites, t: Float[Array, ""]) -> Float[Array, ""]:
        """Leave out the baseline's total, which is free of the sites and vanishes at t = 1."""
        scores, words = with_baseline(sites, t)
        rates = jnp.maximum(counts.at.product(scores, words.T), jnp.finfo(scores.dtype).tiny)
        others = kernel.replace(exposure=t).other_terms(sites["scores"], sites["loadings"].T, sites)
        return (counts.values * of_token(rates)).sum() + others

    def step(key: PRNGKeyArray, sites: Sites, t: Float[Array, ""], _: None) -> Sites:
        keys, diluted = jax.random.split(key, 4), Conditionals(kernel.replace(exposure=t), prior)
        scores, words, hyper = kernel.unpack(sites)
        drawn = draw_tally(keys[0], kernel.backend, counts, *with_baseline(sites, t), cell_count)
        own = Tally(drawn.rows[:, :-1], drawn.words[:, :-1])
        state = GibbsState(scores, words, hyper, own, diluted.impute(keys[1], scores, words))
        state = state._replace(hyper=diluted.resample_hyper(keys[2], state))
        return kernel.pack(*diluted.draw_factors(keys[3], state), state.hyper)

    return Bridge(log_likelihood, step)
