"""`nbmf-zoo predict`: write a saved fit's means of some or all cells."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import cells_table, table_destination


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit, new = _inputs.saved_fit(arguments), _inputs.new_rows(arguments)
        at = (
            _inputs.named(new.get("given", fit.data).rows, arguments.row, "row"),
            _inputs.named(fit.data.columns, arguments.column, "column"),
        )
        bounds = (
            None if arguments.interval is None else fit.interval(arguments.interval, *at).to_numpy()
        )
        write(cells_table(fit.predict(*at, **new), bounds))
