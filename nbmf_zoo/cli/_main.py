"""The command's entry point, which turns errors and warnings into messages and exit codes.

Nothing heavy is imported before the arguments are known, so that `--help` is quick.
"""

import atexit
import gc
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module

from nbmf_zoo.cli._arguments import parse, require_effect
from nbmf_zoo.cli._wording import in_flags
from nbmf_zoo.core.imports import import_quickly

_INTERRUPTED = 130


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
    command = import_quickly(f"{__package__}.{arguments.module}")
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


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as a note, unless it is among those that were `shown` before."""
    if (note := in_flags(str(message))) not in shown:
        shown.add(note)
        print(f"note: {note}", file=sys.stderr)
