"""`nbmf-zoo forecast`."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import cells_table, table_destination


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit, level = _inputs.saved_fit(arguments), arguments.interval
        if level is not None:
            fit._tails(level)
        found = fit.forecast(arguments.steps, level or 0.9)
        write(cells_table(found, None if level is None else (found.lower, found.upper)))
