"""The layouts that `fit`'s argument `mesh` chooses between: no split, by chain or by row."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from jax.sharding import Mesh

from nbmf_zoo.data import DataError, Matrix, Scattered, Stream, Views
from nbmf_zoo.inference.base.contract import Encoded, Kernel, Sampler
from nbmf_zoo.inference.base.registry import lookup, methods
from nbmf_zoo.inference.base.row_kernel import can_split
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.inference.parallel.placement import ChainsOnDevices, Placement
from nbmf_zoo.inference.parallel.processes import JointCheckpoint, Peers
from nbmf_zoo.inference.parallel.split_rows import RowsOnDevices
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import Model

Labelled = Matrix | Stream | Views
# A function that makes the job's kernel from a model and data, which may be encoded already.
Bind = Callable[[Model, Labelled | Encoded], Kernel]


class Layout:
    """How a job is spread over devices and processes. This base class uses one of each.

    Attributes:
        reads_parts: Whether each device reads only its own rows, so a `Stream` can stay on disk.
        devices: The devices of the mesh, or none if there is no mesh.
        peers: The processes that own those devices.
    """

    reads_parts = False

    def __init__(self, devices: Iterable[jax.Device] = ()) -> None:
        self.devices = list(devices)
        owners = {device.process_index for device in self.devices}
        if owners - {jax.process_index()} and len(owners) < jax.process_count():
            raise ValueError(
                "A mesh must hold only this process's devices, or some of every one's."
            )
        if (
            len(owners) > 1
            and len(set(Counter(d.process_index for d in jax.devices()).values())) > 1
        ):
            raise ValueError("Every process must see the same number of devices.")
        self.peers = Peers(joint=len(owners) > 1)

    def require(self, model: Model, method: str) -> None:
        """Raise a `ValueError` unless the model's method can run in this layout."""

    def own(self, model: Model, X: Labelled) -> Any:
        """Return the rows of `X` that this process works on."""
        return X

    def whole(self, model: Model, own: Labelled) -> Any:
        """Return the data of all the processes together, given this process's `own` rows.

        The model takes its constants from the scale of that data. Raises `DataError` if the data of
        the processes do not go together.
        """
        return own

    def place(
        self,
        bind: Bind,
        model: Model,
        own: Labelled,
        whole: Labelled,
        padding: Padding | None = None,
    ) -> Placement:
        """Make the kernel with `bind`, and return it placed on the devices for a driver to run.

        The `padding` applies unless the rows are split.
        """
        return self._placed(padding.kernel(bind, own) if padding else bind(model, own), padding)

    def _placed(self, kernel: Kernel, padding: Padding | None) -> Placement:
        """Return the placement of a kernel that holds all the rows."""
        return Placement(kernel, padding)

    def checkpoint(self, path: Path, identity: dict[str, str], seconds: float) -> Checkpoint:
        """Return this process's checkpoint. Where there are several, each has its own files."""
        return Checkpoint(path, identity, seconds)


class ByChain(Layout):
    """The layout of `mesh="chains"`: each device runs whole chains, on a copy of all the data."""

    def require(self, model: Model, method: str) -> None:
        if not issubclass(lookup(model, method), Sampler):
            raise ValueError(f"{method!r} runs no chains. {_splitting(model)}")

    def whole(self, model: Model, own: Labelled) -> Any:
        if self.peers.count > 1:
            self.peers.require_same({"data": own._digest()}, "Every chain needs all the rows.")
        return own

    def _placed(self, kernel: Kernel, padding: Padding | None) -> Placement:
        return ChainsOnDevices(kernel, padding, self.devices, self.peers)

    def checkpoint(self, path: Path, identity: dict[str, str], seconds: float) -> Checkpoint:
        if self.peers.count > 1:
            path = path.with_name(f"{path.name}.{self.peers.index}")
        with self.peers.failing_together():
            return Checkpoint(path, identity, seconds)


