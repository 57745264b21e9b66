"""The one table of file formats, for `read`, `stream` and the command's help.

It imports nothing heavy, so that the help stays quick. A reader is therefore given by its name.
"""

from typing import NamedTuple


class Format(NamedTuple):
    """One kind of file that `read` takes.

    Attributes:
        reader: The module in `data/_formats`, and the function in it that takes a `Request`.
        options: The options of `read` that apply, beyond those that apply to every format.
        endings: The endings that stand for the format if the file is not text.
        rows: What the rows are, if the format has its samples in the columns.
        streams: Whether `stream` can read it by rows.
    """

    reader: str
    options: tuple[str, ...] = ()
    endings: tuple[str, ...] = ()
    rows: str | None = None
    streams: bool = False


_TABLE = "decimal", "row_labels", "long"
_MARKED = "decimal", "delimiter", "skip"
_TEXT_TABLE = *_TABLE, *_MARKED, "header"
_WORDS = "vocabulary", "skip"
_DELIMITED = "_tables.spreadsheets.read_delimited"

FORMATS = {
    "csv": Format(_DELIMITED, _TEXT_TABLE),
    "xlsx": Format(
        "_tables.spreadsheets.read_excel", (*_TABLE, "header", "key", "skip"), (".xlsx", ".xlsm")
    ),
    "parquet": Format("_tables.frames.read_parquet", _TABLE, (".parquet", ".pq"), streams=True),
    "rda": Format("r_data.read_r", (*_TABLE, "key"), (".rda", ".rdata", ".rds")),
    "mtx": Format("market.read_mtx"),
    "npy": Format("arrays.read_npy", (), (".npy",), streams=True),
    "npz": Format("arrays.read_npz", ("key",), (".npz",)),
    "mat": Format("matlab.read_mat", ("key",), (".mat",)),
    "h5ad": Format("cells.read_h5ad", ("key",), (".h5ad",), streams=True),
    "10x": Format("cells.read_10x", ("key",), rows="genes"),
    "loom": Format("cells.read_loom", ("key",), (".loom",), "genes"),
    "gct": Format("expression.read_gct", _MARKED, rows="genes"),
    "geo": Format("expression.read_series", _MARKED, rows="probes"),
    "featurecounts": Format(_DELIMITED, _TEXT_TABLE, rows="genes"),
    "htseq": Format(_DELIMITED, _TEXT_TABLE, rows="genes"),
    "biom": Format("microbes.read_biom", (), (".biom",), "taxa"),
    "mothur": Format("microbes.read_mothur", (*_TEXT_TABLE, "key")),
    "plink": Format(_DELIMITED, _TEXT_TABLE),
    "geno": Format("genotypes.read_geno", ("skip",), rows="variants"),
    "svmlight": Format("svmlight.read_svmlight", _WORDS),
    "uci": Format("words.read_uci", _WORDS),
    "ldac": Format("words.read_ldac", _WORDS),
    "text": Format("words.read_text", _WORDS),
}
