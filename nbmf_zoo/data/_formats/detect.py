"""Tells a file's format from its name and its first bytes, or says why it cannot be read."""

import re
from pathlib import Path

from nbmf_zoo.core.file_formats import FORMATS
from nbmf_zoo.data._errors import DataError, listed
from nbmf_zoo.data._formats import words
from nbmf_zoo.data._formats.decoding import decoded
from nbmf_zoo.data._formats.hdf5 import HDF5, opened
from nbmf_zoo.data._formats.request import Request, content, damage_reported

_SAMPLED_BYTES = 2**16
_ENDINGS = {ending: name for name, format in FORMATS.items() for ending in format.endings}
# The first bytes that identify a binary format under an unknown ending.
_BEGINNINGS = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"MATLAB ": "mat"}
_SAVED_FIT = "To open a saved fit, use nbmf_zoo.load."
# The endings of binary files that are not read, and the advice to give for each.
_REFUSED = {
    (".pkl", ".pickle", ".joblib", ".pt"): (
        "Loading a pickle could run any code. Save the matrix as .npy, Parquet or CSV."
    ),
    (".xls", ".ods", ".numbers"): "Save the sheet as .xlsx or CSV.",
    (".nc",): _SAVED_FIT,
}
_UNPACK, _EXPORT = "Unpack it first.", "Export the matrix as CSV or Parquet."
_RECODE = "Convert it with plink --recode A."
# Patterns for the start of other files that are not read: what each is, and what to do with it.
_FOREIGN = {
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|(?s:.{257})ustar[\0 ]": (
        "an archive",
        _UNPACK,
    ),
    rb"SQLite format 3": ("a SQLite database", _EXPORT),
    rb"ARROW1\0|FEA1\0": ("an Arrow file", _EXPORT),
    rb"\$FL[23]@|<stata_dta>": ("a file of SPSS or Stata", _EXPORT),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x6c\x1b[\x00\x01]|##fileformat=VCF": ("a file of genotypes in .bed or VCF", _RECODE),
    rb"T?GENO +\d+ +\d+": ("a packed .geno file", "Convert it to the EIGENSTRAT format."),
    rb"BAM\x01|@HD\tVN:|@\S.*\r?\n[ACGTN]+\r?\n\+|>.*\r?\n[A-Za-z*-]{20,}\r?\n": (
        "a file of sequences",
        "Count its features first.",
    ),
    rb"\^(DATABASE|SERIES|DATASET) = ": ("a GEO SOFT file", "Download the series matrix."),
    rb"(?i)(\s*+%.*\n)*+\s*@relation\s": ("an ARFF file", _EXPORT),
    rb"(?i)\s*<(\?xml|!doctype|html|table)\b": ("XML or HTML", _EXPORT),
    rb'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])': ("JSON, but no BIOM table", _EXPORT),
}
# Patterns for the start of text that marks its own format.
_MARKED = {
    "mtx": r"%%MatrixMarket",
    "gct": r'"?#1\.[23]"?[\s,;]*\n',
    "geo": r'"?!(Series|Sample|series_matrix)_',
    "biom": r'(?s)\{.*("matrix_type"|Biological Observation Matrix|biom-format)',
    "mothur": r'"?label\W+Group\W+num[A-Z]\w+|#Compressed Format',
}
_PAIRS = re.compile(r"[\d.,eE+-]*(\s+(qid|\d+):[\d.eE+-]+)*\s*(#.*)?")
# Prose has at least this share of letters among the characters that are not spaces.
_LETTERS = 0.6


def format_of(request: Request) -> str:
    """Return the name of the file's likely format.

    Raises:
        DataError: If the file is of a kind that is known, but is not read.
    """
    path = request.path
    if path.is_dir():
        return _kind_of_folder(path)
    ending, head = Path(path.name.lower().removesuffix(".gz")).suffix, content(path, _SAMPLED_BYTES)
    if head.startswith(HDF5) and ending != ".mat":
        with damage_reported("HDF5"):
            return _kind_of_hdf5(path)
    try:
        text = decoded(head, request.encoding, errors="replace")[0]
    except DataError:
        return _kind_of_binary(head, ending)
    if ending in _ENDINGS and b"\x00" in head and not text.lstrip().startswith("{"):
        return _ENDINGS[ending]
    # Programs save tables as text under endings such as .mat and .xls too.
    text = text.split("\n", request.skip or 0)[-1]
    for format, start in _MARKED.items():
        if re.match(start, text.lstrip()):
            return format
    if ending == ".biom" and text.lstrip().startswith("{"):
        return "biom"
    if _ENDINGS.get(ending) == "rda" and re.match(r"(RDA\d\n)?A\n[23]\n", text):
        return "rda"
    _refuse_foreign(text.encode(errors="replace"))
    if request.long or request.delimiter or ending in (".csv", ".tsv", ".tab"):
        return "csv"
    return _kind_of_text(text, ending, whole=len(head) < _SAMPLED_BYTES)


