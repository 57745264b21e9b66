"""How a model turns labelled data into the arrays that its kernels compute on.

Each model names one of these objects as its `encoding`. The drivers ask that object for the whole
data, for a device's share of the rows, or for a block of a stream.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from nbmf_zoo.data import Matrix, Stream, Views, as_matrix, line_up, named_matrices
from nbmf_zoo.encoded.dense import Dense, Measured, padded_facts
from nbmf_zoo.encoded.design import Design
from nbmf_zoo.encoded.observed import Observed
from nbmf_zoo.encoded.packed import Packed
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.encoded.sparse import Sparse
from nbmf_zoo.encoded.views import ObservedViews


class Encoding:
    """The default encoding, which holds every cell and a mask of those that are observed.

    Its result has the arrays `values` and `observed`, both rows × columns. A missing cell holds 0.
    A kernel finds that result as `self.data`. A model that needs another form returns an instance
    of a subclass from its `encoding` property.

    Attributes:
        form: The class of the encoded data.

    Examples:
        >>> import nbmf_zoo as nz
        >>> encoding = nz.models.Encoding()
        >>> data = encoding.encode(encoding.prepare([[1.0, float("nan")], [3.0, 4.0]]))
        >>> data.values.tolist()
        [[1.0, 0.0], [3.0, 4.0]]
        >>> data.observed.tolist()
        [[True, False], [True, True]]
    """

    form: ClassVar[type] = Dense

    @property
    def row_dim(self) -> str:
        """The name of the dimension along which the data can be split."""
        return "row"

    def prepare(self, X: object) -> Any:
        """Return what a user passed as data in labelled form: a `Matrix`, or one for each view."""
        return as_matrix(X)

    def encode(self, X: Matrix) -> Any:
        """Return labelled data as a JAX tree. The model has already checked its values."""
        return self._laid_out(X, X, Rows(X.shape[0]), Rows(X.shape[1]))

    def encode_part(self, X: Matrix, whole: Matrix | Stream, rows: Rows) -> Any:
        """Encode the rows `X` of the data `whole`, padded with empty rows to `rows.height`.

        All parts of one whole get the same structure, so that one compiled program serves them.
        """
        return self._laid_out(X, whole, rows, Rows(X.shape[1]))

    def _laid_out(self, X: Matrix, whole: Matrix | Stream, rows: Rows, columns: Rows) -> Any:
        """Encode `X`, padded with empty lines to the heights of `rows` and `columns`.

        `X` is some or all of the rows of `whole`, which decides the form of the result.
        """
        return Dense.of(X, (rows.height, columns.height))

    def rows_of(self, X: Matrix, taken: slice) -> Any:
        """Return the labelled data of some consecutive rows."""
        return X[taken]

    def footprint(self, X: Matrix) -> tuple[float, float]:
        """Return how many cells the encoded data would hold, and how many rows plus columns.

        `fit` calls this to refuse a job that would not fit in memory, so it builds nothing large.
        """
        return float(X.shape[0]) * X.shape[1], sum(X.shape)


@dataclass(frozen=True)
class SparseEncoding(Encoding):
    """Holds only the cells that are not zero, and the missing ones.

    Attributes:
        groups: A function that takes the number of columns, and returns each column's group number.
            Row totals are taken within groups. By default all columns are in one.
        token: The amount by which the values are divided.
    """

    groups: Callable[[int], np.ndarray] = lambda columns: np.zeros(columns, int)
    token: float = 1.0

    form: ClassVar[type] = Sparse

    def _laid_out(self, X: Matrix, whole: Matrix | Stream, rows: Rows, columns: Rows) -> Sparse:
        return Sparse.of(X, self.groups(X.shape[1]), whole, rows, columns.height, self.token)

    def footprint(self, X: Matrix) -> tuple[float, float]:
        unstored = float(X.shape[0]) * X.shape[1] - X._stored_values.size
        cells = np.count_nonzero(X._stored_values) + unstored * (X.absent == "missing")
        return cells + Design.patterns_of(X) * float(X.shape[1]), sum(X.shape)


class MeasuredEncoding(Encoding):
    """Holds every cell, together with any standard deviations and detection limits."""

    form: ClassVar[Any] = Dense | Measured

    def _laid_out(self, X: Matrix, whole: Matrix | Stream, rows: Rows, columns: Rows) -> Any:
        cells = super()._laid_out(X, whole, rows, columns)
        facts = padded_facts(X, cells.shape)
        return Measured(cells.values, cells.observed, jax.device_put(facts)) if facts else cells


class AsStoredEncoding(Encoding):
    """Holds a plain sparse matrix that lacks no cell by its non-zeros, and any other data whole."""

    form: ClassVar[Any] = Dense | Measured | Sparse

    def _laid_out(self, X: Matrix, whole: Matrix | Stream, rows: Rows, columns: Rows) -> Any:
        return self._for(X if X._facts() else whole)._laid_out(X, whole, rows, columns)

    def footprint(self, X: Matrix) -> tuple[float, float]:
        return self._for(X).footprint(X)

    @staticmethod
    def _for(X: Matrix | Stream) -> Encoding:
        complete = X.is_sparse and X.n_observed == X.shape[0] * X.shape[1]
        return SparseEncoding() if complete and not X._facts() else MeasuredEncoding()


class BinaryEncoding(Encoding):
    """Holds a large sparse matrix of zeros and ones as bits, and any other data whole."""

    form: ClassVar[Any] = Dense | Packed

    def _laid_out(self, X: Matrix, whole: Matrix | Stream, rows: Rows, columns: Rows) -> Any:
        as_bits = not rows.partial and Packed.suits(X)
        return (Packed if as_bits else Dense).of(X, (rows.height, columns.height))


class ObservedEncoding(Encoding):
    """Holds the observed cells: as a list where they are few, and otherwise under a mask."""

    form: ClassVar[type] = Observed

    def _laid_out(self, X: Matrix, whole: Matrix | Stream, rows: Rows, columns: Rows) -> Observed:
        return Observed.of(X, whole, rows, columns)

    def footprint(self, X: Matrix) -> tuple[float, float]:
        return (X.n_observed, sum(X.shape)) if Observed.lists(X) else super().footprint(X)


# The encodings that can pad both sides. A user's subclass may encode in a way of its own.
PADDING = (
    Encoding,
    SparseEncoding,
    MeasuredEncoding,
    AsStoredEncoding,
    BinaryEncoding,
    ObservedEncoding,
)


@dataclass(frozen=True)
class ViewsEncoding(Encoding):
    """Holds the observed cells of several matrices, whose rows and columns are shared entities.

    Attributes:
        axes: For each view, the entities of its rows and of its columns.
        entities: Every entity, in the order of the data's shape.
    """

    axes: Mapping[str, tuple[str, str]]
    entities: tuple[str, ...]

    form: ClassVar[type] = ObservedViews

    @property
    def row_dim(self) -> str:
        """The entity of the first view's rows. Raises `ValueError` if a view has it as columns."""
        entity = self.entities[0]
        for name, (_, columns) in self.axes.items():
            if columns == entity:
                raise ValueError(
                    f"The first view's rows, {entity!r}, cannot be split, as they are the columns "
                    f"of {name!r}. Transpose that view, or list another one first."
                )
        return entity

    def prepare(self, X: object) -> Views:
        if isinstance(X, Views) and (tuple(X.labels), X.keys()) == (
            self.entities,
            self.axes.keys(),
        ):
            return X
        return line_up(named_matrices(X, self.axes, every=True), self.axes)

    def encode(self, X: Views) -> ObservedViews:  # type: ignore[override]
        views = {name: Observed.of(X[name]) for name in self.axes}
        return ObservedViews(views, tuple(len(X.labels[entity]) for entity in self.entities))

    def encode_part(self, X: Views, whole: Views, rows: Rows) -> ObservedViews:  # type: ignore[override]
        views = {
            name: Observed.of(X[name], whole[name], rows if axes[0] == self.row_dim else None)
            for name, axes in self.axes.items()
        }
        return ObservedViews(views, (rows.height, *X.shape[1:]))

    def rows_of(self, X: Views, taken: slice) -> Views:  # type: ignore[override]
        entity = self.row_dim
        parts = {name: X[name][taken] for name, axes in self.axes.items() if axes[0] == entity}
        return Views(X.matrices | parts, X.labels | {entity: X.labels[entity][taken]})

    def footprint(self, X: Views) -> tuple[float, float]:  # type: ignore[override]
        return sum(ObservedEncoding().footprint(X[name])[0] for name in self.axes), sum(X.shape)
