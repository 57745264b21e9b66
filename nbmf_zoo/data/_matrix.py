"""The labelled matrix that every part of the package takes and returns."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from scipy import sparse

from nbmf_zoo.data._errors import DataError, quoted
from nbmf_zoo.data._memory import require_room_for

# What picks some rows, or some columns: a position, a slice, a list of positions or a mask.
Positions = int | np.integer | slice | Sequence[int] | np.ndarray
Key = Positions | tuple[Positions, ...]
Total = TypeVar("Total")


class Cells(NamedTuple):
    """Some cells of a matrix, as parallel arrays of their positions and values, in row order."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, keep: np.ndarray) -> "Cells":
        return Cells(self.rows[keep], self.columns[keep], self.values[keep])


# What may be known about the cells, and the terms that a fit may give the rows.
CELL_FACTS = "exposure", "sd", "censored"
FACTS = *CELL_FACTS, "covariates", "prevalence"


class WithFacts:
    """What a `Matrix` and a `Stream` share: the `FACTS`, as arrays whose first axis is the rows."""

    def _facts(self) -> dict[str, Any]:
        """Return the facts that the data has. An exposure of one number is none."""
        return {name: values for name in FACTS if np.ndim(values := getattr(self, name))}

    def _cell_facts(self) -> dict[str, Any]:
        """Return the facts about the cells, each with two axes. One by row has a single column."""
        return {n: v.reshape(len(v), -1) for n, v in self._facts().items() if n in CELL_FACTS}

    def _facts_at(self, rows: np.ndarray, columns: Any = slice(None)) -> dict[str, Any]:
        """Return the facts of some rows and columns."""
        return {
            name: values[rows][:, columns]
            if name in CELL_FACTS and values.ndim > 1
            else values[rows]
            for name, values in self._facts().items()
        }


