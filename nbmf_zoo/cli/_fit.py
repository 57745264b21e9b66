"""`nbmf-zoo fit`."""

import warnings
from argparse import Namespace
from collections.abc import Callable

import matplotlib.pyplot as plt

from nbmf_zoo import plot
from nbmf_zoo._fit import fit
from nbmf_zoo.cli import _inputs
from nbmf_zoo.cli._outputs import describe, results_folder, write_table
from nbmf_zoo.results import ConvergenceWarning

_TABLES = {
    "scores.csv": lambda result: result.scores.to_pandas(),
    "loadings.csv": lambda result: result.loadings.to_pandas(),
    "summary.csv": lambda result: result.summary(),
}
_PICTURES: dict[str, Callable] = {
    "scores.png": plot.scores,
    "loadings.png": plot.loadings,
    "reconstruction.png": plot.reconstruction,
}


def run(arguments: Namespace) -> None:
    model, X = _inputs.model(arguments, arguments.rank), _inputs.matrix(arguments)
    names = [*_TABLES, *_PICTURES]
    # The verdict is printed with the results.
    warnings.simplefilter("ignore", ConvergenceWarning)
    with results_folder(arguments.out, names, arguments.overwrite) as folder:
        result = fit(model, X, **_inputs.settings(arguments))
        for name, table in _TABLES.items():
            write_table(table(result), folder / name)
        for name, draw in _PICTURES.items():
            figure = draw(result)
            figure.savefig(folder / name, dpi=130)
            plt.close(figure)
    print(f"{describe(result)}\n\nWrote {', '.join(names)} to {arguments.out}")
