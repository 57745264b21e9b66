"""Bags of words in the UCI and LDA-C formats, and plain text with a document per line."""

import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for
from nbmf_zoo.data._text import composed, count_words

UCI_HEADER = re.compile(
    r"\s*(\d+)\s*\n\s*(\d+)\s*\n\s*(\d+)\s*\n(?=\s*\d+[ \t]+\d+[ \t]+\d+\s*$)", re.M
)
LDAC_LINE = re.compile(r"\s*\d+(\s+\d+:\d+)*\s*")


def read_uci(request: Request) -> Matrix:
    """Return documents × words from a UCI bag of words.

    Three lines of sizes are followed by lines of `document word count`, numbered from 1.
    """
    text = text_of(request)
    if not (header := UCI_HEADER.match(text)):
        raise DataError("A UCI bag of words starts with three lines: documents, words and entries.")
    documents, words, entries = map(int, header.groups())
    require_room_for((documents, words), entries)
    table = pd.read_csv(io.StringIO(text[header.end() :]), sep=r"\s+", header=None).apply(
        pd.to_numeric, errors="coerce"
    )
    if table.shape != (entries, 3):
        raise DataError(
            f"Its header announces {entries:,} lines of 3 numbers, and there are {len(table):,}. "
            "It may be cut short."
        )
    table = table.to_numpy(float)
    fine = (table >= [1, 1, 0]) & (table <= [documents, words, np.inf]) & (table == table.round())
    if not fine.all():
        raise DataError(
            f"Line {4 + fine.all(axis=1).argmin()} must give a document from 1 to {documents}, a "
            "word "
            f"from 1 to {words}, and a count."
        )
    counts = sparse.csr_array((table[:, 2], table[:, :2].T.astype(int) - 1), (documents, words))
    return as_matrix(
        counts, columns=vocabulary_of(request, request.path.name.replace("docword", "vocab"))
    )


def read_ldac(request: Request) -> Matrix:
    """Return documents × words from an LDA-C file.

    Each line is a document: its number of distinct words, then `word:count` for each, with the
    words numbered from 0.
    """
    starts, numbers = [0], []
    for number, line in enumerate(_lines(text_of(request)), start=1):
        parts = line.replace(":", " ").split()
        if not LDAC_LINE.fullmatch(line) or len(parts) != 2 * int(parts[0]) + 1:
            raise DataError(
                f"Line {number} must give its number of words, and then that many word:count."
            )
        numbers.append(np.array(parts[1:], np.int64))
        starts.append(starts[-1] + int(parts[0]))
    words, counts = np.concatenate(numbers).reshape(-1, 2).T
    stem = request.path.name.partition(".")[0]
    vocabulary = vocabulary_of(request, f"{stem}.vocab", f"{stem}.tokens", "vocab.txt")
    shape = len(starts) - 1, max(int(words.max(initial=0)) + 1, len(vocabulary or ()))
    require_room_for(shape, len(words))
    return as_matrix(sparse.csr_array((counts, words, starts), shape), columns=vocabulary)


def read_text(request: Request) -> Matrix:
    return count_words(_lines(text_of(request)), vocabulary=vocabulary_of(request))


def _lines(text: str) -> list[str]:
    return text.rstrip().split("\n")


def vocabulary_of(request: Request, *beside: str) -> list[str] | None:
    """Return the words that the request lists, or those in a file with a word per line.

    If the request gives neither, the file names `beside` are tried in the data's folder. The result
    is `None` if none of them exists.
    """
    given = request.vocabulary
    if given is None:
        paths = (
            request.path.with_name(n) for name in beside for n in (name, name.removesuffix(".gz"))
        )
        if given := next((path for path in paths if path != request.path and path.is_file()), None):
            request.notes.append(f"Took the words from {given.name}.")
    if isinstance(given, str | os.PathLike):
        return [word.strip() for word in _lines(composed(text_of(request, Path(given))))]
    return None if given is None else list(given)
