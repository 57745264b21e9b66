"""Telling a user's model class from an edited one of the same name, for checkpoints."""

import json
from functools import partial

import jax
import jax.numpy as jnp

from nbmf_zoo.core.sites import latent_values
from nbmf_zoo.functions.traces import log_term, somewhere
from nbmf_zoo.inference import Kernel
from nbmf_zoo.models import Model
from nbmf_zoo.store.manifest import encode


def fingerprint(model: Model, kernel: Kernel | None, shape: tuple[int, ...]) -> list[str]:
    """Return the terms of the log density at a fixed point, if the model holds a user's class.

    The zoo's own classes give none, since the release and their fields tell them apart. The
    likelihood is left out if there is no one `kernel` that holds all the data.
    """
    if '"user:' not in json.dumps(encode(model)):
        return []

    @jax.jit
    def terms(kernel: Kernel | None) -> list[jax.Array]:
        trace = somewhere(partial(model.prior, shape), jax.random.key(0))
        found = [log_term(site) for site in trace.values()]
        if kernel is not None:
            sites = model.constants(kernel.data) | latent_values(trace)
            found.append(jnp.sum(model.log_likelihood(sites, kernel.data)))
        return found

    # Sums may differ in their last digits from one machine to the next.
    return [f"{float(term):.5g}" for term in terms(kernel)]
