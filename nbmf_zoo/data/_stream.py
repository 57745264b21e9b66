"""Matrices whose rows stay on disk, or with other processes."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from scipy import sparse

from nbmf_zoo.data._convert import Unread, as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._matrix import Key, Matrix, WithFacts
from nbmf_zoo.data._memory import require_room_for
from nbmf_zoo.data._moments import ColumnMoments

_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class Stream(Unread, WithFacts):
    """A matrix that is read a block of rows at a time. Make one with `stream`.

    Indexing reads some rows into a `Matrix`, and `as_matrix` reads them all. The attributes `rows`,
    `columns`, `absent` and `positional`, and the facts such as `exposure`, are as in a `Matrix`.
    For a list of files, `files` is a Series with each row's file, to be given as `covariates`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.stream(nz.as_matrix([[1, 2], [3, None], [5, 6]], rows=["a", "b", "c"]))
        >>> X.shape, X.n_observed
        ((3, 2), 5)
        >>> list(X[1:].rows)
        ['b', 'c']
    """

    rows: pd.Index
    columns: pd.Index
    absent: Literal["zero", "missing"] = "zero"
    exposure: Any = 1.0
    positional: tuple[bool, bool] = (False, False)
    # `_read(top, end)` returns the values of those rows. It is `None` if only the labels are held.
    _read: Callable[[int, int], Any] | None = None
    # How many entries a sparse source stores, or `None` for a dense one.
    _entries: int | None = None
    covariates: np.ndarray | None = None
    prevalence: np.ndarray | None = None
    sd: np.ndarray | None = None
    censored: np.ndarray | None = None
    files: pd.Series | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def is_sparse(self) -> bool:
        return self._entries is not None

    @cached_property
    def n_observed(self) -> int:
        """The number of cells that are not missing. The first use reads all the rows."""
        return int(self._moments.counts.sum())

    @cached_property
    def _moments(self) -> ColumnMoments:
        """The moments of the columns, from which the models take their constants."""
        return self._summed(ColumnMoments.of_block)

    def _survey(self, check: Callable[[Matrix], None], advance_bar: Callable[[int], None]) -> None:
        """Call `check` on every block, and measure the columns afresh in the same pass."""

        def measured(block: Matrix) -> ColumnMoments:
            check(block)
            advance_bar(len(block))
            return ColumnMoments.of_block(block)

        vars(self)["_moments"] = self._summed(measured)
        vars(self).pop("n_observed", None)

    def __getitem__(self, key: Key) -> Matrix:
        """Read some rows, or some rows and columns, by position, and return them as a `Matrix`."""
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
        absent = self.absent if self.is_sparse else None
        X = as_matrix(values, rows=self.rows[rows], columns=self.columns, absent=absent)
        whole = len(rows) == len(self) and len(runs) == 1
        positional = self.positional[0] and whole, self.positional[1]
        X = replace(X, positional=positional, **{"exposure": self.exposure} | self._facts_at(rows))
        return X[:, *columns] if columns else X

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return "<Stream: {:,} rows × {:,} columns, not in memory>".format(*self.shape)

    @property
    def _labels(self) -> dict[str, pd.Index]:
        return {"row": self.rows, "column": self.columns}

    def _blocks(self) -> Iterator[Matrix]:
        """Yield all the rows in order, in blocks of about `_ENTRIES_AT_ONCE` stored entries."""
        each = self.shape[1] if self._entries is None else self._entries / len(self) + 1
        height = max(1, int(_ENTRIES_AT_ONCE / each))
        return (self[top : top + height] for top in range(0, len(self), height))

    def _summed(self, of_block: Callable[[Matrix], Any]) -> Any:
        """Return the sum of `of_block` over the blocks, which takes one pass over the data."""
        return sum(map(of_block, self._blocks()))

    def _digest(self) -> str:
        """Return a hash of the blocks as stored. The same cells in memory have another."""
        digest = hashlib.sha256(self.absent.encode())
        for block in self._blocks():
            places = (block.values.indices, block.values.indptr) if block.is_sparse else ()
            for part in (block._stored_values, *places, *block._facts().values()):
                digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()


@dataclass(frozen=True, eq=False, repr=False)
class Scattered(Stream):
    """The rows of all the processes of a job, of which this process holds only its own.

    A sum over the rows communicates, so all processes must ask for it together.

    Attributes:
        own: The `Matrix` of this process's rows.
        gather: A function that takes a value from this process, and returns a list with the value
            from each process.
    """

    own: Any = None
    gather: Any = None

    @classmethod
    def of(cls, own: Matrix, gather: Callable[[Any], list[Any]]) -> "Scattered":
        """Return the data of which `own` is this process's part. All processes must call this."""
        share = 1.0 if np.ndim(own.exposure) else own.exposure
        kind = own.absent, share, *((name, v.shape[1:]) for name, v in own._facts().items())
        labels, numbered, kinds = zip(*gather((own.rows, own.positional[0], kind)), strict=True)
        if len(set(kinds)) > 1:
            raise DataError(
                "The processes differ in what their absent cells are, or in the exposure, sd, "
                "censoring or terms that they have."
            )
        rows = labels[0].append(list(labels[1:]))
        rows = pd.RangeIndex(len(rows)) if all(numbered) else rows
        positional = all(numbered), own.positional[1]
        whole = cls(rows, own.columns, own.absent, share, positional, own=own, gather=gather)
        if own.prevalence is not None:
            whole = replace(whole, prevalence=np.concatenate(gather(own.prevalence)))
        # `gather` needs every process, so the count is cached here, where all of them take part.
        vars(whole)["n_observed"] = sum(gather(own.n_observed))
        return whole

    def apart(self) -> Stream:
        """Return a `Stream` of the labels alone, which needs no other process to be running."""
        layout = self.rows, self.columns, self.absent, self.exposure, self.positional
        return Stream(*layout, prevalence=self.prevalence)

    def _summed(self, of_block: Callable[[Matrix], Any]) -> Any:
        return sum(self.gather(of_block(self.own)))
