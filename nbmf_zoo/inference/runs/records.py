"""What is kept of a draw, and how many draws fit in memory."""

import math
from collections.abc import Container
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.places import PROBES
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model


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
        kernel.model.probed_means(everything, kernel.data.shape),
        diagnostics,
    )


def with_probes(records: Record, model: Model, shape: tuple[int, ...], constants: Sites) -> Record:
    """For draws that were made in parts, none of which had all the probed cells."""
    leading, constants = records.log_likelihood.shape, jax.device_put(constants)
    means = [
        np.asarray(_probed(model, constants | {n: v[at] for n, v in records.sites.items()}, shape))
        for at in np.ndindex(leading)
    ]
    return records._replace(predicted=np.reshape(means, (*leading, -1)))  # type: ignore[arg-type]


@partial(jax.jit, static_argnames="shape")
@in_full_precision
def _probed(model: Model, sites: Sites, shape: tuple[int, ...]) -> Array:
    return model.probed_means(sites, shape)


def row_axes(model: Model, shape: tuple[int, ...]) -> dict[str, int]:
    """The sites that go with the rows, and that axis from the end. It is each one's first."""
    sites = declared_sites(model, shape).items()
    return {name: -len(dims) for name, dims in sites if model.encoding.row_dim in dims}


def bytes_per_draw(model: Model, shape: tuple[int, ...], fixed: Container[str] = ()) -> int:
    sites = declared_sites(model, shape)
    sizes = [math.prod(dims.values()) for name, dims in sites.items() if name not in fixed]
    return (sum(sizes) + PROBES + 1) * jax.dtypes.canonicalize_dtype(float).itemsize


def allocate(like: Any, *leading: int) -> Any:
    """Host arrays for many records, from a batch of them."""
    return jax.tree.map(lambda batch: np.empty((*leading, *batch.shape[1:]), batch.dtype), like)


def store(into: Any, where: Any, batch: Any, count: int) -> None:
    for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(batch), strict=True):
        whole[where] = np.asarray(part)[:count]
