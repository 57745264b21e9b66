"""Splitting the rows of the data over devices.

Each device runs the whole kernel on its own share of the rows, and the kernel's sums over rows
become all-reduces. Every device therefore holds the same copy of the shared sites.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError
from nbmf_zoo.encoded.dense import padded_rows
from nbmf_zoo.encoded.rows import AXIS, Share
from nbmf_zoo.inference.base.contract import Encoded, Kernel
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.parallel.processes import Peers, Value
from nbmf_zoo.inference.runs.records import Record, row_axes, with_probes
from nbmf_zoo.models import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stacked:
    """A tree whose arrays have a first axis with one entry on each device."""

    tree: PyTree


class RowsOnDevices(Placement):
    """A kernel on each device, with consecutive shares of the rows padded to one height.

    Args:
        bind: A function that makes a kernel from encoded data.
        model: The model, whose encoding cuts and encodes the shares.
        data: The labelled data, as this process's rows and the rows of all the processes.
        devices: The devices of all the processes.
        peers: The processes that own those devices.

    Raises:
        DataError: If a process has fewer rows than devices.
    """

    def __init__(
        self,
        bind: Callable[[Encoded], Kernel],
        model: Model,
        data: tuple[Any, Any],
        devices: Sequence[jax.Device],
        peers: Peers,
    ) -> None:
        _mend_philox()
        (own, whole), self.peers, self.shape, self.padding = data, peers, data[1].shape, None
        # Two calls at once could meet their all-reduces in different orders.
        self.threads, self._mesh = 1, Mesh(np.array(devices), (AXIS,))
        self._devices, self._axes = self._mesh.local_devices, row_axes(model, whole.shape)
        with peers.failing_together():
            if own.shape[0] < len(self._devices):
                raise DataError(
                    f"{own.shape[0]} rows cannot be split over {len(self._devices)} devices. Use "
                    "a smaller mesh, or none."
                )
        cuts = own.shape[0] * np.arange(len(self._devices) + 1) // len(self._devices)
        sizes = peers.gather(np.diff(cuts))
        self._height, self._sizes = int(np.concatenate(sizes).max()), sizes[peers.index]
        self._firsts = cuts[:-1] + sum(map(sum, sizes[: peers.index]))

        def part(first: int, begin: int, end: int) -> Kernel:
            real = np.arange(self._height) < end - begin
            share = Share(self._height, real, np.int32(first), whole.shape[0])
            encoded = model.encoding.encode_part(
                model.encoding.rows_of(own, slice(begin, end)), whole, share
            )
            return jax.device_get(bind(encoded).replace(part=share))

        with peers.failing_together():
            parts = [part(f, *cut) for f, cut in zip(self._firsts, pairwise(cuts), strict=True)]
        parts = _alike(parts, peers)
        self.kernel, self._stacked = parts[0], self._stack(parts)
        self._constants = self._joined([model.constants(one.data) for one in parts], every=-2)

    def call(self, function: Callable, *arguments: PyTree, **static: Hashable) -> PyTree:
        arguments = self._stacked, *arguments
        jitted = on_each.jitted(*arguments, function=function, mesh=self._mesh, **static)
        return jitted(*arguments)

    def send(self, sites: Sites) -> Stacked:
        def part(name: str, first: int) -> np.ndarray:
            if name not in self._axes:
                return np.asarray(sites[name])
            return padded_rows(np.asarray(sites[name])[first : first + self._height], self._height)

        return self._stack([{name: part(name, first) for name in sites} for first in self._firsts])

    def fetch(self, result: Stacked) -> PyTree:
        parts = self.stored(result)
        if isinstance(parts[0], Record):
            return parts[0]._replace(sites=self._joined([part.sites for part in parts]))
        return self._joined(parts) if isinstance(parts[0], dict) else parts[0]

    def stored(self, state: Stacked) -> list[PyTree]:
        def on(device: jax.Device, array: jax.Array) -> np.ndarray:
            (shard,) = (shard for shard in array.addressable_shards if shard.device == device)
            return np.asarray(shard.data)[0, ...]

        return [jax.tree.map(partial(on, device), state.tree) for device in self._devices]

    def restored(self, stored: list[PyTree]) -> Stacked:
        return self._stack(stored)

    def whole(self, fetched: PyTree) -> PyTree:
        if isinstance(fetched, Record):
            records = fetched._replace(sites=self.whole(fetched.sites))
            return with_probes(records, self.kernel.model, self.shape, self.constants())
        return fetched | {
            name: np.concatenate(self.peers.gather(values), self._axes[name])
            for name, values in fetched.items()
            if name in self._axes and self.peers.count > 1
        }

    def constants(self) -> Sites:
        return {name: np.concatenate(self.peers.gather(v)) for name, v in self._constants.items()}  # type: ignore[misc]

    def _joined(self, parts: list[Sites], every: int | None = None) -> Any:
        """Join the sites of this process's devices along their rows, without the padding.

        A site that has no rows is taken from the first device, unless `every` gives an axis along
        which to join such arrays too.
        """

        def joined(name: str, axis: int) -> np.ndarray:
            sized = zip(parts, self._sizes, strict=True)
            return np.concatenate([np.take(p[name], range(n), axis) for p, n in sized], axis)

        axes = {name: self._axes.get(name, every) for name in parts[0]}
        return {n: parts[0][n] if axis is None else joined(n, axis) for n, axis in axes.items()}

    def _stack(self, parts: Sequence[PyTree]) -> Stacked:
        """Put one tree on each of this process's devices, as their entries of a `Stacked` tree."""
        sharding = NamedSharding(self._mesh, PartitionSpec(AXIS))

        def stack(*leaves: ArrayLike) -> jax.Array:
            shards = jax.device_put([np.asarray(leaf)[None] for leaf in leaves], self._devices)
            shape = self._mesh.size, *np.shape(leaves[0])
            return jax.make_array_from_single_device_arrays(shape, sharding, shards)

        return Stacked(jax.tree.map(stack, *parts))


