"""`nbmf-zoo transform`: write the scores of a file's rows under a saved fit."""

from argparse import Namespace

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import table_destination


def run(arguments: Namespace) -> None:
    with table_destination(arguments) as write:
        write(_inputs.saved_fit(arguments).transform(_inputs.rows_in_blocks(arguments)).to_pandas())
