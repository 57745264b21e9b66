"""Arguments, messages and exit codes. Nothing heavy is imported before the arguments are known."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from nbmf_zoo import __version__

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            import_module(f"{__package__}._{arguments.command.replace('-', '_')}").run(arguments)
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return _INTERRUPTED
        except (ValueError, OSError, FloatingPointError, MemoryError) as error:
            print(f"error: {_message(error)}", file=sys.stderr)
            return 1
    return 0


def _message(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return in_flags(str(error))


def in_flags(text: str) -> str:
    """The library's advice, with its keywords spelled as this command's options."""
    text = re.sub(r"\b(header|row_labels)=True", r"--\1", text)
    text = re.sub(r"\b(header|row_labels)=False", r"--no-\1", text)
    text = text.replace("decimal=", "--decimal ").replace("in missing", "with --missing")
    text = text.replace("summary()", "summary.csv").replace("Raise max_iter", "Raise --max-iter")
    return text.replace("-row_labels", "-row-labels")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"note: {in_flags(str(message))}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("nbmf-zoo", description="Bayesian matrix factorization.")
    parser.add_argument("--version", action="version", version=f"nbmf-zoo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="factorize binarised handwritten digits, offline")
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="the folder for the picture (%(default)s)",
    )

    fit = commands.add_parser("fit", help="factorize the matrix in a CSV or TSV file")
    fit.add_argument("--out", type=Path, required=True, metavar="DIR", help="the results' folder")
    fit.add_argument("--overwrite", action="store_true", help="replace results that are there")
    model = _add_model(fit)
    model.add_argument("--rank", type=int, metavar="K", help="the number of components, at most")
    _add_run(fit)
    _add_file(fit)

    select = commands.add_parser("select-rank", help="compare numbers of components")
    select.add_argument("--out", type=Path, metavar="DIR", help="a folder for a table and a plot")
    select.add_argument("--overwrite", action="store_true", help="replace results that are there")
    choice = _add_model(select)
    choice.add_argument(
        "--ranks", type=_ranks, default="1-7", help="such as 1-7 (the default) or 2,5,10"
    )
    choice.add_argument("--criterion", choices=("heldout", "evidence"), default="heldout")
    choice.add_argument("--folds", type=int, default=5, metavar="N", help="of held-out data (5)")
    _add_run(select)
    _add_file(select)
    return parser


def _ranks(text: str) -> list[int]:
    if not re.fullmatch(r"\d+(-\d+)?(,\d+(-\d+)?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1-7 or 2,5,10")
    spans = [list(map(int, part.split("-"))) for part in text.split(",")]
    return [rank for span in spans for rank in range(span[0], span[-1] + 1)]


def _add_model(command: argparse.ArgumentParser) -> Any:
    model = command.add_argument_group("model")
    model.add_argument("--model", required=True, metavar="NAME", help="such as beta-dir")
    model.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix a hyperparameter, as in alpha=1; those left out are learned",
    )
    return model


def _add_run(command: argparse.ArgumentParser) -> None:
    run = command.add_argument_group("inference")
    run.add_argument("--method", help="by default, the model's exact sampler")
    run.add_argument("--chains", type=int, metavar="N", help="a sampler's chains")
    run.add_argument("--warmup", type=int, metavar="N", help="sweeps discarded per chain")
    run.add_argument("--draws", type=int, metavar="N", help="draws kept per chain")
    run.add_argument("--thin", type=int, metavar="N", help="sweeps per kept draw")
    run.add_argument("--max-iter", type=int, metavar="N", help="an optimiser's limit")
    run.add_argument("--tol", type=float, help="an optimiser's relative tolerance")
    run.add_argument("--seed", type=int, default=0, metavar="N", help="the random seed (0)")
    run.add_argument("--backend", choices=("auto", "jax", "numba"), default="auto")
    run.add_argument("--quiet", action="store_true", help="show no progress bar")


def _add_file(command: argparse.ArgumentParser) -> None:
    either = argparse.BooleanOptionalAction
    command.add_argument("file", type=Path, metavar="FILE", help="a matrix with samples in rows")
    file = command.add_argument_group("reading the file", "These are detected unless given.")
    file.add_argument("--transpose", action="store_true", help="the samples are the columns")
    file.add_argument("--delimiter", metavar="CHARACTER", help=r"between cells; \t for a tab")
    file.add_argument("--encoding", help="such as cp1251")
    file.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    file.add_argument("--header", action=either, help="the first row holds column labels")
    file.add_argument("--row-labels", action=either, help="the first column holds row labels")
    file.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="one more marker of a missing cell",
    )
