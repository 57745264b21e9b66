"""Turning a table of values by row into the numeric terms of a regression."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from nbmf_zoo.core.fields import Arrays, nested
from nbmf_zoo.data import DataError, Matrix, listed, match, quoted

# More terms than this are more likely to come from an identifier than from a batch.
_MOST_TERMS = 200
# The prior deviation of what a term does to many columns at once, for each deviation of the term.
# It is wide: as the trend of a standard score, n rows shrink it by 1 / (1 + 9 n).
TREND_SPREAD = 3.0

# A covariate's name, and its categories in order, or `None` if it is a number.
Variable = tuple[Hashable, tuple[Hashable, ...] | None]


@dataclass(frozen=True, eq=False)
class Terms(Arrays):
    """How a model's covariates become terms, which is fixed once so that new rows get the same.

    A number is one term. A category has a term for each level but the first, which is 1 in the rows
    of that level. Every term is centred, so that the biases keep their meaning.

    Attributes:
        variables: The covariates.
        centres: The mean of each term.
        deviations: Its standard deviation, by which the prior of its effects is scaled.
    """

    variables: tuple[Variable, ...] = ()
    centres: Any = nested()
    deviations: Any = nested()

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        """Return the terms of a table. Raises `DataError` for a covariate that is of no use."""
        if not len(frame.columns) or frame.columns.has_duplicates:
            raise DataError("A table of terms needs a column, and no two of the same name.")
        variables = tuple((name, _levels(values)) for name, values in frame.items())
        for name, levels in variables:
            if frame[name].nunique() < 2:
                raise DataError(f"The covariate {quoted(name)} never varies, so leave it out.")
            if levels and (len(levels) > _MOST_TERMS or 2 < len(levels) == len(frame)):
                raise DataError(
                    f"The covariate {quoted(name)} has {len(levels):,} categories in "
                    f"{len(frame):,} rows. If it holds the rows' labels, make it the index."
                )
        values = np.ma.masked_invalid(_uncentred(variables, frame))
        return cls(variables, values.mean(axis=0).data, values.std(axis=0).data)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each term, such as `"age"` or `"batch[b]"`."""
        return tuple(
            term
            for name, levels in self.variables
            for term in ([f"{name}[{level}]" for level in levels[1:]] if levels else [str(name)])
        )

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the centred terms of each row, or raise a `DataError` that names a bad value."""
        for name, levels in self.variables:
            if name not in frame.columns:
                raise DataError(f"The covariates lack {quoted(name)}, which the fit has.")
            given = frame[name]
            known = given.isin(levels) if levels else np.isfinite(_numbers(given))
            if not known.all():
                row = int(np.argmin(known))
                wanted = f"one of {listed(levels)}" if levels else "a finite number"
                raise DataError(
                    f"The covariate {quoted(name)} is {quoted(given.iloc[row])} in row "
                    f"{quoted(frame.index[row])}, and must be {wanted}. Mend it, or drop the row."
                )
        return _uncentred(self.variables, frame) - self.centres


def _levels(values: pd.Series) -> tuple[Hashable, ...] | None:
    """Return the categories that occur, in their own order or sorted, or `None` for numbers."""
    if values.dtype.kind in "iuf":
        return None
    if values.dtype.kind in "mM":
        raise DataError(
            f"The covariate {quoted(values.name)} holds times. Convert it to numbers, such as days "
            "since the first, or to categories."
        )
    return tuple(values.astype("category").cat.remove_unused_categories().cat.categories.tolist())


def _numbers(values: pd.Series) -> np.ndarray:
    return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)


def _uncentred(variables: tuple[Variable, ...], frame: pd.DataFrame) -> np.ndarray:
    columns = [
        [frame[name].isin([level]) for level in levels[1:]] if levels else [_numbers(frame[name])]
        for name, levels in variables
    ]
    return np.column_stack([term for terms in columns for term in terms]).astype(float)


@dataclass(frozen=True, eq=False)
class Prevalence(Terms):
    """The terms on which the prior of the scores depends.

    A prior is declared without the data, so the model holds their values too.

    Attributes:
        of_rows: The terms of each row of the data in hand.
    """

    of_rows: Any = nested()

    def up_to(self, rows: int) -> Array:
        """Return the terms of this many rows. Any beyond the data's are padding, and average."""
        return jnp.pad(self.of_rows[:rows], [(0, max(rows - len(self.of_rows), 0)), (0, 0)])


# For each argument of `fit` that gives the rows terms: the model's field that keeps them, and what
# messages call its table.
BY_ROW = {
    "covariates": ("terms", "table of covariates"),
    "prevalence": ("prevalence", "table of prevalence"),
}


def with_terms(X: Matrix, name: str, terms: Terms, table: pd.DataFrame) -> Matrix:
    """Return the data with its `covariates` or `prevalence`, found in the table by row."""
    rows = match(table.index, X, "row", subset=True, owner=BY_ROW[name][1])
    return replace(X, **{name: terms.values(table.iloc[rows])})  # type: ignore[arg-type]
