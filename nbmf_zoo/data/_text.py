"""Turns documents into a matrix of word counts."""

import os
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError, quoted
from nbmf_zoo.data._matrix import Matrix


def count_words(
    documents: Iterable[str], *, vocabulary: Iterable[str] | None = None, **options: object
) -> Matrix:
    """Return a sparse matrix of documents × words, counted by scikit-learn's `CountVectorizer`.

    A word keeps its combining marks, such as accents and the vowel signs of Indic scripts.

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
    words = None if vocabulary is None else list(vocabulary)
    if options.get("analyzer", "word") == "word":
        options.setdefault("token_pattern", None if options.get("tokenizer") else _word_pattern())
    if isinstance(stop_words := options.get("stop_words"), list):
        options["stop_words"] = list(map(composed, stop_words))
    vectoriser = CountVectorizer(vocabulary=words and list(map(composed, words)), **options)
    try:
        counts = vectoriser.fit_transform(map(composed, texts))
    except ValueError as error:
        raise DataError(f"The words could not be counted: {error}") from error
    return as_matrix(counts, rows=labels, columns=words or vectoriser.get_feature_names_out())


def composed(text: str) -> str:
    """Return the text with its accents composed, so that a word has only one spelling."""
    return unicodedata.normalize("NFC", str(text))


@cache
def _word_pattern() -> str:
    """Return a pattern for words of two or more characters, which may be marks or joiners."""
    marks = (c for c in map(chr, range(0x20000)) if unicodedata.category(c).startswith("M"))
    return rf"\w[\w\u200c\u200d{''.join(marks)}]+"
