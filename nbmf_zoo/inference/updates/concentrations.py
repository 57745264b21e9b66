"""Learning Dirichlet concentrations from counts, with the Dirichlet vectors integrated out.

A group is one Dirichlet vector over k categories, such as the scores of a row, and all groups share
the concentration. A Beta prior is the case of two categories. Any `batch` axes hold independent
problems. Each concentration has a Gamma hyperprior, and every update works on its logarithm.

Where the groups are rows that are split or streamed, pass `Rows.total` as `total`. It turns sums
over the groups in hand into sums over all of them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import digamma
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from nbmf_zoo.distributions import log_gamma_ratio

# Keeps a fitted concentration, and its reciprocal, far from the ends of float32.
_SMALLEST = 1e-12

Total = Callable[[PyTree], PyTree]


def _all_here(sums: PyTree) -> PyTree:
    return sums


def log_evidence(
    counts: Float[Array, "groups *batch k"], concentration: Float[Array, "... k"]
) -> Float[Array, "*batch"]:
    """Return the log probability of sequences with these counts, summed over the groups.

    This is the Dirichlet-multinomial without its multinomial coefficient, as in Eqs 23 and 24 of
    Lumbreras et al.
    """
    categories = log_gamma_ratio(concentration, counts).sum(axis=-1)
    return (categories - log_gamma_ratio(concentration.sum(-1), counts.sum(-1))).sum(axis=0)


def log_hyperprior(hyperprior: dist.Gamma, value: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Return the log density of `log(value)`, for each entry.

    On that scale the mode is never at a value of zero, so a fitted concentration stays positive.
    """
    return hyperprior.log_prob(value) + jnp.log(value)


def rising_change(
    counts: Float[Array, "groups *batch"],
    old: Float[Array, "*#shapes"],
    new: Float[Array, "*#shapes"],
) -> Float[Array, "*batch"]:
    """Return how a log rising factorial, summed over the groups, changes from `old` to `new`.

    For a group it is `lgamma(x + count) - lgamma(x)`, and `log_evidence` is made of such terms.
    Differences are taken term by term, because the sums are too large to subtract in float32.
    """
    change = log_gamma_ratio(old + counts, new - old) - log_gamma_ratio(old, new - old)
    return jnp.where(counts > 0, change, 0).sum(axis=0)


def propose(
    key: PRNGKeyArray,
    value: Float[Array, "*batch"],
    counts: Float[Array, "groups *batch"],
    hyperprior: dist.Gamma,
    total: Total = _all_here,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Return a random-walk proposal for each entry of `value`, and the hurdle for accepting it.

    The hurdle takes in the hyperprior, the entry's own rising factorials and the Metropolis test's
    random number. The caller accepts if its other terms of the log density gain more than that.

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
    learned: Bool[Array, " k"] | bool = True,
    total: Total = _all_here,
) -> Float[Array, "*batch k"]:
    """Return the concentration after a Metropolis update of each `learned` entry in turn.

    The entries interact only through their sum. So all are proposed at once, and only the term in
    that sum is computed in the loop.
    """
    proposal, hurdle = propose(key, concentration, counts, hyperprior, total)
    totals = counts.sum(axis=-1)

    def decide(k: Int[Array, ""], current: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
        moved = current.at[..., k].set(proposal[..., k])
        accept = -total(rising_change(totals, current.sum(-1), moved.sum(-1))) > hurdle[..., k]
        return jnp.where(accept[..., None] & learned, moved, current)

    return lax.fori_loop(0, concentration.shape[-1], decide, concentration)


def fit_concentration(
    concentration: Float[Array, "*batch k"],
    counts: Float[Array, "groups *batch k"],
    hyperprior: dist.Gamma,
    learned: Bool[Array, " k"] | bool = True,
    total: Total = _all_here,
    tilt: Float[Array, "groups k"] | float = 1.0,
) -> Float[Array, "*batch k"]:
    """Return the concentration after Minka's fixed-point step on its `learned` entries.

    The step aims to raise `log_evidence` plus `log_hyperprior`. Minka's bound holds only for whole
    counts, and expected counts are not whole, so a step that would lower that sum is not taken.
    A group's own concentration is the shared one times its `tilt`.
    """
    own = concentration * tilt
    mass = own.sum(axis=-1)
    tables = (own * (digamma(own + counts) - digamma(own))).sum(axis=0)
    exposure = (tilt * (digamma(mass + counts.sum(axis=-1)) - digamma(mass))[..., None]).sum(axis=0)
    tables, exposure = total((tables, exposure))
    fitted = (hyperprior.concentration + tables) / (hyperprior.rate + exposure)
    proposal = jnp.where(learned, jnp.maximum(fitted, _SMALLEST), concentration)
    gain = total(rising_change(counts, own, proposal * tilt))
    gain += log_hyperprior(hyperprior, proposal) - log_hyperprior(hyperprior, concentration)
    loss = total(rising_change(counts.sum(-1), mass, (proposal * tilt).sum(-1)))
    return jnp.where((gain.sum(-1) >= loss)[..., None], proposal, concentration)
