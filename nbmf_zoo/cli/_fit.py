"""`nbmf-zoo fit`: fit a model to a file, and write the fit, its tables, pictures and report."""

import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from nbmf_zoo import plot
from nbmf_zoo.cli import _inputs, _knowledge
from nbmf_zoo.cli._outputs import describe, describe_checks, reserved, results_folder, write_table
from nbmf_zoo.fitting.call import fit
from nbmf_zoo.inference.base.stochastic import STREAMING
from nbmf_zoo.reporting.page import page_of
from nbmf_zoo.reporting.pictures import Pictures, active_scores
from nbmf_zoo.results import ConvergenceWarning
from nbmf_zoo.selection import findings

_FIT, _REPORT, _CHECKPOINT = "fit.nc", "report.html", "checkpoint.npz"
_TABLES = {
    "scores.csv": lambda result, shown: result.scores[:, shown].to_pandas(),
    "loadings.csv": lambda result, shown: result.loadings[shown].to_pandas(),
    "summary.csv": lambda result, _: result.summary(),
}
_EFFECTS = {"effects.csv": lambda result, _: result.effects.to_pandas()}
_PICTURES: dict[str, Callable] = {
    "scores.png": active_scores,
    "loadings.png": plot.loadings,
    "reconstruction.png": plot.reconstruction,
}


def run(arguments: Namespace) -> None:
    reader = _inputs.rows_in_blocks if arguments.method == STREAMING else _inputs.matrix
    X, out = reader(arguments), arguments.out
    model, reason = _inputs.model(arguments, arguments.rank, X)
    extras = _knowledge.for_fit(arguments, X)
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
        command = shlex.join(["nbmf-zoo", *arguments.typed])
        result._history = {**result._history, "reason": reason, "command": command}
        result.save(out / _FIT)
    with results_folder(out, [], overwrite=True) as folder:
        pictures = Pictures()
        # The files come first, since the page silences the note about a missing font.
        for name, draw in _PICTURES.items():
            (folder / name).write_bytes(pictures.png(draw, result))
        (folder / _REPORT).write_text(page_of(result, pictures, not arguments.unchecked), "utf-8")
        for name, table in tables.items():
            write_table(table(result, result._written(arguments.inactive)), folder / name)
    checkpoint.unlink(missing_ok=True)
    checks = describe_checks(findings(result, not arguments.unchecked))
    print(f"{describe(result)}\n\n{checks}\n\nWrote {', '.join(names)} to {out}")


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
