"""Turns documents into a matrix of word counts."""

import os
from collections.abc import Iterable, Mapping

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, quoted
from nbmf_zoo.data._matrix import Matrix


def count_words(
    documents: Iterable[str], *, vocabulary: Iterable[str] | None = None, **options: object
) -> Matrix:
    """Return a sparse matrix of documents × words, counted by scikit-learn's `CountVectorizer`.

    Args:
        documents: The texts. The keys of a mapping, or the index of a series, label the rows.
        vocabulary: The words to count, such as `fit.data.columns` for new documents.
        **options: Options of `CountVectorizer`, such as `stop_words="english"` and `min_df=5`.

    Raises:
        DataError: If a document is not text, or no word is left to count.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words({"first": "Red fish, blue fish", "second": "Blue sky"})
        >>> X.to_frame().astype(int)
                blue  fish  red  sky
        first      1     2    1    0
        second     1     0    0    1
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