@dataclass(frozen=True, eq=False, repr=False)
class Matrix(WithFacts):
    """Rows × columns of numbers with labels. Make one with `as_matrix` or `read`.

    `numpy.asarray` gives its dense values, and indexing by position gives a smaller `Matrix`.

    Attributes:
        values: A floating-point array or CSR array, in which NaN marks a missing cell.
        rows: The row labels, or a `RangeIndex` from 0 if the input had none.
        columns: The column labels, or a `RangeIndex` from 0 if the input had none.
        absent: What an entry that a sparse `values` does not store stands for.
        exposure: The factor on the mean of each count, by row or by cell. Where none was given, it
            is the share of some original counts that these are, as `holdout` sets it.
        positional: For the rows and for the columns, whether the input had no labels. Such an axis
            is matched to a fit's by position.
        covariates: In a fit's data, the terms that its covariates give each row, or `None`. They
            stay with the rows through indexing and `holdout`, as do the next three.
        prevalence: Likewise, the terms of its `prevalence`.
        sd: Each cell's known standard deviation, or `None`.
        censored: Whether each cell's true value is at most the one given, or `None`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.as_matrix([[1, 0, 2], [None, 3, 0]], rows=["a", "b"])
        >>> X.shape, X.n_observed
        ((2, 3), 5)
        >>> X[1, :2].to_frame()
            0    1
        b NaN  3.0
    """

    values: Any
    rows: pd.Index
    columns: pd.Index
    absent: Literal["zero", "missing"] = "zero"
    exposure: Any = 1.0
    positional: tuple[bool, bool] = (False, False)
    covariates: np.ndarray | None = None
    prevalence: np.ndarray | None = None
    sd: np.ndarray | None = None
    censored: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.values)

    @property
    def T(self) -> "Matrix":
        values = self.values.T.tocsr() if self.is_sparse else self.values.T
        facts: Any = {n: np.broadcast_to(v, self.shape).T for n, v in self._cell_facts().items()}
        return replace(
            self,
            values=values,
            rows=self.columns,
            columns=self.rows,
            positional=self.positional[::-1],
            covariates=None,
            prevalence=None,
            **facts,
        )

    @property
    def n_observed(self) -> int:
        """The number of cells that are not missing."""
        stored = self._stored_values
        cells = stored.size if self.absent == "missing" else self.shape[0] * self.shape[1]
        return cells - int(np.isnan(stored).sum())

    def to_frame(self) -> pd.DataFrame:
        """Return the values as a dense pandas data frame with the same labels."""
        return pd.DataFrame(np.array(self), index=self.rows, columns=self.columns)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if not self.is_sparse:
            return np.array(self.values, dtype=dtype, copy=copy)
        require_room_for(self.shape)
        dense = np.full(self.shape, np.nan if self.absent == "missing" else 0, self.values.dtype)
        stored = self._stored()
        dense[stored.rows, stored.columns] = stored.values
        return np.asarray(dense, dtype=dtype)

    def __getitem__(self, key: Key) -> "Matrix":
        """Return some rows, or some rows and columns, by position.

        Unlike in NumPy, each axis is indexed on its own, and an integer does not drop its axis.
        """
        keys = key if isinstance(key, tuple) else (key, slice(None))
        rows, columns = (
            np.atleast_1d(np.arange(size)[k]) for size, k in zip(self.shape, keys, strict=True)
        )
        whole = [
            len(k) == n and np.array_equal(k, np.arange(n))
            for k, n in zip((rows, columns), self.shape, strict=True)
        ]
        values = self.values[rows] if whole[1] else self.values[rows][:, columns]
        if self.is_sparse:
            values.sort_indices()
        return replace(
            self,
            values=values,
            rows=self.rows[rows],
            columns=self.columns[columns],
            positional=(self.positional[0] and whole[0], self.positional[1] and whole[1]),
            **self._facts_at(rows, columns),
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        rows, columns = self.shape
        missing = 1 - self.n_observed / max(rows * columns, 1)
        layout = "sparse" if self.is_sparse else "dense"
        known = "".join(f", with {name}" for name in self._cell_facts())
        size = f"{rows:,} rows × {columns:,} columns"
        return f"<Matrix: {size}, {layout}, {missing:.1%} missing{known}>"

    @property
    def _labels(self) -> dict[str, pd.Index]:
        """The labels along each dimension, by the name that the dimension has in results."""
        return {"row": self.rows, "column": self.columns}

    @property
    def _stored_values(self) -> np.ndarray:
        """The values in memory, without a copy: all of them if dense, else the stored entries."""
        return self.values.data if self.is_sparse else self.values

    def _blocks(self) -> Iterator["Matrix"]:
        """Yield the rows in parts that fit in memory: one part here, and many for a `Stream`."""
        yield self

    def _summed(self, of_block: Callable[["Matrix"], Total]) -> Total:
        """Return a quantity that adds up over rows. A `Stream` sums `of_block` over its blocks."""
        return of_block(self)

    def _stored(self, keep: Callable[[np.ndarray], np.ndarray] | None = None) -> Cells:
        """Return the stored cells, or only those whose value passes the test `keep`."""
        if not self.is_sparse:
            rows, columns = np.nonzero(keep(self.values) if keep else np.ones(self.shape, bool))
            return Cells(rows, columns, self.values[rows, columns])
        rows = np.repeat(np.arange(self.shape[0]), np.diff(self.values.indptr))
        cells = Cells(rows, self.values.indices, self.values.data)
        return cells.where(keep(cells.values)) if keep else cells

    def _digest(self) -> str:
        """Return a hash of the shape and the cells, which is the same however they are stored."""
        few = 2 * self.n_observed < self.shape[0] * self.shape[1]
        parts = self.shape, *(self._observed() if few else (*self._nonzero(), *self._missing()[:2]))
        parts += tuple(self._facts().values())
        return hashlib.sha256(b"".join(np.asarray(p, float).tobytes() for p in parts)).hexdigest()

    def _densified(self) -> "Matrix":
        return replace(self, values=np.asarray(self), absent="zero")

    def _observed(self) -> Cells:
        """Return every cell that is not missing, including the zeros that sparse storage omits."""
        source = self if self.absent == "missing" else self._densified()
        return source._stored(lambda values: ~np.isnan(values))

    def _nonzero(self) -> Cells:
        return self._stored(lambda values: (values != 0) & ~np.isnan(values))

    def _missing(self) -> Cells:
        return (self._densified() if self.absent == "missing" else self)._stored(np.isnan)

    def _holding(self, cells: Cells, absent: Literal["zero", "missing"]) -> "Matrix":
        """Return a sparse matrix with these labels that stores just `cells`."""
        shape = len(self.rows), len(self.columns)
        values = sparse.csr_array((cells.values, (cells.rows, cells.columns)), shape)
        return replace(self, values=values, absent=absent)

    def _name(self, row: int, column: int) -> str:
        """Return the words that name a cell by its labels in an error message."""
        return f"row {quoted(self.rows[row])}, column {quoted(self.columns[column])}"

    def _refuse(self, is_bad: Callable[[np.ndarray], np.ndarray], advice: str) -> None:
        """Raise a `DataError` that names the first stored cell whose value `is_bad`, if any.

        Missing cells are never bad. The message ends with the `advice`.
        """
        bad = self._stored(lambda values: is_bad(values) & ~np.isnan(values))
        if bad.values.size:
            others = f" (the first of {bad.values.size:,})" if bad.values.size > 1 else ""
            value = str(bad.values[0]).removesuffix(".0")
            place = self._name(bad.rows[0], bad.columns[0])
            raise DataError(f"The cell at {place} is {value}{others}. {advice}")
