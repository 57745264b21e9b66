"""Keeping a run's progress on disk, so that a killed run goes on to the same result."""

import threading
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nbmf_zoo.core.atomic_write import replacing, require_writable
from nbmf_zoo.data import DataError

# Writing takes at most one part of the time in this many.
_PATIENCE = 20
_AFRESH = "Delete it, or name another file, to start afresh."


class Checkpoint:
    """The latest progress of each chain: how far it is, and a tree of arrays.

    Without a path it keeps nothing. `identity` tells this run from others, fact by fact.
    """

    def __init__(
        self, path: Path | None = None, identity: dict[str, str] | None = None, seconds: float = 0
    ) -> None:
        self._path, self._identity, self._seconds = path, identity or {}, seconds
        self._chains: dict[int, tuple[int, list[Any]]] = {}
        self._lock, self._due, self._changed = threading.Lock(), time.monotonic() + seconds, False
        if path is not None:
            require_writable(path)
            if path.exists():
                self._read(path)

    def resume(self, chain: int, like: Any) -> tuple[int, Any]:
        """How far a chain had got and its arrays, in the structure of `like`; or 0 and `like`."""
        if chain not in self._chains:
            return 0, like
        (done, stored), (leaves, structure) = self._chains[chain], jax.tree.flatten(like)
        if len(stored) != len(leaves):
            raise DataError(f"{self._path} was written by another kernel. {_AFRESH}")
        return done, jax.tree.unflatten(structure, list(map(_restored, stored, leaves)))

    def reached(self, chain: int, done: int, arrays: Any) -> None:
        """Note some progress, whose arrays must not change later, and write it if that is due."""
        if self._path is None:
            return
        with self._lock:
            self._chains[chain], self._changed = (done, jax.tree.leaves(arrays)), True
            if self._is_due(began := time.monotonic()):
                self._write(self._path)
                self._due = time.monotonic() + max(
                    self._seconds, _PATIENCE * (time.monotonic() - began)
                )

    @contextmanager
    def kept(self) -> Iterator["Checkpoint"]:
        """Write once more on the way out, be it at the end or on Ctrl-C."""
        try:
            yield self
        finally:
            if self._path is not None and self._changed:
                self._write(self._path)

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
            with np.load(path, allow_pickle=False) as arrays:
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


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _restored(stored: Any, like: Any) -> Any:
    return (
        jax.random.wrap_key_data(stored, impl=jax.random.key_impl(like))
        if _is_key(like)
        else stored
    )
