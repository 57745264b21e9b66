"""Learning Dirichlet concentrations from counts, with the Dirichlet vectors integrated out.

A Beta prior is the case of two categories. Each concentration has a Gamma hyperprior, and every
update works on its logarithm. Where the groups are rows, some of which are elsewhere, `total` adds
the others' sums to those in hand.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray

from nbmf_zoo.distributions import log_gamma_ratio

# Keeps a fitted concentration, and its reciprocal, far from the ends of float32.
_SMALLEST = 1e-12

Total = Callable[[Any], Any]


def _all_here(sums: Any) -> Any:
    return sums


def log_evidence(
    counts: Float[Array, "groups *batch k"], concentration: Float[Array, "*batch k"]
) -> Float[Array, "*batch"]:
    """The log probability of sequences with these counts, summed over the groups (Eqs 23, 24)."""
    categories = log_gamma_ratio(concentration, counts).sum(axis=-1)
    return (categories - log_gamma_ratio(concentration.sum(-1), counts.sum(-1))).sum(axis=0)


def log_hyperprior(hyperprior: dist.Gamma, value: Array) -> Array:
    """The density of `log(value)`, whose mode is never at zero."""
    return hyperprior.log_prob(value) + jnp.log(value)


def rising_change(counts: Float[Array, "groups *batch"], old: Array, new: Array) -> Array:
    """The change in the sum over groups of `lgamma(x + count) - lgamma(x)` as `x` moves.

    Differences are taken term by term, because the sums are too large to subtract in float32.
    """
    change = log_gamma_ratio(old + counts, new - old) - log_gamma_ratio(old, new - old)
    return jnp.where(counts > 0, change, 0).sum(axis=0)


def propose(
    key: PRNGKeyArray,
    value: Array,
    counts: Float[Array, "groups *batch"],
    hyperprior: dist.Gamma,
    total: Total = _all_here,
) -> tuple[Array, Array]:
    """A random-walk proposal, and the log odds that the caller's other terms must beat.

    The information about a log concentration is near the number of groups in which it has counts.
    The step follows from that, and so from the counts alone, which keeps the walk symmetric.
    """
    step_key, accept_key = jax.random.split(key)
    scale = 2 * lax.rsqrt(1.0 + total((counts > 0).sum(axis=0)))
    proposal = value * jnp.exp(scale * jax.random.normal(step_key, value.shape))
    gain = total(rising_change(counts, value, proposal))
    gain += log_hyperprior(hyperprior, proposal) - log_hyperprior(hyperprior, value)
    return proposal, -jax.random.exponential(accept_key, value.shape) - gain


def sample_concentration(
    key: PRNGKeyArray,
    concentration: Float[Array, "*batch k"],
    counts: Float[Array, "groups *batch k"],
    hyperprior: dist.Gamma,
    learned: Array | bool = True,
    total: Total = _all_here,
) -> Float[Array, "*batch k"]:
    """A Metropolis update of each `learned` entry in turn. They interact only through their sum."""
    proposal, hurdle = propose(key, concentration, counts, hyperprior, total)
    totals = counts.sum(axis=-1)

    def decide(k: Array, current: Array) -> Array:
        moved = current.at[..., k].set(proposal[..., k])
        accept = -total(rising_change(totals, current.sum(-1), moved.sum(-1))) > hurdle[..., k]
        return jnp.where(accept[..., None] & learned, moved, current)

    return lax.fori_loop(0, concentration.shape[-1], decide, concentration)


def fit_concentration(
    concentration: Float[Array, "*batch k"],
    counts: Float[Array, "groups *batch k"],
    hyperprior: dist.Gamma,
    learned: Array | bool = True,
    total: Total = _all_here,
) -> Float[Array, "*batch k"]:
    """Minka's fixed-point step on `log_evidence` plus `log_hyperprior`.

    His bound needs whole counts, so a step that would lower that sum is not taken.
    """
    mass = concentration.sum(axis=-1)
    tables = concentration * (digamma(concentration + counts) - digamma(concentration)).sum(axis=0)
    exposure = (digamma(mass + counts.sum(axis=-1)) - digamma(mass)).sum(axis=0)
    tables, exposure = total((tables, exposure))
    fitted = (hyperprior.concentration + tables) / (hyperprior.rate + exposure[..., None])
    proposal = jnp.where(learned, jnp.maximum(fitted, _SMALLEST), concentration)
    gain = total(rising_change(counts, concentration, proposal))
    gain += log_hyperprior(hyperprior, proposal) - log_hyperprior(hyperprior, concentration)
    loss = total(rising_change(counts.sum(-1), mass, proposal.sum(-1)))
    return jnp.where((gain.sum(-1) >= loss)[..., None], proposal, concentration)
