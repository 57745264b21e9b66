"""What the processes of one job tell each other, outside the compiled loops."""

import pickle
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import Any, TypeVar

import jax
import numpy as np

from nbmf_zoo.data import DataError
from nbmf_zoo.inference.runs.checkpoint import Checkpoint

_STOPPED = (
    "Another process of this job has stopped, or cannot be reached. Start them all again: with a "
    "checkpoint, the fit goes on from where it was."
)
# JAX has no class of error for a lost connection, so one is recognised by these words.
_LOST = re.compile("gloo|nccl|UNAVAILABLE|DEADLINE_EXCEEDED", re.IGNORECASE)

Value = TypeVar("Value")


class Peers:
    """The processes that run one job together, and the messages that they exchange.

    An exchange waits for all the processes, so each must make the same calls in the same order.
    Unless `joint` is set this process is alone, and the calls cost nothing.

    Attributes:
        count: The number of processes.
        index: This process's number among them.
    """

    def __init__(self, joint: bool = False) -> None:
        self.count: int = jax.process_count() if joint else 1
        self.index: int = jax.process_index() if joint else 0

    def gather(self, value: Value) -> list[Value]:
        """Send a value that can be pickled, and return the values of all the processes in order."""
        if self.count == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        message = np.frombuffer(pickle.dumps(value), np.uint8)
        sizes = process_allgather(np.array(len(message), np.uint32))
        # Each length of message is compiled anew, so lengths are rounded up to a power of two.
        messages = process_allgather(np.resize(message, 2 ** int(sizes.max() - 1).bit_length()))
        return [pickle.loads(one[:size]) for one, size in zip(messages, sizes, strict=True)]

    def agreed(self, value: Value) -> Value:
        """Return the value that the first process passes, so that all take the same decision."""
        return self.gather(value)[0]

    def paced(self, iterations: int, stop: Event) -> int:
        """Return how many iterations to make next, which is the fewest that any process asks for.

        The result is 0 if this process's `stop` is set. If only another's is, this raises a
        `ConnectionError`.
        """
        agreed = min(self.gather(0 if stop.is_set() else iterations))
        if not agreed and not stop.is_set():
            raise ConnectionError(_STOPPED)
        return agreed

    def require_same(self, facts: dict[str, Any], advice: str) -> None:
        """Raise a `DataError`, ending in `advice`, if the processes differ in any fact."""
        found = self.gather(facts)
        if other := [n for n in facts if not all(np.array_equal(f[n], facts[n]) for f in found)]:
            raise DataError(f"The processes differ in their {' and '.join(other)}. {advice}")

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Return a context for work that each process does alone, and that may fail in only some.

        If it fails in one, the others raise a `DataError` with its message when they leave the
        context. Otherwise they would wait for ever at their next exchange.
        """
        try:
            yield
        except Exception as error:
            self.gather(str(error))
            raise
        for index, message in enumerate(self.gather(None)):
            if message is not None:
                raise DataError(f"In process {index}: {message}")

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Return a context that turns JAX's errors about a lost process into `ConnectionError`."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if self.count == 1 or isinstance(error, DataError) or not _LOST.search(str(error)):
                raise
            raise ConnectionError(_STOPPED) from error


class JointCheckpoint(Checkpoint):
    """The checkpoint of one process in a job whose rows are split over several.

    All the processes write at the same step. One may be killed before its file is complete, which
    leaves the others' files a step ahead. So each process writes two files in turn, and the job
    resumes from the latest step that all of them have.
    """

    def __init__(self, path: Path, identity: dict[str, str], seconds: float, peers: Peers) -> None:
        super().__init__(None, identity, seconds)
        self._path, self._peers = path, peers
        self._files = [path.with_name(f"{path.name}.{peers.index}{end}") for end in "ab"]
        with peers.failing_together():
            found = [Checkpoint(file, identity)._chains for file in self._files]
        steps = [sum(done for done, _ in chains.values()) for chains in found]
        if latest := max(set.intersection(*peers.gather({0, *steps}))):
            self._chains = found[steps.index(latest)]
            if steps.index(latest) == 0:
                self._files.reverse()

    def _is_due(self, now: float) -> bool:
        return self._peers.agreed(super()._is_due(now))

    def _write(self, path: Path) -> None:
        super()._write(self._files[0])
        self._files.reverse()
