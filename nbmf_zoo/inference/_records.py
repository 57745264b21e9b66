"""What is kept of a draw, and how many draws fit in memory."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from nbmf_zoo.inference._contract import Kernel
from nbmf_zoo.inference._starts import declared_sites
from nbmf_zoo.models._cells import PROBES, Sites


class Record(NamedTuple):
    """One draw, or many along leading axes.

    Attributes:
        sites: The latent sites.
        log_likelihood: That of all observed cells. Like `predicted`, it needs no alignment.
        predicted: The means of the probed cells.
        diagnostics: The kernel's own.
    """

    sites: Sites
    log_likelihood: Float[Array, ""]
    predicted: Float[Array, " probes"]
    diagnostics: dict[str, Array]


def record(kernel: Kernel, sites: Sites, diagnostics: dict[str, Array]) -> Record:
    everything = {**kernel.model.constants(kernel.data), **kernel.fixed, **sites}
    return Record(
        {name: value for name, value in sites.items() if name not in kernel.fixed},
        kernel.log_likelihood(everything),
        kernel.model._probed(everything, kernel.data),
        diagnostics,
    )


def bytes_per_draw(kernel: Kernel) -> int:
    sites = declared_sites(kernel.model, kernel.data.shape)
    sizes = [math.prod(dims.values()) for name, dims in sites.items() if name not in kernel.fixed]
    return (sum(sizes) + PROBES + 1) * jax.dtypes.canonicalize_dtype(float).itemsize


def allocate(like: Any, *leading: int) -> Any:
    """Host arrays for many records, from a batch of them."""
    return jax.tree.map(lambda batch: np.empty((*leading, *batch.shape[1:]), batch.dtype), like)


def store(into: Any, where: Any, batch: Any, count: int) -> None:
    for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(batch), strict=True):
        whole[where] = np.asarray(part)[:count]
