"""`nbmf-zoo select-rank`: compare numbers of components on the matrix in a file."""

from argparse import Namespace
from contextlib import nullcontext

import matplotlib.pyplot as plt

from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._destinations import results_folder
from nbmf_zoo.cli._outputs import write_table
from nbmf_zoo.selection import select_rank

_TABLE, _PICTURE = "ranks.csv", "ranks.png"


def run(arguments: Namespace) -> None:
    out, names = arguments.out, [_TABLE, _PICTURE]
    with results_folder(arguments, names, arguments.overwrite) if out else nullcontext() as draft:
        model, X, _ = _inputs.model(arguments, None, _inputs.matrix(arguments))
        given = _inputs.settings(arguments)
        choice = select_rank(model, X, arguments.ranks, arguments.criterion, **given)
        if draft:
            write_table(choice.table, draft(_TABLE))
            figure = choice.plot()
            figure.savefig(draft(_PICTURE), dpi=130)
            plt.close(figure)
    print(f"{choice}\n\nWrote {_TABLE}, {_PICTURE} to {out}" if out else choice)
