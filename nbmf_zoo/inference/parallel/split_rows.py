"""Splitting the rows over devices. Each runs the whole kernel on its own share, and the kernel's
sums over rows become all-reduces. So every device holds the same copy of the shared sites.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError
from nbmf_zoo.encoded.dense import padded_rows
from nbmf_zoo.encoded.rows import AXIS, Share
from nbmf_zoo.inference.parallel.placement import Placement
from nbmf_zoo.inference.parallel.processes import Peers
from nbmf_zoo.inference.runs.records import Record, row_axes, with_probes
from nbmf_zoo.models import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stacked:
    """A tree whose arrays have a first axis with one entry on each device."""

    tree: Any


class RowsOnDevices(Placement):
    """`own` is this process's rows of `whole`, and `bind` makes a kernel from encoded data."""

    def __init__(
        self,
        bind: Callable[[Any], Any],
        model: Model,
        data: tuple[Any, Any],
        devices: Sequence[Any],
        peers: Peers,
    ) -> None:
        _mend_philox()
        (own, whole), self.peers, self.shape = data, peers, data[1].shape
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

        def part(first: int, begin: int, end: int) -> Any:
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

    def call(self, function: Callable, *arguments: Any, **static: Any) -> Any:
        return on_each(function, self._mesh, tuple(static.items()), self._stacked, *arguments)

    def send(self, sites: Sites) -> Stacked:
        def part(name: str, first: int) -> np.ndarray:
            if name not in self._axes:
                return np.asarray(sites[name])
            return padded_rows(np.asarray(sites[name])[first : first + self._height], self._height)

        return self._stack([{name: part(name, first) for name in sites} for first in self._firsts])

    def fetch(self, result: Stacked) -> Any:
        parts = self.stored(result)
        if isinstance(parts[0], Record):
            return parts[0]._replace(sites=self._joined([part.sites for part in parts]))
        return self._joined(parts) if isinstance(parts[0], dict) else parts[0]

    def stored(self, state: Stacked) -> list[Any]:
        def on(device: Any, array: jax.Array) -> np.ndarray:
            (shard,) = (shard for shard in array.addressable_shards if shard.device == device)
            return np.asarray(shard.data)[0, ...]

        return [jax.tree.map(partial(on, device), state.tree) for device in self._devices]

    def restored(self, stored: list[Any]) -> Stacked:
        return self._stack(stored)

    def whole(self, fetched: Any) -> Any:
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
        """The parts' rows end to end, without their padding."""

        def joined(name: str, axis: int) -> np.ndarray:
            sized = zip(parts, self._sizes, strict=True)
            return np.concatenate([np.take(p[name], range(n), axis) for p, n in sized], axis)

        axes = {name: self._axes.get(name, every) for name in parts[0]}
        return {n: parts[0][n] if axis is None else joined(n, axis) for n, axis in axes.items()}

    def _stack(self, parts: list[Any]) -> Stacked:
        sharding = NamedSharding(self._mesh, PartitionSpec(AXIS))

        def stack(*leaves: Any) -> jax.Array:
            shards = jax.device_put([np.asarray(leaf)[None] for leaf in leaves], self._devices)
            shape = self._mesh.size, *np.shape(leaves[0])
            return jax.make_array_from_single_device_arrays(shape, sharding, shards)

        return Stacked(jax.tree.map(stack, *parts))


@partial(jax.jit, static_argnums=(0, 1, 2))
def on_each(function: Callable, mesh: Mesh, static: tuple, *arguments: Any) -> Any:
    """Each device gets its entry of the `Stacked` arguments, and the others whole."""

    def on_one(*arguments: Any) -> Any:
        own = [
            jax.tree.map(lambda leaf: leaf[0], value.tree) if isinstance(value, Stacked) else value
            for value in arguments
        ]
        results = jax.tree.map(lambda leaf: leaf[None], function(*own, **dict(static)))
        return tuple(map(Stacked, results)) if type(results) is tuple else Stacked(results)

    split = PartitionSpec(AXIS)
    specs = tuple(split if isinstance(value, Stacked) else PartitionSpec() for value in arguments)
    mapped = jax.shard_map(on_one, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(*arguments)


@cache
def _mend_philox() -> None:
    """JAX 0.10 cannot compile Philox's multiplication inside `shard_map`, but has a plain form."""
    from jax._src.lax import lax
    from jax.interpreters import mlir

    if jax.__version_info__ < (0, 12) and (plain := getattr(lax, "_mulhi_impl", None)):
        mlir.register_lowering(lax.mulhi_p, mlir.lower_fun(plain, multiple_results=False))


def _alike(kernels: list[Any], peers: Peers) -> list[Any]:
    """With the flags that hold for all, and with their lists of cells padded to one length."""

    def of_all(describe: Callable[[Any], Any]) -> list[Any]:
        return [one for found in peers.gather(list(map(describe, kernels))) for one in found]

    def padded(leaf: Any, length: tuple[int, ...]) -> Any:
        if np.shape(leaf) == length:
            return leaf
        # Places repeat the last one, and so stay sorted. Their values and weights are zero.
        mode: Any = "edge" if leaf.dtype.kind == "i" else "constant"
        return np.pad(leaf, (0, length[0] - len(leaf)), mode)

    flags = of_all(lambda kernel: {n: v for n, v in vars(kernel).items() if isinstance(v, bool)})
    shared = {name: all(own[name] for own in flags) for name in flags[0]}
    shapes = of_all(lambda kernel: list(map(np.shape, jax.tree.leaves(kernel))))
    largest = list(map(max, zip(*shapes, strict=True)))
    flat = [jax.tree.flatten(kernel.replace(**shared)) for kernel in kernels]
    return [jax.tree.unflatten(tree, map(padded, leaves, largest)) for leaves, tree in flat]
