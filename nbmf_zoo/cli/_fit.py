"""`nbmf-zoo fit`: fit a model to a file, and write the fit, its tables, pictures and report."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from nbmf_zoo import plot
from nbmf_zoo.cli import _inputs, _knowledge
from nbmf_zoo.cli._outputs import describe, reserved, results_folder, write_table
from nbmf_zoo.fitting.call import fit
from nbmf_zoo.inference.base.stochastic import STREAMING
from nbmf_zoo.reporting.page import Pictures, page_of
from nbmf_zoo.results import ConvergenceWarning

_FIT, _REPORT, _CHECKPOINT = "fit.nc", "report.html", "checkpoint.npz"
_TABLES = {
    "scores.csv": lambda result: result.scores.to_pandas(),
    "loadings.csv": lambda result: result.loadings.to_pandas(),
    "summary.csv": lambda result: result.summary(),
}
_EFFECTS = {"effects.csv": lambda result: result.effects.to_pandas()}
_PICTURES: dict[str, Callable] = {
    "scores.png": plot.scores,
    "loadings.png": plot.loadings,
    "reconstruction.png": plot.reconstruction,
}


def run(arguments: Namespace) -> None:
    reader = _inputs.rows_in_blocks if arguments.method == STREAMING else _inputs.matrix
    X, out = reader(arguments), arguments.out
    model, extras = _inputs.model(arguments, arguments.rank, X), _knowledge.for_fit(arguments, X)
    if arguments.rotate and model.symmetry != "rotation":
        raise ValueError(f"--rotate is for Gaussian factors, and not for {model.traits.title}.")
    if arguments.known and arguments.rank:
        raise ValueError("With --known, give the number of further components as --new.")
    tables = _TABLES | (_EFFECTS if arguments.covariates else {})
    names = [_FIT, _REPORT, *tables, *_PICTURES]
    checkpoint = arguments.checkpoint or out / _CHECKPOINT
    # The verdict is printed with the results.
    warnings.simplefilter("ignore", ConvergenceWarning)
    # One note stands for Matplotlib's warning about each letter.
    warnings.filterwarnings("ignore", "Glyph")
    warnings.filterwarnings("always", "No installed font")
    # A run that was killed while it wrote its results has left its checkpoint beside them.
    with reserved(out, names, arguments.overwrite or (arguments.resume and checkpoint.exists())):
        _settle(checkpoint, arguments)
        keeping = {"checkpoint": checkpoint, "checkpoint_every": arguments.checkpoint_every}
        try:
            result = fit(
                model, X, mesh=arguments.split, **keeping, **extras, **_inputs.settings(arguments)
            )
        except KeyboardInterrupt:
            if checkpoint.exists():
                print("To go on from here, repeat the command with --resume.", file=sys.stderr)
            raise
        result = result.rotated(arguments.rotate) if arguments.rotate else result
        result.save(out / _FIT)
    with results_folder(out, [], overwrite=True) as folder:
        pictures = Pictures()
        # The files come first, since the page silences the note about a missing font.
        for name, draw in _PICTURES.items():
            (folder / name).write_bytes(pictures.png(draw, result))
        (folder / _REPORT).write_text(page_of(result, pictures), "utf-8")
        for name, table in tables.items():
            write_table(table(result), folder / name)
    checkpoint.unlink(missing_ok=True)
    print(f"{describe(result)}\n\nWrote {', '.join(names)} to {out}")


def _settle(checkpoint: Path, arguments: Namespace) -> None:
    """Deal with any checkpoint of an earlier run before this one begins.

    It is kept for `--resume` and deleted for `--overwrite`. With neither, it raises a `ValueError`.
    """
    if arguments.resume:
        if not checkpoint.exists():
            print(f"note: There is no {checkpoint}, so the run starts afresh.", file=sys.stderr)
    elif checkpoint.exists():
        if not arguments.overwrite:
            raise ValueError(f"{checkpoint} holds an unfinished run. Add --resume, or --overwrite.")
        checkpoint.unlink()
