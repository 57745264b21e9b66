"""`nbmf-zoo predict`: write a saved fit's means of some or all cells."""

from argparse import Namespace

import numpy as np
import pandas as pd

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import cells_table, table_destination
from nbmf_zoo.data import DataError


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit = _inputs.saved_fit(arguments)
        at = (
            _named(fit.data.rows, arguments.row, "row"),
            _named(fit.data.columns, arguments.column, "column"),
        )
        bounds = (
            None if arguments.interval is None else fit.interval(arguments.interval, *at).to_numpy()
        )
        write(cells_table(fit.predict(*at), bounds))


def _named(labels: pd.Index, wanted: list[str], axis: str) -> np.ndarray | None:
    """Return a mask of the `wanted` labels, or `None`, which stands for all, if none is named.

    The labels are compared as text, since that is what arguments are. Raises `DataError` for one
    that the fit does not have.
    """
    texts = labels.astype(str)
    for text in wanted:
        if text not in texts:
            raise DataError(f"The fit has no {axis} {text!r}.")
    return np.asarray(texts.isin(wanted)) if wanted else None
