"""The reader of the format of SVMlight and LIBSVM: a target, and then `feature:value` pairs."""

import io

import pandas as pd

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._formats.delimited import text_of
from nbmf_zoo.data._formats.request import Request
from nbmf_zoo.data._formats.words import vocabulary_of
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._memory import require_room_for


def read_svmlight(request: Request) -> Matrix:
    """Return samples × features, without the targets.

    The features are numbered from 1 unless one is 0. Without a vocabulary those numbers label the
    columns, so that two files cannot be matched one column apart.
    """
    from sklearn.datasets import load_svmlight_file  # Slow to import.

    stream = io.BytesIO(text_of(request).encode())
    values, _ = load_svmlight_file(stream, zero_based=True, multilabel=True)
    require_room_for(values.shape, values.nnz)
    first = int(0 not in values.indices)
    values, words = values[:, first:], vocabulary_of(request)
    if words and len(words) > values.shape[1]:
        values.resize(values.shape[0], len(words))
    request.notes.append("Set aside the target that begins each line.")
    return as_matrix(values, columns=words or pd.RangeIndex(first, first + values.shape[1]))