class ByRow(Layout):
    """The layout of `mesh="rows"`: each device holds a share of the rows, and all step together.

    With several processes, either each passes its own rows, or all pass the same `Stream` and each
    reads a consecutive share of it.
    """

    reads_parts = True

    def require(self, model: Model, method: str) -> None:
        if not can_split(kind := lookup(model, method)):
            chains = " With mesh='chains', each device runs a chain." * issubclass(kind, Sampler)
            raise ValueError(
                f"{method!r} cannot be split exactly over rows for {model.traits.title}. "
                f"{_splitting(model)}{chains}"
            )

    def own(self, model: Model, X: Labelled) -> Any:
        if self.peers.count == 1 or not isinstance(X, Stream):
            return X
        self.peers.require_same({"stream's shape": X.shape}, "Open the whole data in each.")
        first, last = (
            len(X) * i // self.peers.count for i in range(self.peers.index, self.peers.index + 2)
        )
        with self.peers.failing_together():
            return X[first:last]

    def whole(self, model: Model, own: Any) -> Any:
        if self.peers.count == 1:
            return own
        dim, gather = model.encoding.row_dim, self.peers.gather
        others = {f"{name} labels": labels for name, labels in own._labels.items() if name != dim}
        self.peers.require_same(others, "Only the rows may differ.")
        if len(set(gather(own._digest()))) == 1:
            raise DataError(
                "Every process has passed the same rows, which would be counted once for each. "
                "Pass each its own rows, or the whole data as nbmf_zoo.stream(...)."
            )
        if not isinstance(own, Views):
            return Scattered.of(own, gather)
        split = {n: Scattered.of(X, gather) for n, X in own.items() if model._axes[n][0] == dim}  # type: ignore[attr-defined]
        unsplit = {f"view {name!r}": X._digest() for name, X in own.items() if name not in split}
        self.peers.require_same(unsplit, f"Views without {dim!r} go whole to each.")
        labels: pd.Index = next(iter(split.values())).rows
        return Views(own.matrices | split, own.labels | {dim: labels})  # type: ignore[arg-type]

    def place(
        self,
        bind: Bind,
        model: Model,
        own: Labelled,
        whole: Labelled,
        padding: Padding | None = None,
    ) -> Placement:
        return RowsOnDevices(partial(bind, model), model, (own, whole), self.devices, self.peers)

    def checkpoint(self, path: Path, identity: dict[str, str], seconds: float) -> Checkpoint:
        identity = identity | {"mesh": str([device.process_index for device in self.devices])}
        if self.peers.count == 1:
            return Checkpoint(path, identity, seconds)
        return JointCheckpoint(path, identity, seconds, self.peers)


_LAYOUTS = {"rows": ByRow, "row": ByRow, "chains": ByChain, "chain": ByChain}


def layout_of(mesh: object) -> Layout:
    """Return the layout for what a user passed as `mesh`, or raise a `ValueError`."""
    if mesh is None:
        return Layout()
    if isinstance(mesh, str) and mesh in _LAYOUTS:
        return _LAYOUTS[mesh](jax.devices())
    if isinstance(mesh, Mesh) and len(mesh.axis_names) == 1 and mesh.axis_names[0] in _LAYOUTS:
        return _LAYOUTS[mesh.axis_names[0]](mesh.devices.flat)
    found = f"one with the axes {mesh.axis_names}" if isinstance(mesh, Mesh) else repr(mesh)
    raise ValueError(
        "mesh must be 'rows' or 'chains', or a jax.sharding.Mesh with one axis of either name, "
        f"not {found}."
    )


def apart(whole: Labelled) -> Any:
    """Return the data in the form that a fit keeps, which needs no other process to be running."""
    if isinstance(whole, Views):
        return Views({name: apart(X) for name, X in whole.items()}, whole.labels)
    return whole.apart() if isinstance(whole, Scattered) else whole


def _splitting(model: Model) -> str:
    """Return a sentence for an error message, on which of the model's methods can split rows."""
    able = [repr(method) for method in methods(model) if can_split(lookup(model, method))]
    if able:
        return f"With mesh='rows', use {' or '.join(able)}."
    return "None of its methods can, unlike 'vb' for BetaDir, GammaPoisson or GaussianFactor."
