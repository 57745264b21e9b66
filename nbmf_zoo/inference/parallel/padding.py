"""Padding a job with lines and components that take no part, so that its programs serve other jobs.

A kernel that `_pads` leaves those rows and columns out of every sum, and one that `_pads_rank` does
so for the components. It then samples or optimises exactly what it would without them. Its sites
have the padded shapes, and are cut back on their way to the host.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.encoded.buckets import is_small, padded_shape
from nbmf_zoo.encoded.encoding import PADDING
from nbmf_zoo.encoded.places import PROBES, Points, probes
from nbmf_zoo.encoded.rows import Padded
from nbmf_zoo.inference.base.contract import Encoded, Kernel
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.inference.runs.starts import declared_sites
from nbmf_zoo.models import Model


@dataclass(frozen=True)
class Padding:
    """The shapes of a matrix and of its sites, before and after padding.

    Attributes:
        shape: The shape of the data.
        padded: The shape on which the kernel works.
        steps: The `steps` of `padded_length` for the data's lists of cells.
        sites: For each latent site, its shape before and after.
        model: The model for the kernel, with any components of padding.
    """

    shape: tuple[int, ...]
    padded: tuple[int, ...]
    steps: int
    sites: dict[str, tuple[tuple[int, ...], tuple[int, ...]]]
    model: Model

    @classmethod
    def of(
        cls,
        kind: type[Kernel],
        model: Model,
        shape: tuple[int, ...],
        *,
        brief: bool = True,
        columns: bool = True,
        rank: int | None = None,
    ) -> "Padding | None":
        """Return the padding for a job, or `None` if its kernel or its model allows none.

        Args:
            kind: The kernel's class. A subclass does not inherit `_pads`.
            model: The model.
            shape: The shape of the data.
            brief: Whether the run is short enough for small data to be padded coarsely.
            columns: Whether the columns may be padded as well as the rows.
            rank: The rank to pad to, if the kernel can.
        """
        inner = with_padded_rank(kind, model, rank)
        sides = _paddable_sides(model) if vars(kind).get("_pads") else ()
        if not sides and inner is model:
            return None
        padded = padded_shape(shape, brief) if sides else tuple(shape)
        if not (columns and "column" in sides):
            padded = padded[0], shape[1]
        steps = (0 if brief else 4) if is_small(shape) else 32
        before, after = declared_sites(model, shape), declared_sites(inner, padded)
        sites = {n: (tuple(before[n].values()), tuple(after[n].values())) for n in before}
        return cls(tuple(shape), padded, steps, sites, inner)

    def kernel(self, bind: Callable[[Model, Encoded], Any], X: Any) -> Kernel:
        """Return the kernel that `bind` makes, on the padded form of data that has been checked."""
        rows, columns, probed = _lines(self.shape, self.padded, self.steps)
        data = self.model.encoding._laid_out(X, X, rows, columns)
        return bind(self.model, data)._padded(rows, columns, probed)

    def filled(self, sites: Sites) -> Sites:
        """Return the sites with their last line or component repeated over the padding."""

        def one(name: str, value: Any) -> Any:
            widths = [(0, after - before) for before, after in zip(*self.sites[name], strict=True)]
            xp = jnp if isinstance(value, jax.core.Tracer) else np
            return xp.pad(value, widths, "edge") if widths else value

        return {name: one(name, value) for name, value in sites.items()}

    def cut(self, result: PyTree) -> PyTree:
        """Return sites or records, which may have leading axes, without their padding."""
        if isinstance(result, Record):
            probed = result.predicted[..., : len(probes(self.shape).rows)]
            return result._replace(sites=self.cut(result.sites), predicted=probed)
        if not isinstance(result, dict):
            return result
        kept = {name: tuple(map(slice, before)) for name, (before, _) in self.sites.items()}
        return {name: value[..., *kept.get(name, ())] for name, value in result.items()}


def with_padded_rank(kind: type[Kernel], model: Model, rank: int | None) -> Model:
    """Return a copy of the model with components of padding up to `rank`.

    The model itself comes back if the kernel cannot leave such components out, or if the model
    tells its components apart by a name or by a value for each.
    """
    told_apart = model._per_component() or "component" in model.traits.labels
    if not (rank and vars(kind).get("_pads_rank") and _paddable_sides(model)) or told_apart:
        return model
    padded = copy.copy(model)
    vars(padded).update(rank=rank, _used=float(model.rank))
    return padded


def _paddable_sides(model: Model) -> tuple[str, ...]:
    """Return the sides of the data that may be padded. A value for each column pins the columns."""
    if type(model).probed_means is not Model.probed_means or type(model.encoding) not in PADDING:
        return ()
    by_column = [getattr(model, f.name) for f in fields(model) if f.metadata.get("per") == "column"]
    pinned = model.traits.holdout_groups is not None or any(map(np.ndim, by_column))
    pinned |= any(getattr(model, f.name) for f in fields(model) if f.metadata.get("by_column"))
    return ("row",) if pinned else ("row", "column")


@lru_cache(maxsize=16)
def _lines(
    shape: tuple[int, ...], padded: tuple[int, ...], steps: int
) -> tuple[Padded, Padded, Points]:
    """Return the rows, the columns and the probed cells. They hold NumPy arrays, for any device."""
    rows, columns = (
        Padded(height, np.arange(height) < size, steps)
        for size, height in zip(shape, padded, strict=True)
    )
    return rows, columns, Points(*(np.resize(at, PROBES).astype(np.int32) for at in probes(shape)))  # type: ignore[arg-type]
