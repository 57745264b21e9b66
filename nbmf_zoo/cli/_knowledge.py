"""The known components, seeds and values by row that the arguments point to."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from nbmf_zoo.data import DataError, Matrix, Stream, listed, read, read_by_row
from nbmf_zoo.results import load


def for_fit(arguments: Namespace, X: Matrix | Stream) -> dict[str, Any]:
    """Return the keywords `known`, `new`, `seeds` and `covariates` of `fit`."""
    return {
        "known": arguments.known and _catalogue(arguments.known, X),
        "new": arguments.new,
        "seeds": arguments.seeds and dict(map(_seeds, arguments.seeds)),
        "covariates": covariates(arguments, X),
    }


def covariates(arguments: Namespace, X: Matrix | Stream) -> pd.DataFrame | None:
    """Return the table that `--covariates` names, with only the columns in `--terms` if given."""
    if arguments.covariates is None:
        return None
    table = by_row(arguments.covariates, X)
    return table[fields(table, arguments.terms)] if getattr(arguments, "terms", None) else table


def fields(table: pd.DataFrame, text: str) -> list[str]:
    """Return the names in a list with commas, or raise a `DataError` if the table lacks one."""
    if unknown := [name for name in text.split(",") if name not in table.columns]:
        raise DataError(f"The table has no column {listed(unknown)}. It has: {listed(table)}.")
    return text.split(",")


def by_row(path: Path, X: Matrix | Stream) -> pd.DataFrame:
    """Read a table with a header and a line for each row, whose cells may be categories.

    Its first column is taken for the rows' labels, unless the rows of `X` have none.
    """
    table = read_by_row(path, labelled=not X.positional[0])
    if X.positional[0]:
        return table
    # The labels of the matrix may be numbers or dates, which are compared here as text.
    own = dict(zip(X.rows.astype(str), X.rows, strict=True))
    return table.rename(index=lambda label: own.get(str(label), label))


def _catalogue(path: Path, X: Matrix | Stream) -> object:
    """Read known components from a saved fit or a table, which may have them as its columns."""
    if path.is_dir() or path.suffix == ".nc":
        return load(path / "fit.nc" if path.is_dir() else path)
    # The second reading gives the notes, once the table's orientation is known.
    with warnings.catch_warnings(action="ignore"):
        table = read(path)
    by_rows, by_columns = (X.columns.isin(labels).sum() for labels in (table.rows, table.columns))
    return read(path, transpose=bool(by_rows > by_columns))


def _seeds(text: str) -> tuple[str, list[str]]:
    name, _, columns = text.partition("=")
    if not (name and columns):
        raise ValueError(f"Cannot use --seeds {text}. Write NAME=COLUMN,COLUMN.")
    return name, columns.split(",")
