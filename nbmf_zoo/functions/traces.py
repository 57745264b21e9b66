"""Running a NumPyro function at chosen values, and reading the sites of its trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import Transposed

FACTORS = ("scores", "loadings")

# The sample sites of one run by name, each as the dictionary that NumPyro records.
Trace = dict[str, dict[str, Any]]

_WRAPPERS = dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution | Transposed


def traced(program: Callable[[], Any], sites: Sites) -> Trace:
    """Run `program` with its latent sites set to `sites`, and return its sample sites.

    The run is hidden from any handlers outside, so it may happen inside another model.
    """
    with handlers.block(), handlers.trace() as trace, handlers.substitute(data=sites):
        program()
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def somewhere(
    program: Callable[[], Any],
    key: PRNGKeyArray | None,
    reach: float | Array = 1.0,
    middle: float = 0,
) -> Trace:
    """Run `program` at a random point of its latent sites' supports, and return its sample sites.

    Each value is drawn uniformly within `reach` of 0 in unconstrained space, and not from its
    prior. Without a `key` every value is `middle` in that space, where 0 is the middle of the
    support. A discrete site is always 0.
    """

    def place(site: dict[str, Any]) -> Any:
        nonlocal key
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            return jnp.zeros(site["fn"].shape(), int)
        onto = biject_to(site["fn"].support)
        shape = onto.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
        if key is None:
            return onto(jnp.full(shape, middle, float))
        key, now = jax.random.split(key)
        return onto(reach * jax.random.uniform(now, shape, minval=-1))

    return traced(handlers.substitute(program, substitute_fn=place), {})


def family(distribution: dist.Distribution) -> dist.Distribution:
    """Return the distribution inside any plates, events, masks and transpositions."""
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def kept(site: dict[str, Any]) -> Any:
    """Return the mask of the entries that count in a site's density, or `True` if it has none."""
    mask, distribution = True, site["fn"]
    while isinstance(distribution, _WRAPPERS):
        mask, distribution = mask & getattr(distribution, "_mask", True), distribution.base_dist
    return mask


def parameter(site: dict[str, Any], name: str) -> Array:
    """Return a parameter of a site's distribution, broadcast to the shape of the site's value."""
    values, shape = getattr(family(site["fn"]), name), np.shape(site["value"])
    if isinstance(site["fn"], Transposed):
        return jnp.broadcast_to(values, shape[::-1]).T
    return jnp.broadcast_to(values, shape)


def log_term(site: dict[str, Any]) -> Array:
    """Return what a site adds to the log joint density, scaled as the function declares."""
    return jnp.sum(
        site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])
    )


def agree(ours: ArrayLike, theirs: ArrayLike) -> bool:
    """Return whether two log densities differ by no more than float32 parameters can explain."""
    return bool(np.allclose(ours, theirs, rtol=2e-6, atol=2e-5))
