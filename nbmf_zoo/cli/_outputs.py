"""Writing results as tables and as text."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nbmf_zoo.cli._destinations import result_file
from nbmf_zoo.cli._main import in_flags
from nbmf_zoo.results import Finding, Fit, overall

if TYPE_CHECKING:
    import xarray as xr

_ROWS_PRINTED = 12


@contextmanager
def table_destination(arguments: Namespace) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that writes a table to the file `--out`, or else to standard output."""
    if (out := arguments.out) is None:
        yield lambda table: print(_as_csv(table), end="")
        return
    with result_file(arguments, out) as draft:
        yield lambda table: write_table(table, draft())
    print(f"Wrote {out}", file=sys.stderr)


def cells_table(
    means: "xr.DataArray", bounds: "np.ndarray | tuple[xr.DataArray, xr.DataArray] | None"
) -> pd.DataFrame:
    """Return the means as a rows × columns table, or with `bounds` as a line for each cell.

    `bounds` holds the matrix of lower bounds and then that of upper bounds.
    """
    if bounds is None:
        return means.to_pandas()
    rows, columns = (pd.Index(means[dim].to_numpy(), name=dim) for dim in means.dims)
    values = {"mean": means, "lower": bounds[0], "upper": bounds[1]}
    table = {"column": np.tile(columns, len(rows))} | {n: np.ravel(v) for n, v in values.items()}
    return pd.DataFrame(table, rows.repeat(len(columns)))


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as a CSV file in UTF-8.

    Text beyond ASCII gets a byte-order mark, without which Excel would garble it.
    """
    text = _as_csv(table)
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")


def _as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV text in which a spreadsheet will run no label or cell as a formula."""
    inert = table.map(_inert) if (table.dtypes.map(lambda d: d.kind) == "O").any() else table
    return inert.rename(index=_inert, columns=_inert).to_csv(
        float_format="%.7g", lineterminator="\n"
    )


def describe(fit: Fit) -> str:
    """Return the text that is printed after a fit: its description and its first components."""
    summary = fit.summary()
    shown = summary.drop(columns=["share_5%", "share_95%"], errors="ignore").head(_ROWS_PRINTED)
    table = shown.to_string(float_format=lambda value: f"{value:.3g}", max_colwidth=50)
    more = len(summary) - len(shown)
    return f"{in_flags(repr(fit))}\n\n{table}" + (f"\n... and {more} more" if more else "")


def describe_checks(findings: list[Finding]) -> str:
    """Return the verdict on a fit's checks, and the findings that `describe` has not yet given."""
    lines = [f"{check}: {outcome}. {text}" for check, outcome, text in findings[2:]]
    return in_flags("\n".join([*lines, overall(findings)[1]]))


def _inert(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else value
    )
