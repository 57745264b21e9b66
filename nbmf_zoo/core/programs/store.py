"""The folder in which compiled programs are kept. No fault of the disk reaches the caller.

A file is written under another name and then renamed, so processes need no lock. It begins with the
hash of its name and the rest, so a damaged one is never loaded. The least recently used go first.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

MOST_BYTES = 2**29
_SUFFIX = ".program"


def is_on() -> bool:
    """Return whether programs are to be kept, which either of two switches can forbid."""
    wanted = os.environ.get("NBMF_ZOO_KEEP_COMPILED", "1").lower() not in ("0", "false", "no")
    return wanted and jax.config.values["jax_enable_compilation_cache"]


def read(name: str) -> bytes | None:
    """Return what was written under this name, or `None` if it is absent or damaged."""
    try:
        path = _folder() / (name + _SUFFIX)
        with path.open("rb") as file:
            _require_private(path, os.fstat(file.fileno()))
            content = file.read()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()
    return content[32:] if content[:32] == _checksum(name, content[32:]) else None


def write(name: str, content: bytes) -> None:
    """Keep `content` under this name if the disk allows, and stay within `MOST_BYTES`."""
    with suppress(OSError):
        folder = _folder()
        # A draft has the suffix too, so that one left by a killed process is deleted in its turn.
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / (name + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _folder() -> Path:
    """Return the folder, made if need be. Raises `OSError` if it cannot be had or trusted."""
    try:
        cache = Path(os.environ.get("NBMF_ZOO_CACHE") or user_cache_path("nbmf_zoo")).expanduser()
    except RuntimeError as error:
        raise OSError("There is no home folder.") from error
    folder = cache / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _require_private(folder, folder.stat())
    return folder


def _require_private(path: Path, facts: os.stat_result) -> None:
    """Raise an `OSError` if another user could write to `path`, as loading a program runs it."""
    if hasattr(os, "getuid"):
        is_private = facts.st_uid in (os.getuid(), 0) and not facts.st_mode & 0o022
    else:
        # Windows tells Python no owners or rights, but keeps each user's cache folder private.
        is_private = path.resolve().is_relative_to(user_cache_path().resolve())
    if not is_private:
        raise PermissionError(f"Others may be able to write to {path}.")


def _trim(folder: Path) -> None:
    files = []
    for path in folder.glob("*" + _SUFFIX):
        # Another process may be trimming too.
        with suppress(FileNotFoundError):
            facts = path.stat()
            files.append((facts.st_mtime, facts.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
