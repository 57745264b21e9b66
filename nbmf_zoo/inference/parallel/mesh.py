"""What `fit` does with its `mesh`."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from jax.sharding import Mesh

from nbmf_zoo.data import DataError, Scattered, Stream, Views
from nbmf_zoo.inference.base.contract import Kernel, Sampler
from nbmf_zoo.inference.base.registry import lookup, methods
from nbmf_zoo.inference.base.row_kernel import can_split
from nbmf_zoo.inference.parallel.placement import ChainsOnDevices, Placement
from nbmf_zoo.inference.parallel.processes import JointCheckpoint, Peers
from nbmf_zoo.inference.parallel.split_rows import RowsOnDevices
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import Model

Bind = Callable[[Any], Kernel]


class Layout:
    """No mesh: one device, and one process.

    Attributes:
        reads_parts: Whether it can leave a `Stream` on disk.
    """

    reads_parts = False

    def __init__(self, devices: Any = ()) -> None:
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
        """Raise an error unless the method can run so."""

    def own(self, model: Model, X: Any) -> Any:
        """The rows that this process works on."""
        return X

    def whole(self, model: Model, own: Any) -> Any:
        """All the rows, for what is taken from the data's scale."""
        return own

    def place(self, bind: Bind, model: Model, own: Any, whole: Any) -> Placement:
        return Placement(bind(own))

    def checkpoint(self, path: Path, identity: dict[str, str], seconds: float) -> Checkpoint:
        return Checkpoint(path, identity, seconds)


class ByChain(Layout):
    def require(self, model: Model, method: str) -> None:
        if not issubclass(lookup(model, method), Sampler):
            raise ValueError(f"{method!r} runs no chains. {_splitting(model)}")

    def whole(self, model: Model, own: Any) -> Any:
        if self.peers.count > 1:
            self.peers.require_same({"data": own._digest()}, "Every chain needs all the rows.")
        return own

    def place(self, bind: Bind, model: Model, own: Any, whole: Any) -> Placement:
        return ChainsOnDevices(bind(own), self.devices, self.peers)

    def checkpoint(self, path: Path, identity: dict[str, str], seconds: float) -> Checkpoint:
        if self.peers.count > 1:
            path = path.with_name(f"{path.name}.{self.peers.index}")
        with self.peers.failing_together():
            return Checkpoint(path, identity, seconds)


class ByRow(Layout):
    reads_parts = True

    def require(self, model: Model, method: str) -> None:
        if not can_split(kind := lookup(model, method)):
            chains = " With mesh='chains', each device runs a chain." * issubclass(kind, Sampler)
            raise ValueError(
                f"{method!r} cannot be split exactly over rows for {model.traits.title}. "
                f"{_splitting(model)}{chains}"
            )

    def own(self, model: Model, X: Any) -> Any:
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

    def place(self, bind: Bind, model: Model, own: Any, whole: Any) -> Placement:
        return RowsOnDevices(bind, model, (own, whole), self.devices, self.peers)

    def checkpoint(self, path: Path, identity: dict[str, str], seconds: float) -> Checkpoint:
        identity = identity | {"mesh": str([device.process_index for device in self.devices])}
        if self.peers.count == 1:
            return Checkpoint(path, identity, seconds)
        return JointCheckpoint(path, identity, seconds, self.peers)


_LAYOUTS = {"rows": ByRow, "row": ByRow, "chains": ByChain, "chain": ByChain}


def layout_of(mesh: Any) -> Layout:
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


def apart(whole: Any) -> Any:
    """The data as a fit keeps it."""
    if isinstance(whole, Views):
        return Views({name: apart(X) for name, X in whole.items()}, whole.labels)
    return whole.apart() if isinstance(whole, Scattered) else whole


def _splitting(model: Model) -> str:
    able = [repr(method) for method in methods(model) if can_split(lookup(model, method))]
    if able:
        return f"With mesh='rows', use {' or '.join(able)}."
    return "None of its methods can, unlike 'vb' for BetaDir, GammaPoisson or GaussianFactor."
