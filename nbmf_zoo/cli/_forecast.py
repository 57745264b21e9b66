"""`nbmf-zoo forecast`: write the rows that a saved temporal fit expects next."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import cells_table, table_destination


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit, level = _inputs.saved_fit(arguments), arguments.interval
        if level is not None:
            # This raises an error if the level is out of range, or the fit has no intervals.
            fit._tails(level)
        found = fit.forecast(arguments.steps, *filter(None, [level]))
        write(cells_table(found, None if level is None else (found.lower, found.upper)))
