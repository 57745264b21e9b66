"""A bridge from the prior: each cell comes from the model with probability t, or else from a coin.

Given which cells are the model's, the rest are as good as missing, so the sampler's own
conditionals apply all along the way. A power of the likelihood would not be conjugate.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Real

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.inference.base.collapsed import CollapsedSampler
from nbmf_zoo.inference.base.offers import Bridge
from nbmf_zoo.inference.kernels.binary.resplit import resplit

# The collapsed sweeps in a replica's step. They cost about as much as the rest of that step.
TEMPERED_SWEEPS = 8


def dilution_bridge(kernel: CollapsedSampler, sweeps: int = 0) -> Bridge:
    """Return the path along which a collapsed sampler of binary data is annealed or tempered.

    The coin shows a one about as often as the data does. A step draws which cells are the model's,
    and then their components, the learned hyperparameters and the factors. It ends with `resplit`.
    With `sweeps`, that many of the sampler's own take the place of the hyperparameters' draw and of
    `resplit`.
    """
    values, observed = kernel.data
    heads = (values.sum() + 1) / (observed.sum() + 2)

    def chances(
        sites: Sites, t: Real[Array, "..."]
    ) -> tuple[Float[Array, "rows columns"], Float[Array, "rows columns"]]:
        """Return the probability that the model gives each cell's value, and that the coin does."""
        model, coin = (
            values * p + (1 - values) * (1 - p) for p in (kernel.model.mean(sites, Grid()), heads)
        )
        return t * model, (1 - t) * coin

    def log_likelihood(sites: Sites, t: Real[Array, ""]) -> Float[Array, ""]:
        return (observed * jnp.log(jnp.add(*chances(sites, t)))).sum()

    def step(key: PRNGKeyArray, sites: Sites, t: Real[Array, ""], _: None) -> Sites:
        keys = jax.random.split(key, 5)
        model, coin = chances(sites, t)
        own = jax.random.uniform(keys[0], values.shape) * (model + coin) < model
        diluted = kernel.replace(data=kernel.data._replace(observed=observed & own))
        state = diluted.init(keys[1], sites)
        if sweeps:
            return diluted.draw(keys[3], diluted.advance(keys[2], state, 0, sweeps))
        sites = diluted.draw(keys[3], diluted.between_sweeps(keys[2], state))
        hyper = sites | kernel.model.hyperparameters.given()
        # At t = 0 a cell is all the coin's, so this makes a missing cell's chance a constant.
        return resplit(keys[4], sites, hyper, lambda s: jnp.add(*chances(s, t * observed)))

    return Bridge(log_likelihood, step)
