"""`nbmf-zoo recommend`: write the best columns that some rows of a saved fit do not yet have."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import table_destination


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        fit = _inputs.saved_fit(arguments)
        new = _inputs.new_rows(arguments)
        rows = _inputs.named(new.get("given", fit.data).rows, arguments.row, "row")
        write(fit.recommend(rows, arguments.n, exclude=arguments.exclude, **new).set_index("row"))
