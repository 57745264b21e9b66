"""The commands that make one table from a saved fit, such as `predict` and `compare`."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from nbmf_zoo import selection
from nbmf_zoo.cli import _inputs, _knowledge
from nbmf_zoo.cli._destinations import result_file
from nbmf_zoo.cli._outputs import as_csv, write_table
from nbmf_zoo.data import CELL_FACTS, DataError, listed, read
from nbmf_zoo.models import CHAINS
from nbmf_zoo.results import CollectiveFit, Fit, load
from nbmf_zoo.results.summary import listed_components


def run(arguments: Namespace) -> None:
    """Write the command's table to the file `--out`, or else to standard output."""
    if arguments.out is None:
        print(as_csv(_table(arguments)), end="")
        return
    with result_file(arguments, arguments.out) as draft:
        write_table(_table(arguments), draft(arguments.out.name))
    print(f"Wrote {arguments.out}", file=sys.stderr)


def _table(arguments: Namespace) -> pd.DataFrame:
    if isinstance(fit := load(_knowledge.fit_file(arguments.fit)), CollectiveFit):
        raise ValueError("This fit has several matrices. Use it from Python, with nbmf_zoo.load.")
    return _TABLES[arguments.command](fit, arguments)


def _transform(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    X = _inputs.rows_in_blocks(arguments)
    scores = fit.transform(X, **_knowledge.terms(arguments, X))
    return scores[:, listed_components(fit.state, arguments.inactive)].to_pandas()


def _predict(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    rows, new = _rows(fit, arguments)
    columns = _named(fit.data.columns, arguments.column, "column")
    if arguments.interval is None:
        return fit.predict(rows, columns, **new).to_pandas()
    return _by_cell(fit.predict(rows, columns), *fit.interval(arguments.interval, rows, columns))


def _recommend(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    rows, new = _rows(fit, arguments)
    return fit.recommend(rows, arguments.n, exclude=arguments.exclude, **new).set_index("row")


def _compare(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    by = None if arguments.by is None else [arguments.by]
    if (table := _knowledge.by_row(arguments.groups, fit.data, by)).shape[1] != 1:
        raise DataError(f"Name the column of groups with --by. There are: {listed(table)}.")
    texts = {str(group): group for group in table.iloc[:, 0].unique()}
    reference = texts.get(arguments.reference, arguments.reference)
    return fit.compare(table.iloc[:, 0], reference=reference, proportions=arguments.proportions)


def _forecast(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    found = fit.forecast(arguments.steps, level=arguments.interval)
    if arguments.interval is None:
        return found.to_pandas()
    return _by_cell(found, found.lower, found.upper)


def _backtest(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    asked = {"steps": arguments.steps, "origins": arguments.origins, "method": fit.method}
    return selection.backtest(fit.model, fit.data, **asked)


def _compare_chains(fit: Fit, arguments: Namespace) -> pd.DataFrame:
    return selection.compare_chains(fit.model, fit.data, arguments.among or CHAINS)


def _rows(fit: Fit, arguments: Namespace) -> tuple[np.ndarray | None, dict[str, Any]]:
    """Return the rows that `--row` names, and the keywords that pass on any from `--given`."""
    if arguments.given is None:
        return _named(fit.data.rows, arguments.row, "row"), {}
    X = read(arguments.given, **{name: getattr(arguments, name) for name in CELL_FACTS})
    new = {"given": X, **_knowledge.terms(arguments, X)}
    return _named(X.rows, arguments.row, "row"), new


def _named(labels: pd.Index, wanted: list[str], axis: str) -> np.ndarray | None:
    """Return a mask of the `wanted` labels, or `None`, which stands for all, if none is named.

    The labels are compared as text, since that is what arguments are.
    """
    texts = labels.astype(str)
    if unknown := [text for text in wanted if text not in texts]:
        raise DataError(f"The fit has no {axis} {listed(unknown)}.")
    return np.asarray(texts.isin(wanted)) if wanted else None


def _by_cell(means: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray) -> pd.DataFrame:
    """Return a table with a line for each cell: its row, column, mean and two bounds."""
    rows, columns = (pd.Index(means[dim].to_numpy(), name=dim) for dim in means.dims)
    values = {"mean": np.ravel(means), "lower": np.ravel(lower), "upper": np.ravel(upper)}
    return pd.DataFrame({"column": np.tile(columns, len(rows))} | values, rows.repeat(len(columns)))


_TABLES = {
    f.__name__[1:].replace("_", "-"): f
    for f in (_transform, _predict, _recommend, _compare, _forecast, _backtest, _compare_chains)
}
