"""Where a driver runs a kernel: on one device, or with a chain on each of several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.core.threads import cores
from nbmf_zoo.inference.parallel.processes import Peers


class Placement:
    """A kernel on the default device. The drivers reach its arrays only through these methods.

    Attributes:
        shape: That of the whole data.
        peers: The processes that make every call together.
        threads: How many calls may run at once.
    """

    def __init__(self, kernel: Any) -> None:
        self.kernel, self.shape = kernel, kernel.data.shape
        self.peers, self.threads = Peers(), cores()

    def chains(self, count: int) -> Sequence[int]:
        """Those that this process runs."""
        return range(count)

    def of_chain(self, chain: int) -> "Placement":
        return self

    def call(self, function: Callable, *arguments: Any, **static: Any) -> Any:
        """A compiled `function(kernel, ...)`."""
        return function(self.kernel, *arguments, **static)

    def send(self, sites: Sites) -> Any:
        """Values of the whole data's sites, for `call`."""
        return sites

    def fetch(self, result: Any) -> Any:
        """A result of `call`, on the host. Sites have this process's rows."""
        return jax.tree.map(np.asarray, result)

    def stored(self, state: Any) -> Any:
        """For a checkpoint."""
        return state

    def restored(self, stored: Any) -> Any:
        return stored

    def whole(self, fetched: Any) -> Any:
        """Sites or records, with those of the other processes."""
        return fetched

    def constants(self) -> Sites:
        return self.kernel.model.constants(self.kernel.data)


class ChainsOnDevices(Placement):
    """Chains take the devices in turn. Each device that has one holds a copy of the data."""

    def __init__(self, kernel: Any, devices: Sequence[Any], others: Peers) -> None:
        super().__init__(kernel)
        self._devices, self._others = devices, others
        self._copies: dict[Any, Placement] = {}
        self.threads = max(self.threads, len(devices))

    def chains(self, count: int) -> list[int]:
        owners = [self._device(chain).process_index for chain in range(count)]
        self._order = np.argsort(np.argsort(owners, kind="stable"))
        return [chain for chain, owner in enumerate(owners) if owner == jax.process_index()]

    def of_chain(self, chain: int) -> Placement:
        device = self._device(chain)
        if device not in self._copies:
            self._copies[device] = _OnDevice(self.kernel, device)
        return self._copies[device]

    def whole(self, fetched: Any) -> Any:
        if self._others.count == 1:
            return fetched
        found = [records for records in self._others.gather(fetched) if records is not None]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[self._order], *found)

    def _device(self, chain: int) -> Any:
        return self._devices[chain % len(self._devices)]


class _OnDevice(Placement):
    def __init__(self, kernel: Any, device: Any) -> None:
        super().__init__(jax.device_put(kernel, device))
        self._device = device

    def restored(self, stored: Any) -> Any:
        return jax.device_put(stored, self._device)

    def send(self, sites: Sites) -> Any:
        return jax.device_put(sites, self._device)
