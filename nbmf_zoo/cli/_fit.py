"""`nbmf-zoo fit`: fit a model to a file, and write the fit, its tables, pictures and report."""

import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nbmf_zoo import plot
from nbmf_zoo.call import fit
from nbmf_zoo.cli import _inputs, _knowledge
from nbmf_zoo.cli._destinations import is_ours, require_no_input, results_folder
from nbmf_zoo.cli._outputs import describe, describe_checks, intervals, write_table
from nbmf_zoo.reporting.page import page_of
from nbmf_zoo.reporting.pictures import Pictures, active_scores
from nbmf_zoo.results import ConvergenceWarning, Fit
from nbmf_zoo.results.summary import listed_components
from nbmf_zoo.selection import findings

_FIT, _REPORT, _CHECKPOINT = "fit.nc", "report.html", "checkpoint.npz"
_TABLES = {
    "scores.csv": lambda result, shown: result.scores[:, shown].to_pandas(),
    "loadings.csv": lambda result, shown: result.loadings[shown].to_pandas(),
    "summary.csv": lambda result, _: result.summary(),
    "intervals.csv": intervals,
}
# The further table that each of these options brings.
_OF_TERMS = {
    "covariates": ("effects.csv", lambda result, _: result.effects.to_pandas()),
    "prevalence": ("prevalence.csv", lambda result, _: result.summary("prevalence")),
}
_PICTURES: dict[str, Callable] = {
    "scores.png": active_scores,
    "loadings.png": plot.loadings,
    "reconstruction.png": plot.reconstruction,
}


def run(arguments: Namespace) -> None:
    out, further = arguments.out, dict(_OF_TERMS.values())
    given = vars(arguments) | {"covariates": arguments.covariates or arguments.by_file}
    tables = _TABLES | dict(own for name, own in _OF_TERMS.items() if given[name])
    names, stale = [_FIT, _REPORT, *tables, *_PICTURES], further.keys() - tables
    checkpoint = arguments.checkpoint or out / _CHECKPOINT
    if checkpoint.resolve() in [(out / name).resolve() for name in (*names, *stale)]:
        raise ValueError(f"{checkpoint} is one of the results. Give --checkpoint another name.")
    # The verdict is printed with the results.
    warnings.simplefilter("ignore", ConvergenceWarning)
    # One note stands for Matplotlib's warning about each letter.
    warnings.filterwarnings("ignore", "Glyph")
    warnings.filterwarnings("always", "No installed font")
    # A run that was killed while it wrote its results has left its checkpoint beside them.
    overwrite = arguments.overwrite or (arguments.resume and checkpoint.exists())
    with (
        _keeping(checkpoint, arguments),
        results_folder(arguments, names, overwrite, stale) as draft,
    ):
        result, pictures = _fitted(arguments, checkpoint), Pictures()
        # Where it replaces nothing, the fit is kept even if its report cannot be made.
        is_first = not any((out / name).exists() for name in (*names, *stale))
        result.save(saved := out / _FIT if is_first else draft(_FIT))
        # The files come first, since the page silences the note about a missing font.
        for name, draw in _PICTURES.items():
            draft(name).write_bytes(pictures.png(draw, result))
        draft(_REPORT).write_text(page_of(result, pictures, not arguments.unchecked), "utf-8")
        for name, table in tables.items():
            write_table(
                table(result, listed_components(result.state, arguments.inactive)), draft(name)
            )
        # By now the fit holds its halves, which later commands need not fit again.
        if result.state.calibration:
            result.save(saved)
    checks = describe_checks(findings(result.state, not arguments.unchecked))
    print(f"{describe(result)}\n\n{checks}\n\nWrote {', '.join(names)} to {out}")


def _fitted(arguments: Namespace, checkpoint: Path) -> Fit:
    """Read the data, and return the fit that the arguments ask for, with the command in it."""
    X = _inputs.for_fit(arguments)
    extras = _knowledge.for_fit(arguments, X)
    model, X, reason = _inputs.model(arguments, arguments.rank, X)
    if arguments.rotate and model.symmetry != "rotation":
        raise ValueError(f"--rotate is for Gaussian factors, and not for {model.traits.title}.")
    keeping = {"checkpoint": checkpoint, "checkpoint_every": arguments.checkpoint_every}
    result = fit(model, X, mesh=arguments.split, **keeping, **extras, **_inputs.settings(arguments))
    result = result.rotated(arguments.rotate) if arguments.rotate else result
    command = shlex.join(["nbmf-zoo", *arguments.typed])
    result.state.history.update(reason=reason, command=command)
    return result


@contextmanager
def _keeping(checkpoint: Path, arguments: Namespace) -> Iterator[None]:
    """Return the context of a run that keeps this checkpoint, and deletes it once it has finished.

    An earlier run's checkpoint is used for `--resume`. For `--overwrite` it is set aside, and comes
    back if this run fails before it has one of its own. With neither, it raises a `ValueError`.
    """
    aside = checkpoint.parent / f".{checkpoint.name}.earlier"
    require_no_input(checkpoint, arguments)
    if not checkpoint.exists():
        if arguments.resume:
            print(f"note: There is no {checkpoint}, so the run starts afresh.", file=sys.stderr)
    elif not is_ours(checkpoint, ".npz"):
        raise ValueError(f"{checkpoint} is no checkpoint. Give --checkpoint another name.")
    elif not arguments.resume:
        if not arguments.overwrite:
            raise ValueError(f"{checkpoint} holds an unfinished run. Add --resume, or --overwrite.")
        checkpoint.replace(aside)
    try:
        yield
    except BaseException as error:
        if checkpoint.exists() and isinstance(error, KeyboardInterrupt | OSError):
            print("To go on from here, repeat the command with --resume.", file=sys.stderr)
        if aside.exists() and not checkpoint.exists():
            aside.replace(checkpoint)
        raise
    else:
        checkpoint.unlink(missing_ok=True)
    finally:
        aside.unlink(missing_ok=True)
