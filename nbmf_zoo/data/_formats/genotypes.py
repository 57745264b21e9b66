"""The reader of EIGENSTRAT's `.geno` files, which have a digit for each individual."""

import re

import numpy as np

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

_MISSING = 9


def read_geno(request: Request) -> Matrix:
    """Return variants × individuals, labelled by any `.snp` and `.ind` files beside it."""
    numbered = enumerate(map(str.strip, text_of(request).split("\n")), start=1)
    lines = {number: line for number, line in numbered if line}
    width = len(next(iter(lines.values()), ""))
    for number, line in lines.items():
        if len(line) != width or not re.fullmatch("[0129]+", line):
            raise DataError(f"Line {number} must be {width:,} digits, each of 0, 1, 2 or 9.")
    require_room_for(shape := (len(lines), width))
    digits = np.frombuffer("".join(lines.values()).encode(), np.uint8).reshape(shape) - ord("0")
    rows, columns = (_labels(request, ending) for ending in (".snp", ".ind"))
    values = np.where(digits == _MISSING, np.float32("nan"), digits)
    return as_matrix(values, rows=rows, columns=columns)


def _labels(request: Request, ending: str) -> list[str] | None:
    """Return the first word of each line in the file of this ending, if there is one."""
    path = request.path.with_name(request.path.name.removesuffix(".gz")).with_suffix(ending)
    if not path.is_file():
        return None
    request.notes.append(f"Took labels from {path.name}.")
    lines = text_of(request, path).split("\n")
    return [line.split()[0] for line in lines if line.strip()]
