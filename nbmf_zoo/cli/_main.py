"""The command's entry point, which turns errors and warnings into messages and exit codes.

Nothing heavy is imported before the arguments are known, so that `--help` is quick.
"""

import atexit
import gc
import io
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module

from nbmf_zoo.cli._arguments import parse, require_effect
from nbmf_zoo.core.imports import import_quickly

_INTERRUPTED = 130
# Phrases in the library's messages, and what a user of the command should read in their place.
_ADVICE = {
    "-row_labels": "-row-labels",
    "in missing": "with --missing",
    "summary()": "summary.csv",
    "Raise max_iter": "Raise --max-iter",
    "give max_iter or tol": "give --max-iter or --tol",
    "effort='thorough'": "--effort thorough",
    "raise effort, or warmup and thin": "raise --effort, or --warmup and --thin",
    "mesh='rows'": "--split rows",
    "mesh='chains'": "--split chains",
    "transpose it": "add --transpose",
    "with new=1": "with --new 1",
    "GaussianFactor(standardize=True)": "--model gaussian-factor --standardize true",
    "The model's standardize=False": "--standardize false",
    "rows' as covariates": "rows' with --covariates",
    "Use TemporalNMF": "Fit with --model temporal-nmf",
    "use nbmf_zoo.load": "give it to transform, predict, forecast or report",
    "To read a matrix, use nbmf_zoo.read.": "Give the fit.nc that `fit` wrote.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `nbmf-zoo` command, and return its exit code.

    An error is printed as one line. Set the environment variable `NBMF_ZOO_DEBUG=1` to have it
    raised instead.

    Args:
        argv: The words after the command's name. By default they are taken from `sys.argv`.

    Returns:
        0 on success, 1 after an error, and 130 after Ctrl-C.

    Raises:
        SystemExit: With the code 2 if the arguments cannot be parsed, and with 0 after `--help` or
            `--version`.

    Examples:
        >>> from nbmf_zoo.cli import main
        >>> try:
        ...     main(["--version"])
        ... except SystemExit as stopped:
        ...     print("exit code", stopped.code)  # doctest: +ELLIPSIS
        nbmf-zoo ...
        exit code 0
    """
    arguments = parse(argv)
    if argv is None:
        # The process is the command's own, and need not spend a second on collecting as it ends.
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "replace":
        # A label that the terminal cannot show must not end the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, set())
        try:
            _run(arguments)
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return _INTERRUPTED
        except BrokenPipeError:
            # The reader has had enough, as `head` does. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except Exception as error:
            if os.environ.get("NBMF_ZOO_DEBUG"):
                raise
            print(f"error: {_message(error)}", file=sys.stderr)
            return 1
    return 0


def _run(arguments: Namespace) -> None:
    """Import the subcommand's module, such as `_select_rank`, and call its `run` on the device."""
    require_effect(arguments)
    command = import_quickly(f"{__package__}._{arguments.command.replace('-', '_')}")
    if matplotlib := sys.modules.get("matplotlib"):
        matplotlib.use("agg")
    device = getattr(arguments, "device", None)
    with import_module(f"{__package__}._device").on_device(device) if device else nullcontext():
        command.run(arguments)
    sys.stdout.flush()


def _message(error: BaseException) -> str:
    """Return one line that describes an error. An unexpected one also says how to debug it."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    text = in_flags(" ".join(str(error).split()))
    if isinstance(error, ValueError | OSError | ImportError | FloatingPointError):
        return text
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in text:
        return "The memory ran out. Try a lower rank, fewer draws, or a part of the data."
    return f"{type(error).__name__}: {text} Set NBMF_ZOO_DEBUG=1 to see where it arose."


def in_flags(text: str) -> str:
    """Return a message from the library with its keywords spelled as this command's options."""
    text = text.replace(
        "the names of the row, column and value fields", "--fields ROW,COLUMN,VALUE"
    )
    text = text.replace("long=(0, 1, 2)", "--fields 0,1,2")
    text = re.sub(r"\bdrop=\[(.*?)\](?=[ .])", lambda m: f"--drop {m[1] or repr('')}", text)
    text = re.sub(r"\b(header|row_labels|long)=True", r"--\1", text)
    text = re.sub(r"\b(header|row_labels|long)=False", r"--no-\1", text)
    text = re.sub(r"\b(decimal|absent|format|key|skip)=(?=['\d])", r"--\1 ", text)
    text = re.sub(r"\b(format|key|columns)=(?=[ .]|$)", r"--\1", text)
    text = re.sub(r"(?<=takes no )[\w ]+, only [\w, ]+", _settings_in_flags, text)
    for words, flag in _ADVICE.items():
        text = text.replace(words, flag)
    return text


def _settings_in_flags(settings: re.Match[str]) -> str:
    """Return words such as `chains, only max_iter, tol` with each setting spelled as an option."""
    return re.sub(r"\b(?!or\b|only\b)(?=\w)", "--", settings[0]).replace("_", "-")


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as a note, unless it is among those that were `shown` before."""
    if (note := in_flags(str(message))) not in shown:
        shown.add(note)
        print(f"note: {note}", file=sys.stderr)
