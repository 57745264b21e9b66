"""Bridges from the prior: the rates are t times the model's, plus 1 - t times a fixed baseline.

Given which tokens are the model's, they are ordinary data at the exposure t, so the sampler's own
conditionals apply all along the way.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.inference._contract import Bridge
from nbmf_zoo.models._cells import Sites


def token_bridge(kernel: Any) -> Bridge:
    counts = kernel.data.counts.values

    def log_likelihood(sites: Sites, t: Array) -> Array:
        logs = counts * jnp.log(jnp.add(*_rates(kernel, sites, t)))
        diluted = kernel.replace(exposure=t)
        return logs.sum() + diluted.other_terms(sites["scores"], sites["loadings"].T)

    def step(key: PRNGKeyArray, sites: Sites, t: Array, _: None) -> Sites:
        key, own_key = jax.random.split(key)
        model, baseline = _rates(kernel, sites, t)
        own = jax.random.binomial(own_key, counts, model / (model + baseline))
        return _sweep(kernel, key, sites, t, own)

    return Bridge(log_likelihood, step)


def presence_bridge(kernel: Any) -> Bridge:
    """For data that shows only whether each count is zero."""
    ones = kernel.data.counts.values

    def log_likelihood(sites: Sites, t: Array) -> Array:
        rate = jnp.add(*_rates(kernel, sites, t))
        total = t * kernel.data.observed_sum(sites["scores"], sites["loadings"])
        return (ones * (rate + jnp.log(-jnp.expm1(-rate)))).sum() - total

    def step(key: PRNGKeyArray, sites: Sites, t: Array, _: None) -> Sites:
        key, own_key = jax.random.split(key)
        model, baseline = _rates(kernel, sites, t)
        own = jax.random.uniform(own_key, ones.shape) < jnp.expm1(-model) / jnp.expm1(
            -model - baseline
        )
        return _sweep(kernel, key, sites, t, ones * own)

    return Bridge(log_likelihood, step)


def _rates(kernel: Any, sites: Sites, t: Array) -> tuple[Array, Array]:
    """At the non-zero cells, the model's part of the rate and the baseline's.

    The baseline is the product of the margins. Its total does not depend on the sites and vanishes
    at t = 1, so the likelihoods leave it out.
    """
    counts, columns = kernel.data.counts, kernel.data.shape[1]
    by_word = kernel.normalised(jnp.zeros((columns, 1)).at[counts.columns, 0].add(counts.values))
    baseline = by_word[counts.columns, 0]
    if not kernel.model.per_token:
        baseline *= kernel.data.totals[counts.rows, 0]
    model = counts.at.product(sites["scores"], sites["loadings"])
    return jnp.maximum(t * model, jnp.finfo(model.dtype).tiny), (1 - t) * baseline


def _sweep(kernel: Any, key: PRNGKeyArray, sites: Sites, t: Array, own: Array) -> Sites:
    token_key, hyper_key, factor_key = jax.random.split(key, 3)
    data = replace(kernel.data, counts=kernel.data.counts._replace(values=own))
    diluted = kernel.replace(data=data, exposure=t)
    state = diluted.init(token_key, sites)
    state = state._replace(hyper=diluted.resample_hyper(hyper_key, state))
    return diluted.pack(*diluted.draw_factors(factor_key, state), state.hyper)
