"""Where a driver runs a kernel: on one device, or with a chain on each of several."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from threading import RLock
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from nbmf_zoo.core.devices import platform
from nbmf_zoo.core.programs.batches import in_batch
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.core.threads import jobs_at_once
from nbmf_zoo.data import CELL_FACTS
from nbmf_zoo.inference.base.contract import Kernel
from nbmf_zoo.inference.parallel.padding import Padding
from nbmf_zoo.inference.parallel.processes import Peers, Value

# Chains that all made a call's first run at once would each trace and compile it.
_TRACING = RLock()


class Placement:
    """A kernel on the default device, and the base of the placements on several devices.

    The drivers move arrays to and from a kernel only through these methods, so that one driver
    serves every placement.

    Attributes:
        kernel: The kernel. Where rows are split, it is that of this process's first device.
        padding: How the kernel's data is padded, if it is.
        shape: The shape of the whole data, without padding.
        peers: The processes that must make every call together.
        threads: The number of calls that may run at once.
    """

    def __init__(self, kernel: Kernel, padding: Padding | None = None) -> None:
        # Each driver knows which kind of kernel it has been given.
        self.kernel: Any = kernel
        self.padding, self.shape = padding, padding.shape if padding else kernel.data.shape
        self.peers, self.threads = Peers(), jobs_at_once()
        self._batches = type(self) is Placement and platform() != "cpu"
        self._compiled: set[Hashable] = set()

    def chains(self, count: int) -> Sequence[int]:
        """Return the numbers of the chains that this process runs, out of `count` in all."""
        return range(count)

    def of_chain(self, chain: int) -> "Placement":
        """Return the placement through which to run the chain with this number."""
        return self

    def call(self, function: Callable, *arguments: PyTree, **static: Hashable) -> PyTree:
        """Return `function(kernel, *arguments, **static)`, computed where the kernel is.

        The function is a compiled one, whose static arguments are passed by keyword. Threads may
        call at once, except that the first call of each kind is made alone. On an accelerator
        their calls run as one batch.
        """
        if self._batches and isinstance(function, Compiled):
            return in_batch(function, self.kernel, *arguments, **static)
        kind = function, jax.tree.structure(arguments), *static.items()
        with nullcontext() if kind in self._compiled else _TRACING:
            result = function(self.kernel, *arguments, **static)
        self._compiled.add(kind)
        return result

    def foresee(self, program: Compiled, *arguments: PyTree, **static: Hashable) -> PyTree:
        """Begin to compile a later `call`, and return the shapes of its result.

        Only a placement that `foresees` may be asked.
        """
        return program.foresee(self.kernel, *arguments, **static)

    @property
    def foresees(self) -> bool:
        """Whether programs can be compiled ahead of their calls, as on the default device alone."""
        return type(self) is Placement and jax.default_device.value is None and not self._batches

    def send(self, sites: Sites) -> PyTree:
        """Return values of the whole data's sites in the form that `call` takes as an argument."""
        return self.padding.filled(sites) if self.padding else sites

    def fetch(self, result: PyTree) -> PyTree:
        """Return a result of `call` as NumPy arrays. Sites by row have this process's rows."""
        fetched = jax.tree.map(np.asarray, result)
        return self.padding.cut(fetched) if self.padding else fetched

    def stored(self, state: PyTree) -> PyTree:
        """Return a state from `call` in the form that a checkpoint keeps."""
        return state

    def restored(self, stored: PyTree) -> PyTree:
        """Undo `stored`: return a checkpoint's state in the form that `call` takes."""
        return stored

    def whole(self, fetched: PyTree) -> PyTree:
        """Return fetched sites or records, joined with the rows or chains of other processes."""
        return fetched

    def gather(self, value: Value) -> list[Value]:
        """Return this `value` as each process of the job has it, however the job is divided."""
        return self.peers.gather(value)

    def constants(self) -> Sites:
        """Return the model's `constants` for the whole data."""
        found = self.kernel.model.constants(self.kernel.data)
        if not self.padding:
            return found
        rows, columns = self.shape
        return {
            name: np.asarray(values)[:rows, : columns if name in CELL_FACTS else None]  # type: ignore[misc]
            for name, values in found.items()
        }


class ChainsOnDevices(Placement):
    """Deals the chains to the devices in turn. Each device with a chain holds all the data.

    The chains run independently, so the processes in `others` meet only in `whole`, which puts the
    chains back in the order that `chains` has noted.
    """

    def __init__(
        self, kernel: Kernel, padding: Padding | None, devices: Sequence[jax.Device], others: Peers
    ) -> None:
        super().__init__(kernel, padding)
        self._devices, self._others = devices, others
        self._copies: dict[jax.Device, Placement] = {}
        self.threads = max(self.threads, len(devices))

    def chains(self, count: int) -> list[int]:
        owners = [self._device(chain).process_index for chain in range(count)]
        self._order = np.argsort(np.argsort(owners, kind="stable"))
        return [chain for chain, owner in enumerate(owners) if owner == jax.process_index()]

    def of_chain(self, chain: int) -> Placement:
        device = self._device(chain)
        if device not in self._copies:
            self._copies[device] = _OnDevice(self.kernel, self.padding, device)
        return self._copies[device]

    def whole(self, fetched: PyTree) -> PyTree:
        if self._others.count == 1:
            return fetched
        found = [records for records in self._others.gather(fetched) if records is not None]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[self._order], *found)

    def gather(self, value: Value) -> list[Value]:
        return self._others.gather(value)

    def _device(self, chain: int) -> jax.Device:
        return self._devices[chain % len(self._devices)]


class _OnDevice(Placement):
    """A copy of a kernel on one given device."""

    def __init__(self, kernel: Kernel, padding: Padding | None, device: jax.Device) -> None:
        super().__init__(jax.device_put(kernel, device), padding)
        self._device = device

    def restored(self, stored: PyTree) -> PyTree:
        return jax.device_put(stored, self._device)

    def send(self, sites: Sites) -> Sites:
        return jax.device_put(super().send(sites), self._device)
