"""Where the command writes: never over an input or a stranger's file, and only whole results."""

import mmap
import re
import shutil
import uuid
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from nbmf_zoo.core.atomic_write import move_onto, require_writable
from nbmf_zoo.data import FACTS

# A function that gives the scratch path at which to write the result of some name.
Draft = Callable[[str], Path]

_INPUTS = "file", "vocabulary", "known", "given", "groups", "fit", *FACTS
# What each kind of file holds if this command wrote it.
_MARKS = {
    ".nc": rb"nbmf_zoo_format",
    ".html": rb"nbmf[_-]zoo",
    ".csv": rb"\A(\xef\xbb\xbf)?(row|component|term|rank|site),",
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
    named = [(name, getattr(arguments, name, None)) for name in _INPUTS]
    for name, given in [*named, *(("file", one) for one in getattr(arguments, "more", ()))]:
        if given and given.is_dir():
            # A folder stands for the fit in it, or for the data in all its files.
            read = given.glob("fit.nc" if name in ("fit", "known") else "*")
        else:
            read = [given] if given else []
        if path.exists() and any(one.exists() and one.samefile(path) for one in read):
            raise ValueError(f"{path} is an input of this command. Write to another place.")


@contextmanager
def results_folder(
    arguments: Namespace, names: Collection[str], overwrite: bool, stale: Collection[str] = ()
) -> Iterator[Draft]:
    """Yield the `Draft` of files that move into the folder `--out` once all are written.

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
    with _staged(folder, folder) as draft:
        yield draft
    for name in stale:
        (folder / name).unlink(missing_ok=True)


def result_file(arguments: Namespace, path: Path) -> AbstractContextManager[Draft]:
    """Return a context with the `Draft` of one file, which moves onto `path` once it is written."""
    require_no_input(path, arguments)
    if path.exists():
        require_writable(path)
        if not arguments.overwrite:
            raise ValueError(f"{path} is there already. Change --out, or add --overwrite.")
    return _staged(path.parent, path)


@contextmanager
def _staged(folder: Path, target: Path) -> Iterator[Draft]:
    """Yield the `Draft` of files for `folder`. The error of a failed write names the `target`.

    A folder that is made here and stays empty is removed.
    """
    made = [one for one in (folder, *folder.parents) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    require_writable(scratch := folder / f".partial-{uuid.uuid4().hex[:8]}")

    def draft(name: str) -> Path:
        # The scratch folder is made this late so that a fit which is killed leaves none.
        scratch.mkdir(0o700, exist_ok=True)
        return scratch / name

    try:
        yield draft
        for path in list(scratch.glob("*")):
            move_onto(path, folder / path.name)
    except OSError as error:
        if error.errno and scratch.name in str(error.filename or scratch):
            error.filename = str(target)
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for one in made:
            if one.is_dir() and not any(one.iterdir()):
                one.rmdir()
