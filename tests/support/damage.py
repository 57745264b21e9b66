"""Random damage to files. To fuzz the readers: `python damage.py SECONDS FIRST_SEED FILE...`."""

import faulthandler
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import nbmf_zoo as nz

PIECES = [*(bytes([c]) for c in b'\0\t\n\r ",;:#.-9e\xff'), b"1e999", b"9" * 20, b"Total", b"::"]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(len(content) + 1))
        end = at + int(rng.geometric(0.3))
        match rng.integers(5):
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


def read_damaged(path, content, seed, **options):
    """Read a damaged copy. Any outcome but a matrix or a `DataError` raises."""
    path.write_bytes(damaged(content, np.random.default_rng(seed)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return nz.read(path, **options)
        except nz.DataError as error:
            return error


def is_open(path):
    """Return whether this process holds the file open. Only Linux lists the open files here."""
    return path.resolve() in map(Path.resolve, Path("/proc/self/fd").glob("*"))


if __name__ == "__main__":
    seconds, first, *samples = sys.argv[1:]
    end, seed = time.monotonic() + float(seconds), int(first)
    with tempfile.TemporaryDirectory() as folder:
        while (began := time.monotonic()) < end:
            sample = Path(samples[(seed := seed + 1) % len(samples)])
            faulthandler.dump_traceback_later(20, exit=True)
            try:
                read_damaged(Path(folder, sample.name), sample.read_bytes(), seed)
            except Exception as error:
                print(sample.name, seed, repr(error), flush=True)
            if time.monotonic() - began > 5:
                print(sample.name, seed, "was slow", flush=True)
    print(seed - int(first), "files were tried")