def _kind_of_folder(path: Path) -> str:
    if any(path.glob("*matrix.mtx*")):
        return "10x"
    if any(path.glob("*.parquet")) or any(path.glob("*.pq")) or any(path.glob("*=*")):
        return "parquet"
    raise DataError(
        "This folder holds neither a 10x matrix.mtx nor Parquet files. Pass one of its files or "
        f"folders: {listed(sorted(one.name for one in path.iterdir())) or 'it has none'}."
    )


def _refuse_foreign(head: bytes) -> None:
    for start, (kind, advice) in _FOREIGN.items():
        if re.match(start, head[:4096]):
            raise DataError(f"It is {kind}, which is not read. {advice}")


def _kind_of_binary(head: bytes, ending: str) -> str:
    """Return the format of a file that is not text. For `"csv"`, that reader says what is amiss."""
    for endings, advice in _REFUSED.items():
        if ending in endings:
            raise DataError(advice)
    known = (format for start, format in _BEGINNINGS.items() if head.startswith(start))
    if format := _ENDINGS.get(ending) or next(known, None):
        return format
    _refuse_foreign(head)
    return "csv"


def _kind_of_hdf5(path: Path) -> str:
    """Return the format of an HDF5 file, which its groups tell whatever its ending."""
    with opened(path, vetted=False) as file:
        names = set(file)
        marks = {
            "h5ad": {"obs", "var"},
            "loom": {"matrix", "row_attrs"},
            "biom": {"observation", "sample"},
        }
        for format, groups in marks.items():
            if groups <= names:
                return format
        if any(f"{name}/barcodes" in file for name in names):
            return "10x"
    if "nbmf_zoo" in names:
        raise DataError(_SAVED_FIT)
    raise DataError(
        f"It is HDF5 that holds {listed(sorted(names)) or 'nothing'}, and is no 10x, AnnData, loom "
        "or BIOM file. Read the matrix with h5py, and pass that."
    )


def _kind_of_text(text: str, ending: str, whole: bool) -> str:
    """Return the format of text that has no mark of its own.

    Unless `text` is the `whole` file, its last line may be cut short and is ignored.
    """
    lines = text.strip().splitlines()[: None if whole else -1] or [text.rpartition(" ")[0] or text]
    if words.UCI_HEADER.match(text):
        return "uci"
    # Under another ending, short lines of digits are a column of numbers.
    digits = r"\d+" if ending.endswith("geno") else r"[0129]{16,}"
    if all(re.fullmatch(digits, line.strip()) for line in lines if line.strip()):
        return "geno" if text.strip() else "csv"
    first = next((line for line in lines if not line.startswith("#")), "")
    if _PAIRS.fullmatch(first) and re.search(r"\d[ \t]+\d+:[\d.+-]", text):
        return _kind_of_pairs(lines, ending)
    return "text" if _is_prose(lines) else "csv"


def _kind_of_pairs(lines: list[str], ending: str) -> str:
    """Return `"ldac"` if the lines begin with their numbers of pairs, and else `"svmlight"`."""
    if "svm" in ending or "lda" in ending:
        return "svmlight" if "svm" in ending else "ldac"
    counted = sum(line.split()[:1] == [str(line.count(":"))] for line in lines)
    return "ldac" if counted > 0.9 * len(lines) else "svmlight"


def _is_prose(lines: list[str]) -> bool:
    """Return whether the lines are mostly letters, and no delimiter cuts them all into cells."""
    if any("\t" in line for line in lines):
        return False
    # A table with long labels is mostly letters too, but its lines end in numbers.
    if sum(bool(re.search(r"[\s,;|][-+.\d]*\d$", line)) for line in lines[1:]) > len(lines) / 2:
        return False
    for mark in (r"[,;|](?! )", "::"):
        if len(lines) > 1 and all(re.search(mark, line) for line in lines if line):
            return False
    characters = "".join("".join(lines[1:]).split())[:20000]
    return sum(not c.isascii() or c.isalpha() for c in characters) > _LETTERS * len(characters)
