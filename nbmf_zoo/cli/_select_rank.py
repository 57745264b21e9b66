"""`nbmf-zoo select-rank`: compare numbers of components on the matrix in a file."""

from argparse import Namespace
from contextlib import nullcontext

import matplotlib.pyplot as plt

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import results_folder, write_table
from nbmf_zoo.selection import select_rank

_TABLE, _PICTURE = "ranks.csv", "ranks.png"


def run(arguments: Namespace) -> None:
    X, out = _inputs.matrix(arguments), arguments.out
    model, _ = _inputs.model(arguments, None, X)
    settings = _inputs.settings(arguments)
    given = {name: value for name, value in settings.items() if value not in (None, "auto")}
    destination = (
        results_folder(out, [_TABLE, _PICTURE], arguments.overwrite) if out else nullcontext()
    )
    with destination as folder:
        choice = select_rank(
            model, X, arguments.ranks, arguments.criterion, folds=arguments.folds, **given
        )
        if folder:
            write_table(choice.table, folder / _TABLE)
            figure = choice.plot()
            figure.savefig(folder / _PICTURE, dpi=130)
            plt.close(figure)
    print(f"{choice}\n\nWrote {_TABLE}, {_PICTURE} to {out}" if out else choice)
