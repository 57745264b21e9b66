"""Writing a file so that a failure or an interruption never leaves it half written."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def require_writable(path: Path) -> None:
    """Raise an `OSError` unless a file could be written at `path`.

    Call this before long work, so that the work does not end with nowhere to put its result.
    """
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe, and cannot be replaced. Name a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} cannot be written to.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move that file onto `path` when the block ends.

    If the block raises, the scratch file is removed and `path` stays as it was. A file that is
    replaced hands on its permissions, and until then only the owner can read the new one.
    """
    path = path.resolve()
    require_writable(path)
    scratch = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        if path.exists():
            scratch.touch(0o600)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        move_onto(scratch, path)
    except OSError as error:
        # The error of a failed write names no file, or the scratch file.
        if error.errno:
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def move_onto(scratch: Path, path: Path) -> None:
    """Move a finished file to `path`, with the permissions of any file that it replaces."""
    if path.exists():
        _hand_on(path.stat(), scratch)
    os.replace(scratch, path)


def _hand_on(earlier: os.stat_result, path: Path) -> None:
    """Give a file the group and the mode of an earlier one, and never more readers than it had."""
    mode = stat.S_IMODE(earlier.st_mode)
    try:
        if path.stat().st_gid != earlier.st_gid:
            os.chown(path, -1, earlier.st_gid)
    except PermissionError:
        mode &= ~stat.S_IRWXG
    # Some file systems have no modes to set.
    with suppress(PermissionError):
        path.chmod(mode)