@Compiled
def on_each(*arguments: PyTree, function: Callable, mesh: Mesh, **static: Hashable) -> PyTree:
    """Run `function` on every device of the mesh, and return its results as `Stacked` trees.

    Each device gets its own entry of the `Stacked` arguments, and the other arguments whole.
    `static` holds the function's keywords. A plain tuple of results is stacked item by
    item, so that the caller can unpack it.
    """

    def on_one(*arguments: PyTree) -> PyTree:
        own = [
            jax.tree.map(lambda leaf: leaf[0], value.tree) if isinstance(value, Stacked) else value
            for value in arguments
        ]
        results = jax.tree.map(lambda leaf: leaf[None], function(*own, **static))
        return tuple(map(Stacked, results)) if type(results) is tuple else Stacked(results)

    split = PartitionSpec(AXIS)
    specs = tuple(split if isinstance(value, Stacked) else PartitionSpec() for value in arguments)
    mapped = jax.shard_map(on_one, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(*arguments)


@cache
def _mend_philox() -> None:
    """Make JAX compile the multiplication in Philox keys from its plain implementation.

    JAX 0.10 cannot compile its usual form of that operation inside `shard_map`.
    """
    if jax.__version_info__ >= (0, 12):
        return
    from jax.interpreters import mlir

    try:
        from jax._src.lax import lax
    except ImportError:
        return
    if plain := getattr(lax, "_mulhi_impl", None):
        mlir.register_lowering(lax.mulhi_p, mlir.lower_fun(plain, multiple_results=False))


def _alike(kernels: list[Kernel], peers: Peers) -> list[Kernel]:
    """Return the devices' kernels with one structure and one set of shapes, ready to be stacked.

    Each Boolean attribute becomes its `and` over the kernels of all the processes, unless they put
    it to a vote. Each list of cells is padded to the greatest length that it has on any device.
    """

    def of_all(describe: Callable[[Kernel], Value]) -> list[Value]:
        return [one for found in peers.gather(list(map(describe, kernels))) for one in found]

    def padded(leaf: np.ndarray, length: tuple[int, ...]) -> np.ndarray:
        if np.shape(leaf) == length:
            return leaf
        # Indices repeat the last one, and so stay sorted. The added values and weights are zero.
        mode: Any = "edge" if leaf.dtype.kind == "i" else "constant"
        return np.pad(
            leaf, [(0, to - size) for size, to in zip(leaf.shape, length, strict=True)], mode
        )

    flags = of_all(lambda kernel: {n: v for n, v in vars(kernel).items() if isinstance(v, bool)})
    shared = {name: all(own[name] for own in flags) for name in flags[0]}
    votes = of_all(lambda kernel: kernel._votes() if isinstance(kernel, RowKernel) else {})
    shared |= {name: sum(own[name] for own in votes) > 0 for name in votes[0]}
    shapes = of_all(lambda kernel: list(map(np.shape, jax.tree.leaves(kernel))))
    largest = list(map(max, zip(*shapes, strict=True)))
    flat = [jax.tree.flatten(kernel.replace(**shared)) for kernel in kernels]
    return [jax.tree.unflatten(tree, map(padded, leaves, largest)) for leaves, tree in flat]
