"""Random damage to files. To fuzz: `python damage.py SECONDS FIRST_SEED [SAMPLE...]`."""

import faulthandler
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from samples import SAMPLES, written

import nbmf_zoo as nz

PIECES = [*(bytes([c]) for c in b'\0\t\n\r ",;:#.-9e\xff'), b"1e999", b"9" * 20, b"Total", b"::"]


def damaged(content, rng):
    content = bytearray(content)
    # Overwriting alone keeps a binary file's offsets, and so reaches further into its parser.
    kinds = rng.choice([1, 5])
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(len(content) + 1))
        end = at + int(rng.geometric(0.3))
        match rng.integers(kinds):
            case 0:
                content[at:end] = rng.bytes(end - at)
            case 1:
                content[at:end] = PIECES[rng.integers(len(PIECES))]
            case 2:
                content[at:at] = content[at:end] * int(rng.integers(1, 9))
            case 3:
                del content[at:end]
            case _:
                del content[at:]
    return bytes(content)


def outcomes(path, seeds, options):
    """Yield what `read`, and `stream` if it may apply, make of a damaged copy for each seed.

    In a folder, the files take turns. Any outcome but a matrix or a `DataError` raises.
    """
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    streams = path.suffix in (".npy", ".h5ad", ".parquet") and not options
    for seed in seeds:
        file = files[seed % len(files)]
        content = file.read_bytes()
        file.write_bytes(damaged(content, np.random.default_rng(seed)))
        try:
            for door in (nz.read, nz.stream)[: 1 + streams]:
                yield outcome(door, path, options)
        finally:
            # A stream that an error refers to must not see its file change.
            file.unlink()
            file.write_bytes(content)


def outcome(door, path, options):
    with warnings.catch_warnings(action="ignore"):
        try:
            X = door(path, **options)
            return X[:] if isinstance(X, nz.Stream) else X
        except nz.DataError as error:
            return error


def is_open(path):
    """Return whether this process holds the file open. Only Linux lists the open files here."""
    return path.resolve() in map(Path.resolve, Path("/proc/self/fd").glob("*"))


if __name__ == "__main__":
    seconds, first, *names = sys.argv[1:]
    end, seed, tally = time.monotonic() + float(seconds), int(first), Counter()
    with tempfile.TemporaryDirectory() as folder:
        paths = [written(name, Path(folder)) for name in names or SAMPLES]
        while (began := time.monotonic()) < end:
            path = paths[(seed := seed + 1) % len(paths)]
            faulthandler.dump_traceback_later(20, exit=True)
            try:
                found = outcomes(path, [seed], SAMPLES[path.name].options)
                tally.update("refused" if isinstance(one, Exception) else "read" for one in found)
            except Exception as error:
                tally["failed"] += 1
                print(path.name, seed, repr(error), flush=True)
            if time.monotonic() - began > 5:
                print(path.name, seed, "was slow", flush=True)
    print(seed - int(first), "files were tried:", dict(tally))
