"""Bytes become the right labels and words in every format, or are refused."""

import json
import unicodedata

import h5py
import numpy as np
import pytest

import nbmf_zoo as nz

pytestmark = pytest.mark.filterwarnings(r"ignore:m\b.*. :UserWarning")

WESTERN = ["Müller", "µg/m³", "Città", "à", "Crohn’s", "São Paulo", "£", "ação", "Þórður", "“€”"]  # noqa: RUF001
OTHERS = {"cp1251": "Томск", "cp932": "サクラ", "gbk": "北京", "cp949": "서울", "cp1253": "Αθήνα"}


def table(label, above, width=0):
    """Return a table whose one unusual label comes after many plain rows."""
    rows = "".join(f"r{i:0{width}},{i % 7},2.5\n" for i in range(above))
    return f"name,a,b\n{rows}{label},1,2\n"


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_and_western_text_need_no_option(tmp_path, encoding):
    # In the last table 400,000 plain letters come first, which is more than detectors sample.
    for label, *size in [*((one, n) for one in WESTERN for n in (0, 40)), ("Zoë", 1000, 400)]:
        (tmp_path / "m.csv").write_text(table(label, *size), encoding)
        assert nz.read(tmp_path / "m.csv").rows[-1] == label


@pytest.mark.parametrize("encoding", OTHERS)
def test_another_code_page_is_asked_for(tmp_path, encoding):
    (path := tmp_path / "m.csv").write_text(table(OTHERS[encoding], 2), encoding)
    with pytest.raises(nz.DataError, match=r"Line 4 .*encoding="):
        nz.read(path)
    assert nz.read(path, encoding=encoding).rows[-1] == OTHERS[encoding]


MARKET = "%%MatrixMarket matrix coordinate real general\n% Томск\n1 1 1\n1 1 5\n"
BIOM = {"matrix_type": "dense", "rows": [{"id": "Томск"}], "columns": [{"id": "s"}], "data": [[5]]}


@pytest.mark.parametrize(
    "files",
    [
        {"m.mtx": MARKET},
        {"m/matrix.mtx": MARKET, "m/genes.tsv": "e\tТомск\n", "m/barcodes.tsv": "c\n"},  # noqa: RUF001
        {"m.biom": json.dumps(BIOM, ensure_ascii=False)},
    ],
    ids=["mtx", "10x", "biom"],
)
def test_every_text_format_takes_an_encoding(tmp_path, files):
    (tmp_path / "m").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, "cp1251")
    X = nz.read(tmp_path / name.partition("/")[0], encoding="cp1251")
    assert (np.asarray(X).tolist(), X.positional[0] or X.rows[0] == "Томск") == ([[5]], True)


def test_the_labels_of_hdf5_are_decoded_or_refused(tmp_path):
    with h5py.File(path := tmp_path / "m.loom", "w") as file:
        file["matrix"] = [[1], [2]]
        file["row_attrs/Gene"] = np.bytes_([b"IL1&#946;", b"R&D&copy"])
        file["col_attrs/CellID"] = np.bytes_([b"caf\xe9"])
    with pytest.raises(nz.DataError, match=r"not valid utf-8.*encoding="):
        nz.read(path)
    X = nz.read(path, encoding="cp1252")
    assert (list(X.rows), list(X.columns)) == (["IL1β", "R&D&copy"], ["café"])


def test_words_keep_their_marks(tmp_path):
    lines = ["नदी में नाव है", "வானம் நீலம்", "كَتَبَ الوَلَدُ", "می\u200cروم خانه"]
    (path := tmp_path / "m.txt").write_text("\n".join(lines), "utf-8")
    for X in (nz.read(path, format="text"), nz.count_words(lines)):
        assert set(X.columns) == set(" ".join(lines).split())
        assert np.asarray(X).sum(axis=1).tolist() == [4, 2, 2, 2]


def test_an_accent_counts_alike_however_it_is_stored():
    apart = unicodedata.normalize("NFD", "élève")
    X = nz.count_words([f"{apart} élève"])
    assert (list(X.columns), np.asarray(X).tolist()) == (["élève"], [[2]])
    X = nz.count_words([f"{apart} élève"], vocabulary=[apart])
    assert (list(X.columns), np.asarray(X).tolist()) == ([apart], [[2]])
    assert list(nz.count_words(["élève ici"], stop_words=[apart]).columns) == ["ici"]
    assert list(nz.count_words(["a b"], token_pattern=r"\w").columns) == ["a", "b"]
