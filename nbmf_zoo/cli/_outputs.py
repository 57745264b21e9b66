"""Writing results into a folder."""

import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd

from nbmf_zoo.cli._main import in_flags
from nbmf_zoo.results import Fit

_ROWS_PRINTED = 12

matplotlib.use("agg")


@contextmanager
def reserved(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[None]:
    """Check and make the folder before the work, so that a long fit has somewhere to go."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    if not overwrite and (present := [name for name in names if (folder / name).exists()]):
        raise ValueError(
            f"{folder} already holds {', '.join(present)}. Change --out, or add --overwrite."
        )
    made = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        if made and not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def results_folder(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written."""
    with (
        reserved(folder, names, overwrite),
        tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch,
    ):
        yield Path(scratch)
        for path in Path(scratch).iterdir():
            os.replace(path, folder / path.name)


@contextmanager
def table_destination(arguments: Namespace) -> Iterator[Callable[[pd.DataFrame], None]]:
    """The function that writes to the file `--out`, or else to standard output."""
    if (out := arguments.out) is None:
        yield lambda table: print(_as_csv(table), end="")
        return
    with results_folder(out.parent, [out.name], arguments.overwrite) as folder:
        yield lambda table: write_table(table, folder / out.name)
    print(f"Wrote {out}", file=sys.stderr)


def cells_table(means: Any, bounds: Any) -> pd.DataFrame:
    """A matrix; with bounds, a line for each cell."""
    if bounds is None:
        return means.to_pandas()
    rows, columns = (pd.Index(means[dim].to_numpy(), name=dim) for dim in means.dims)
    values = {"mean": means, "lower": bounds[0], "upper": bounds[1]}
    table = {"column": np.tile(columns, len(rows))} | {n: np.ravel(v) for n, v in values.items()}
    return pd.DataFrame(table, rows.repeat(len(columns)))


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Without a byte-order mark, Excel would garble every letter beyond ASCII."""
    text = _as_csv(table)
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")


def _as_csv(table: pd.DataFrame) -> str:
    """A spreadsheet runs none of its labels as a formula."""
    inert = table.map(_inert) if (table.dtypes.map(lambda d: d.kind) == "O").any() else table
    return inert.rename(index=_inert, columns=_inert).to_csv(
        float_format="%.7g", lineterminator="\n"
    )


def describe(fit: Fit) -> str:
    summary = fit.summary()
    shown = summary.drop(columns=["share_5%", "share_95%"], errors="ignore").head(_ROWS_PRINTED)
    table = shown.to_string(float_format=lambda value: f"{value:.3g}", max_colwidth=50)
    more = len(summary) - len(shown)
    return f"{in_flags(repr(fit))}\n\n{table}" + (f"\n... and {more} more" if more else "")


def _inert(value: Any) -> Any:
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else value
    )
