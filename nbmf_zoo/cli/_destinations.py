"""Where the command writes: never over an input or a stranger's file, and only whole results."""

import mmap
import re
import tempfile
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from nbmf_zoo.core.atomic_write import move_onto, require_writable

_INPUTS = "file", "vocabulary", "known", "covariates", "given", "groups", "fit"
# What each kind of file holds if this command wrote it.
_MARKS = {
    ".nc": rb"nbmf_zoo_format",
    ".html": rb"nbmf[_-]zoo",
    ".csv": rb"\A(\xef\xbb\xbf)?(row|component|term|rank),",
    ".png": rb"(?s)\A.{0,100}Matplotlib",
    ".npz": rb"(?s)\APK.{28}identity/",
}


def is_ours(path: Path, kind: str = "") -> bool:
    """Return whether a file is empty, or is a result of the `kind` that its suffix names."""
    if not path.is_file() or not path.stat().st_size:
        return path.is_file()
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return bool(re.search(_MARKS[kind or path.suffix], content))


def require_no_input(path: Path, arguments: Namespace) -> None:
    """Raise a `ValueError` if the command reads the file at `path`, under whatever name."""
    for name in _INPUTS:
        if (given := getattr(arguments, name, None)) and given.is_dir():
            # A folder stands for the fit in it, or for the data in all its files.
            read = given.glob("fit.nc" if name in ("fit", "known") else "*")
        else:
            read = [given] if given else []
        if path.exists() and any(one.exists() and one.samefile(path) for one in read):
            raise ValueError(f"{path} is an input of this command. Write to another place.")


@contextmanager
def results_folder(
    arguments: Namespace, names: Collection[str], overwrite: bool, stale: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into the folder `--out` once all are written.

    Args:
        arguments: The command's arguments.
        names: The files that will be written.
        overwrite: Whether they may replace earlier results.
        stale: Files that an earlier run may have written beside those, and that go with them.

    Raises:
        ValueError: Before the work, if a file is in the way.
    """
    folder = arguments.out
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    stale = [name for name in stale if is_ours(folder / name)]
    present = [name for name in (*names, *stale) if (folder / name).exists()]
    for name in present:
        require_no_input(folder / name, arguments)
        if not is_ours(folder / name):
            raise ValueError(f"{folder / name} is no result of nbmf-zoo. Move it, or change --out.")
    if present and not overwrite:
        raise ValueError(
            f"{folder} already holds {', '.join(present)}. Change --out, or add --overwrite."
        )
    with _staged(folder) as scratch:
        yield scratch
    for name in stale:
        (folder / name).unlink(missing_ok=True)


@contextmanager
def result_file(arguments: Namespace, path: Path) -> Iterator[Path]:
    """Yield a scratch path, whose file moves onto `path` once it is written."""
    require_no_input(path, arguments)
    if path.exists():
        require_writable(path)
        if not arguments.overwrite:
            raise ValueError(f"{path} is there already. Change --out, or add --overwrite.")
    with _staged(path.parent) as scratch:
        yield scratch / path.name


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder within `folder`. A folder that is made and stays empty is removed."""
    made = [one for one in (folder, *folder.parents) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            yield Path(scratch)
            for path in list(Path(scratch).iterdir()):
                move_onto(path, folder / path.name)
    except OSError as error:
        # The error of a failed write names no file, or one that is gone with the scratch folder.
        if error.errno and ".partial-" in str(error.filename or ".partial-"):
            error.filename = str(folder)
        raise
    finally:
        for one in made:
            if one.is_dir() and not any(one.iterdir()):
                one.rmdir()
