"""What is recorded of each draw, and the host arrays in which the records are stored."""

import math
from collections.abc import Container
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from nbmf_zoo.core.precision import in_full_precision
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.places import PROBES
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model


class Record(NamedTuple):
    """What is kept of one draw, or of many draws along leading axes.

    Attributes:
        sites: The values of the latent sites.
        log_likelihood: The log likelihood of all the observed cells. Like `predicted`, it does not
            depend on how the components are numbered.
        predicted: The means of a fixed sample of cells, from `Model.probed_means`.
        diagnostics: The scalars from `Sampler.diagnostics`.
    """

    sites: Sites
    log_likelihood: Float[Array, ""]
    predicted: Float[Array, " probes"]
    diagnostics: dict[str, Array]


def record(kernel: Kernel, sites: Sites, diagnostics: dict[str, Array]) -> Record:
    """Return the record of one draw of the sites. Those in `kernel.fixed` are left out of it."""
    everything = {**kernel.model.constants(kernel.data), **kernel.fixed, **sites}
    model, probed = kernel.model, kernel._probes if isinstance(kernel, RowKernel) else None
    return Record(
        {name: value for name, value in sites.items() if name not in kernel.fixed},
        kernel.log_likelihood(everything),
        model.mean(everything, probed)
        if probed
        else model.probed_means(everything, kernel.data.shape),
        diagnostics,
    )


def with_probes(records: Record, model: Model, shape: tuple[int, ...], constants: Sites) -> Record:
    """Return the records with `predicted` computed from their sites, for data of this `shape`.

    Draws that were made by device or by block need this, since no part had all the probed cells.
    """
    leading, constants = records.log_likelihood.shape, jax.device_put(constants)
    means = [
        _probed(model, constants | {n: v[at] for n, v in records.sites.items()}, shape=shape)
        for at in np.ndindex(leading)
    ]
    return records._replace(predicted=np.reshape(jax.device_get(means), (*leading, -1)))  # type: ignore[arg-type]


@Compiled
@in_full_precision
def _probed(model: Model, sites: Sites, shape: tuple[int, ...]) -> Array:
    return model.probed_means(sites, shape)


def row_axes(model: Model, shape: tuple[int, ...]) -> dict[str, int]:
    """Return, for each site that has a value per row, the axis of the rows as a negative number.

    The rows are the first axis of such a site. Counting from the end keeps the number right when
    axes for chains and draws are put in front.
    """
    sites = declared_sites(model, shape).items()
    return {name: -len(dims) for name, dims in sites if model.encoding.row_dim in dims}


def bytes_per_draw(model: Model, shape: tuple[int, ...], fixed: Container[str] = ()) -> int:
    """Return about how many bytes one `Record` takes, without the sites named in `fixed`."""
    sites = declared_sites(model, shape)
    sizes = [math.prod(dims.values()) for name, dims in sites.items() if name not in fixed]
    return (sum(sizes) + PROBES + 1) * jax.dtypes.canonicalize_dtype(float).itemsize


def allocate(like: Record, *leading: int) -> Record:
    """Return empty host arrays like the batch `like`, with `leading` in place of its first axis."""
    return jax.tree.map(lambda batch: np.empty((*leading, *batch.shape[1:]), batch.dtype), like)


def store(into: Record, where: tuple[int, slice], batch: Record, count: int) -> None:
    """Copy the first `count` records of `batch` to the index `where` of the arrays of `into`."""
    for whole, part in zip(jax.tree.leaves(into), jax.tree.leaves(batch), strict=True):
        whole[where] = np.asarray(part)[:count]
