"""Keeping a run's progress on disk, so that a killed run goes on to the same result."""

import threading
import time
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from nbmf_zoo.core.atomic_write import replacing, require_writable
from nbmf_zoo.data import DataError

# After a write, the next waits this many times as long as it took, so writing costs little time.
_PATIENCE = 20
_AFRESH = "Delete it, or name another file, to start afresh."


class Checkpoint:
    """A file with the latest progress of each chain: a count of its steps, and a tree of arrays.

    Args:
        path: The file, which is read if it exists. With `None`, nothing is kept.
        identity: Facts by name that tell this run from others, such as a digest of the data.
        seconds: The least time between two writes.

    Raises:
        DataError: If the file is damaged, or was written by a run with another identity.
    """

    def __init__(
        self, path: Path | None = None, identity: dict[str, str] | None = None, seconds: float = 0
    ) -> None:
        self._path, self._identity, self._seconds = path, identity or {}, seconds
        self._chains: dict[int, tuple[int, list[Any]]] = {}
        self._lock, self._due, self._changed = threading.Lock(), time.monotonic() + seconds, False
        self._warned = False
        if path is not None:
            require_writable(path)
            if path.exists():
                self._read(path)

    def done(self, chain: int) -> int:
        """Return the saved count of a chain's steps, which is 0 if nothing of it was saved."""
        return self._chains[chain][0] if chain in self._chains else 0

    def resume(self, chain: int, like: PyTree) -> tuple[int, PyTree]:
        """Return a chain's saved count of steps, and its arrays in the tree structure of `like`.

        For a chain of which nothing was saved, return `(0, like)`.
        """
        if chain not in self._chains:
            return 0, like
        (done, stored), (leaves, structure) = self._chains[chain], jax.tree.flatten(like)
        if len(stored) != len(leaves):
            raise DataError(f"{self._path} was written by another kernel. {_AFRESH}")
        return done, jax.tree.unflatten(structure, list(map(_restored, stored, leaves)))

    def reached(self, chain: int, done: int, arrays: PyTree) -> None:
        """Note that a chain has made `done` steps, and write the file if a write is due.

        The arrays are not copied and may be written later, so the caller must not change them.
        """
        if self._path is None:
            return
        with self._lock:
            self._chains[chain], self._changed = (done, jax.tree.leaves(arrays)), True
            if self._is_due(began := time.monotonic()):
                self._try_to_write(self._path)
                self._due = time.monotonic() + max(
                    self._seconds, _PATIENCE * (time.monotonic() - began)
                )

    @contextmanager
    def kept(self) -> Iterator["Checkpoint"]:
        """Return a context that writes any unsaved progress when it ends, even by Ctrl-C."""
        try:
            yield self
        finally:
            if self._path is not None and self._changed:
                self._try_to_write(self._path)

    def _try_to_write(self, path: Path) -> None:
        """Write the file, or warn once if that fails. The run is worth more than its checkpoint."""
        try:
            self._write(path)
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"The checkpoint {path} could not be written ({error.strerror or error}). The "
                    "run goes on and will try again, but may not be able to resume from here.",
                    stacklevel=1,
                )

    def _is_due(self, now: float) -> bool:
        return now >= self._due

    def _write(self, path: Path) -> None:
        arrays: dict[str, Any] = {f"identity/{fact}": text for fact, text in self._identity.items()}
        for chain, (done, leaves) in self._chains.items():
            arrays[f"done/{chain}"] = done, len(leaves)
            arrays |= {f"{chain}/{i}": _plain(leaf) for i, leaf in enumerate(leaves)}
        with replacing(path) as scratch, scratch.open("wb") as stream:
            np.savez(stream, **arrays)
        self._changed = False

    def _read(self, path: Path) -> None:
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
                facts = {n[9:]: str(arrays[n]) for n in arrays if n.startswith("identity/")}
                other = [f for f in self._identity | facts if facts.get(f) != self._identity.get(f)]
                if not facts:
                    raise KeyError("identity")
                for name in (name for name in arrays if name.startswith("done/")):
                    chain, (done, count) = int(name[5:]), arrays[name]
                    self._chains[chain] = int(done), [arrays[f"{chain}/{i}"] for i in range(count)]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise DataError(f"{path} is damaged, or is no checkpoint. {_AFRESH}") from error
        if other:
            raise DataError(
                f"{path} is of a run that differs in its {' and '.join(other)}. {_AFRESH}"
            )


def _is_key(leaf: Array | np.ndarray) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Array | np.ndarray) -> np.ndarray:
    """Return a leaf as a NumPy array that can be saved. A random key becomes its raw words."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _restored(stored: Any, like: Array) -> Array | np.ndarray:
    """Undo `_plain`: wrap the stored words as a random key again if `like` is one."""
    if not _is_key(like):
        return stored
    return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
