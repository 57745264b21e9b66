"""Finds a data set's file on disk, or downloads it."""

import csv
import hashlib
import os
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from nbmf_zoo.data import r_objects

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


@cache
def sources() -> dict[str, dict[str, str]]:
    """Return the lines of `sources.csv`, by each file's relative path.

    A line has the file's `sha256`, and its `origin` on GitHub as owner/repository/commit/path.
    """
    lines = files(__package__).joinpath("sources.csv").read_text().splitlines()
    return {row["file"]: row for row in csv.DictReader(lines)}


def locate(name: str) -> Path:
    """Return the path of a file of `sources`, after verifying its checksum.

    The file comes from the folder `NBMF_ZOO_DATA`, the cache or the network, in that order.
    `NBMF_ZOO_CACHE` moves the cache, and `NBMF_ZOO_MIRROR` replaces the host. Raises `OSError` if
    the download fails or the checksum differs.
    """
    source = sources()[name]
    folder = os.environ.get("NBMF_ZOO_DATA")
    if folder and (local := Path(folder).expanduser() / name).is_file():
        if hashlib.sha256(local.read_bytes()).hexdigest() != source["sha256"]:
            raise OSError(
                f"{local} is not the expected file: its checksum differs. Replace it, or remove it "
                "so that it is downloaded."
            )
        return local

    import pooch  # Slow to import, and not needed for a local file.

    url = f"{os.environ.get('NBMF_ZOO_MIRROR', _HOST).rstrip('/')}/{source['origin']}"
    target = (
        Path(os.environ.get("NBMF_ZOO_CACHE") or pooch.os_cache("nbmf_zoo")).expanduser() / name
    )
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        pooch.retrieve(url, source["sha256"], target.name, target.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        cause = "its checksum differs" if isinstance(error, ValueError) else str(error)
        raise OSError(
            f"Could not download {url} ({cause}). Fetch it another way, save it as {name} under "
            "some folder, and set NBMF_ZOO_DATA to that folder."
        ) from error
    return target


def r_object(name: str) -> Any:
    """Return the only object in an R data file of `sources`."""
    (found,) = r_objects(locate(name)).values()
    return found
