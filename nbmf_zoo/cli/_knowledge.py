"""The known components, seeds and values by row that the arguments point to."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from nbmf_zoo.data import DataError, Matrix, Stream, listed, match, read, read_by_row
from nbmf_zoo.results import load


def for_fit(arguments: Namespace, X: Matrix | Stream) -> dict[str, Any]:
    """Return the keywords `known`, `new`, `seeds`, `covariates` and `prevalence` of `fit`."""
    tables: dict[str, Any] = terms(arguments, X)
    if arguments.by_file and isinstance(X, Stream):
        given = tables["covariates"]
        if given is not None:
            given = given.iloc[match(given.index, X.rows, "row", subset=True, owner="covariates")]
        tables["covariates"] = X.files if given is None else given.assign(file=X.files.array)  # type: ignore[union-attr]
    return {
        "known": arguments.known and _catalogue(arguments.known, X),
        "new": arguments.new,
        "seeds": arguments.seeds and _seeds(arguments.seeds),
        **tables,
    }


def terms(arguments: Namespace, X: Matrix | Stream) -> dict[str, pd.DataFrame | None]:
    """Return the tables that `--covariates` and `--prevalence` name, with the columns chosen."""
    chosen = {"covariates": "terms", "prevalence": "prevalence_terms"}
    return {
        name: (path := getattr(arguments, name)) and by_row(path, X, vars(arguments).get(option))
        for name, option in chosen.items()
    }


def by_row(path: Path, X: Matrix | Stream, columns: list[str] | None) -> pd.DataFrame:
    """Read a table with a header and a line for each row, whose cells may be categories.

    Its first column is taken for the rows' labels, unless the rows of `X` have none. If
    `columns` are named, only those are returned.
    """
    table = read_by_row(path, labelled=not X.positional[0])
    if unknown := [name for name in columns or () if name not in table.columns]:
        raise DataError(f"The table has no column {listed(unknown)}. It has: {listed(table)}.")
    table = table if columns is None else table[columns]
    if X.positional[0]:
        return table
    # The labels of the matrix may be numbers or dates, which are compared here as text.
    own = dict(zip(X.rows.astype(str), X.rows, strict=True))
    return table.rename(index=lambda label: own.get(str(label), label))


def fit_file(path: Path) -> Path:
    """Return the file of a saved fit, which the command lets a user name by its folder."""
    return path / "fit.nc" if path.is_dir() else path


def _catalogue(path: Path, X: Matrix | Stream) -> object:
    """Read known components from a saved fit or a table, which may have them as its columns."""
    if path.is_dir() or path.suffix == ".nc":
        return load(fit_file(path))
    # The second reading gives the notes, once the table's orientation is known.
    with warnings.catch_warnings(action="ignore"):
        table = read(path)
    by_rows, by_columns = (X.columns.isin(labels).sum() for labels in (table.rows, table.columns))
    return read(path, transpose=bool(by_rows > by_columns))


def _seeds(texts: list[str]) -> dict[str, list[str]]:
    """Return each component's columns. Those of a name that is given twice are joined."""
    seeds: dict[str, list[str]] = {}
    for text in texts:
        name, _, columns = text.partition("=")
        if not (name and columns):
            raise ValueError(f"Cannot use --seeds {text}. Write NAME=COLUMN,COLUMN.")
        seeds.setdefault(name, []).extend(columns.split(","))
    return seeds
