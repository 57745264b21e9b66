"""Matrices whose rows stay on disk, or with other processes."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._convert import Unread, as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class Stream(Unread):
    """A matrix that is read a block of rows at a time. Make one with `stream`.

    It has the labels of a `Matrix`. Indexing reads some rows into one, and `as_matrix` all.
    """

    rows: pd.Index
    columns: pd.Index
    absent: Literal["zero", "missing"] = "zero"
    exposure: float = 1.0
    positional: tuple[bool, bool] = (False, False)
    # From a first row and an end to their values; `None` where the cells are out of reach.
    _read: Callable[[int, int], Any] | None = None
    # How many entries a sparse source stores.
    _entries: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def is_sparse(self) -> bool:
        return self._entries is not None

    @cached_property
    def n_observed(self) -> int:
        """The number of cells that are not missing. Counting them takes a pass."""
        return self._summed(lambda block: block.n_observed)

    def __getitem__(self, key: Any) -> Matrix:
        """Rows, or rows and columns, by position."""
        if self._read is None:
            raise DataError(
                "This fit does not hold its data, which was streamed or spread over processes. "
                "Open the saved fit with load(path, data=...)."
            )
        wanted, *columns = key if isinstance(key, tuple) else (key,)
        rows = np.asarray(pd.RangeIndex(len(self))[[wanted] if np.isscalar(wanted) else wanted])
        if not len(rows):
            return self[:1][:0, *(columns or [slice(None)])]
        entries = self._entries and self._entries * len(rows) / len(self)
        require_room_for((len(rows), self.shape[1]), entries)
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        pieces = [self._read(int(run[0]), int(run[-1]) + 1) for run in runs]
        joined = sparse.vstack if self.is_sparse else np.concatenate
        values = pieces[0] if len(pieces) == 1 else joined(pieces)
        X = as_matrix(values, rows=self.rows[rows], columns=self.columns, absent=self.absent)
        whole = len(rows) == len(self) and len(runs) == 1
        positional = self.positional[0] and whole, self.positional[1]
        X = replace(X, exposure=self.exposure, positional=positional)
        return X[:, *columns] if columns else X

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        """Like a saved fit, a pickle keeps only the labels."""
        return vars(self) | {"_read": None}

    def __repr__(self) -> str:
        return "<Stream: {:,} rows × {:,} columns, not in memory>".format(*self.shape)

    @property
    def _labels(self) -> dict[str, pd.Index]:
        return {"row": self.rows, "column": self.columns}

    def _blocks(self) -> Iterator[Matrix]:
        each = self.shape[1] if self._entries is None else self._entries / len(self) + 1
        height = max(1, int(_ENTRIES_AT_ONCE / each))
        return (self[top : top + height] for top in range(0, len(self), height))

    def _summed(self, of_block: Callable[[Matrix], Any]) -> Any:
        return sum(map(of_block, self._blocks()))

    def _digest(self) -> str:
        digests = " ".join(block._digest() for block in self._blocks())
        return hashlib.sha256(digests.encode()).hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class Scattered(Stream):
    """The rows of all the processes of a job, while they run together. `gather` lists a value
    from each.
    """

    own: Any = None
    gather: Any = None

    @classmethod
    def of(cls, own: Matrix, gather: Callable[[Any], list[Any]]) -> "Scattered":
        labels, numbered, kinds = zip(
            *gather((own.rows, own.positional[0], (own.absent, own.exposure))), strict=True
        )
        if len(set(kinds)) > 1:
            raise DataError("The processes differ in what their absent cells are, or in exposure.")
        rows = labels[0].append(list(labels[1:]))
        rows = pd.RangeIndex(len(rows)) if all(numbered) else rows
        positional = all(numbered), own.positional[1]
        whole = cls(rows, own.columns, own.absent, own.exposure, positional, own=own, gather=gather)
        # Counted now, so that no process later asks alone.
        vars(whole)["n_observed"] = sum(gather(own.n_observed))
        return whole

    def apart(self) -> Stream:
        """Its labels, for use once the processes have gone their ways."""
        return Stream(self.rows, self.columns, self.absent, self.exposure, self.positional)

    def _summed(self, of_block: Callable[[Matrix], Any]) -> Any:
        return sum(self.gather(of_block(self.own)))
