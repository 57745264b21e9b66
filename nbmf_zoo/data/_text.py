"""From documents to counts of their words."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, quoted
from nbmf_zoo.data._matrix import Matrix


def count_words(documents: Iterable[str], *, vocabulary: Any = None, **options: Any) -> Matrix:
    """A sparse matrix of documents × words, by scikit-learn's `CountVectorizer`.

    Args:
        documents: The texts. The keys of a mapping, or the index of a series, label the rows.
        vocabulary: The words to count, such as `fit.data.columns` for new documents.
        **options: Those of `CountVectorizer`, such as `stop_words="english"` and `min_df=5`.
    """
    from sklearn.feature_extraction.text import CountVectorizer  # Slow to import.

    if isinstance(documents, str | bytes | os.PathLike):
        raise DataError("Expected several documents, not one text. Pass a list of them.")
    labels = list(documents.keys()) if hasattr(documents, "keys") else None
    texts = list(documents.values() if isinstance(documents, Mapping) else documents)
    for position, text in enumerate(texts):
        if not isinstance(text, str):
            name = quoted(labels[position] if labels else position)
            raise DataError(f"Document {name} is {text!r}, not text. Drop it, or make it ''.")
    vectoriser = CountVectorizer(
        vocabulary=None if vocabulary is None else list(vocabulary), **options
    )
    try:
        counts = vectoriser.fit_transform(texts)
    except ValueError as error:
        raise DataError(f"The words could not be counted: {error}") from error
    return as_matrix(counts, rows=labels, columns=vectoriser.get_feature_names_out())
