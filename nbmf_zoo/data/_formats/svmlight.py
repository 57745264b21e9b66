"""The reader of the format of SVMlight and LIBSVM: a target, and then `feature:value` pairs."""

import io
import re

import pandas as pd

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._formats.decoding import text_of
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._formats.words import vocabulary_of
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for

# scikit-learn writes a comment such as "# Column indices are zero-based".
_STATED_BASE = re.compile(r"^#.*\b(?:(zero|0)|one|1)[- ](?:based|indexed)", re.I | re.M)


def read_svmlight(request: Request) -> Matrix:
    """Return samples × features, without the targets.

    Without a vocabulary the features' numbers label the columns, so that two files cannot be
    matched one column apart.
    """
    from sklearn.datasets import load_svmlight_file  # Slow to import.

    text, words = text_of(request), vocabulary_of(request)
    values, _ = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True, multilabel=True)
    require_room_for(values.shape, values.nnz)
    stated = _STATED_BASE.search(text)
    first = int(0 not in values.indices and not (stated and stated[1]))
    if words and first and not stated and len(words) >= values.shape[1]:
        raise DataError(
            f"No feature has the number 0 or {len(words):,}, so the words may be numbered from 0 "
            "or from 1. Begin the file with the line '# zero-based' or '# one-based'."
        )
    values = values[:, first:]
    if words and len(words) > values.shape[1]:
        values.resize(values.shape[0], len(words))
    request.notes.append("Set aside the target that begins each line.")
    numbers = pd.RangeIndex(first, first + values.shape[1])
    return as_matrix(values, columns=numbers if words is None else words)
