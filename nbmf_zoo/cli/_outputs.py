"""Writing results into a folder."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd

from nbmf_zoo.cli._main import in_flags
from nbmf_zoo.results import Fit

_ROWS_PRINTED = 12

matplotlib.use("agg")


@contextmanager
def results_folder(folder: Path, names: Iterable[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written.

    It is checked and made before the work, so that a long fit never ends with nowhere to go.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    if not overwrite and (present := [name for name in names if (folder / name).exists()]):
        raise ValueError(
            f"{folder} already holds {', '.join(present)}. Change --out, or add --overwrite."
        )
    made = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            yield Path(scratch)
            for path in Path(scratch).iterdir():
                os.replace(path, folder / path.name)
    finally:
        if made and not any(folder.iterdir()):
            folder.rmdir()


def write_table(table: pd.DataFrame, path: Path) -> None:
    """As CSV in which a spreadsheet runs no label as a formula."""
    table.map(_inert).rename(index=_inert, columns=_inert).to_csv(path, float_format="%.7g")


def describe(fit: Fit) -> str:
    summary = fit.summary()
    shown = summary.drop(columns=["share_5%", "share_95%"], errors="ignore").head(_ROWS_PRINTED)
    table = shown.to_string(float_format=lambda value: f"{value:.3g}", max_colwidth=50)
    more = len(summary) - len(shown)
    return f"{in_flags(repr(fit))}\n\n{table}" + (f"\n... and {more} more" if more else "")


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
