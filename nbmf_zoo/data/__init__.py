"""The validated, labelled matrix; readers; splits."""

from nbmf_zoo.data._convert import as_matrix
from nbmf_zoo.data._errors import DataError
from nbmf_zoo.data._holdout import holdout
from nbmf_zoo.data._matrix import Matrix
from nbmf_zoo.data._open_stream import stream
from nbmf_zoo.data._read import read
from nbmf_zoo.data._stream import Stream
from nbmf_zoo.data._text import count_words

__all__ = ["DataError", "Matrix", "Stream", "as_matrix", "count_words", "holdout", "read", "stream"]
