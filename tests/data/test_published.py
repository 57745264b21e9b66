"""Files as genomics, ecology and recommender research publish them. All values are invented."""

import gzip
import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.cli import main
from nbmf_zoo.core.file_formats import FORMATS

VALUES = [[4, 0], [1, 6], [0, 3]]
ROWS, COLUMNS = ["g1", "g2", "g3"], ["s1", "s2"]


@pytest.fixture
def read(tmp_path):
    """Return the matrix in a file, and the text of its one warning."""

    def read(name, content=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            X = nz.read(tmp_path / name, **options)
        assert len(caught) <= 1
        return X, "".join(str(warning.message) for warning in caught)

    return read


def table(header, *extras, before="", after="", mark="\t"):
    """Return the text of `VALUES`, each line beginning with its entry of `extras`."""
    lines = [header.split("|")] + [[*e.split("|"), *v] for e, v in zip(extras, VALUES, strict=True)]
    return before + "".join(mark.join(map(str, line)) + "\n" for line in lines) + after


COUNTS = table(
    "Geneid|Chr|Start|End|Strand|Length|s1|s2",
    "g1|1;1|10;90|40;120|+;+|62",
    "g2|1|300|380|-|81",
    "g3|X|700|950|+|251",
    before="# Program:featureCounts\n",
)
PLAIN = table("name|s1|s2", *ROWS)
# By file name: the content, what the warning must name, and whether the samples are the columns.
FILES = {
    "counts.txt": (COUNTS, ["Chr", "Start", "End", "Strand", "Length"], True),
    "peaks.csv": (
        table("peak|chrom|start|stop|s1|s2", "g1|1|5|90", "g2|1|200|260", "g3|2|7|30", mark=","),
        ["chrom", "start", "stop"],
        False,
    ),
    "sites.tsv": (
        table("site|plot_id|lat|lon|s1|s2", "g1|1|52.1|4.3", "g2|1|52.2|4.4", "g3|2|52.0|4.1"),
        ["plot_id", "lat", "lon"],
        False,
    ),
    "htseq.tsv": (PLAIN + "__no_feature\t90\t70\n__too_low_aQual\t0\t0\n", ["__no_feature"], True),
    "star.tab": (PLAIN.replace("g1", "N_unmapped\t9\t9\ng1"), ["N_unmapped"], True),
    "margins.csv": (
        "name,s1,s2,Sum,Mean\ng1,4,0,4,2\ng2,1,6,7,3.5\ng3,0,3,3,1.5\nTotal,5,9,14,7\n",
        ["Sum", "Mean", "Total"],
        False,
    ),
    "m.raw": (
        table("FID|IID|PAT|MAT|SEX|PHENOTYPE|s1|s2", *(f"7|{g}|0|0|1|-9" for g in ROWS), mark=" "),
        ["FID", "PAT", "MAT", "SEX", "PHENOTYPE"],
        False,
    ),
    "m.shared": (
        table("label|Group|numOtus|s1|s2", *(f"0.03|{g}|2" for g in ROWS)),
        ["label", "numOtus"],
        False,
    ),
    "m.count_table": (
        table("Representative_Sequence|total|s1|s2", "g1|4", "g2|7", "g3|3"),
        ["total"],
        False,
    ),
    "short.count_table": (
        "#Compressed Format: x\n#1,s1\t2,s2\nRepresentative_Sequence\ttotal\ts1\ts2\n"
        "g1\t4\t1,4\ng2\t7\t1,1\t2,6\ng3\t3\t2,3\n",
        [],
        True,
    ),
    "old.gct": (
        table("Name|Description|s1|s2", "g1|7", "g2|8", "g3|9", before="#1.2\n3\t2\n"),
        ["Description"],
        True,
    ),
    "new.gct": (
        table(
            "id|size|s1|s2",
            "dose|-666|1|2\ng1|7".replace("|", "\t"),
            "g2|8",
            "g3|9",
            before="#1.3\n3\t2\t1\t1\n",
        ),
        ["size", "dose"],
        True,
    ),
    "series.txt": (
        table(
            '"ID_REF"|"s1"|"s2"',
            *ROWS,
            before='!Series_title\t"5" of rain"\n\n!series_matrix_table_begin\n',
            after="!series_matrix_table_end\n",
        ),
        [],
        True,
    ),
    "m.biom": (
        json.dumps(
            {
                "rows": [{"id": one} for one in ROWS],
                "columns": [{"id": one} for one in COLUMNS],
                "matrix_type": "sparse",
                "data": [[0, 0, 4], [1, 0, 1], [1, 1, 6], [2, 1, 3]],
            }
        ),
        [],
        True,
    ),
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_only_the_measurements_are_read(read, name, zipped):
    text, named, by_column = FILES[name]
    content = gzip.compress(text.replace("\n", "\r\n").encode()) if zipped else text
    X, note = read(name + ".gz" * zipped, content)
    assert (np.asarray(X).tolist(), list(X.rows), list(X.columns)) == (VALUES, ROWS, COLUMNS)
    assert all(repr(one) in note for one in named)
    assert ("samples are the columns" in note) == by_column


def test_a_typed_table_is_treated_like_text(read, tmp_path):
    (tmp_path / "m.tsv").write_text(COUNTS)
    pd.read_csv(tmp_path / "m.tsv", sep="\t", skiprows=1).to_parquet(tmp_path / "m.parquet")
    X, note = read("m.parquet")
    assert (np.asarray(X).tolist(), list(X.rows), "'Length'" in note) == (VALUES, ROWS, True)
    with pytest.warns(UserWarning, match="'Length'"):
        assert nz.stream(tmp_path / "m.parquet")[:].to_frame().equals(X.to_frame())


def test_words_that_name_annotation_elsewhere_are_data(read):
    words = ["code", "end", "id", "length", "mean", "start", "sum", "total"]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(2, (9, 8)), list("abcdefghi"), words)
    X, note = read("m.csv", counts.to_csv())
    assert (list(X.columns), note) == (words, "")


def test_a_total_is_found_where_the_labels_come_last(read):
    X, note = read("m.csv", "a,b,name\n4,0,p\n1,6,q\n0,3,r\n5,9,Total\n")
    assert (np.asarray(X).tolist(), "'Total'" in note) == (VALUES, True)


def test_a_total_is_known_by_its_arithmetic_alone(read):
    X, note = read("m.csv", "x,a,b,N\np,12,30,42\nq,7,21,28\nr,40,3,43\n")
    assert (list(X.columns), "'N'" in note) == (["a", "b"], True)
    assert read("m.csv", "x,a,b,c\np,1,0,1\nq,0,1,1\nr,1,1,2\ns,2,1,3\n")[0].shape == (4, 3)


@pytest.mark.parametrize(
    ("text", "message", "ways"),
    [
        ("x,a,b,Total\np,1,2,9\nq,3,4,8\n", "not the sum", [{"drop": "Total"}, {"drop": []}]),
        (
            "k,a,b\n9107,1,2\n3011,0,1\n8452,3,3\n7719,1,0\n6120,2,2\n",
            "row labels or data",
            [{"row_labels": True}, {"row_labels": False}],
        ),
    ],
)
def test_what_is_unclear_is_asked(read, text, message, ways):
    with pytest.raises(nz.DataError, match=message):
        read("m.csv", text)
    assert [read("m.csv", text, **way)[0].shape[1] for way in ways] == [2, 3]


def test_the_options_override_the_guesses(read):
    def columns(**options):
        return list(read("m.txt", COUNTS, **options)[0].columns)

    assert columns(columns=["s2", "Length"]) == columns(columns=[7, 5]) == ["s2", "Length"]
    assert columns(drop="s1") == ["s2"]
    assert columns(drop=["Start", "End", "Chr"], skip=1) == COLUMNS
    assert list(read("m.txt", COUNTS, drop=["g2"])[0].rows) == ["g1", "g3"]
    assert read("m.csv", FILES["margins.csv"][0], drop=[])[0].shape == (4, 4)
    assert read("m.csv", "1,2,3,4\n5\n" + PLAIN, skip=2)[0].shape == (3, 2)
    assert read("m.biom", FILES["m.biom"][0], columns="s2", drop="g1")[0].shape == (2, 1)
    turned, note = read("m.biom", transpose=True)
    assert (list(turned.rows), note) == (COLUMNS, "")
    with pytest.raises(nz.DataError, match="no column 's3'"):
        columns(columns=["s3"])
    with pytest.raises(nz.DataError, match="both the name of a column and the position"):
        read("m.csv", "id,2,1\np,5,6\n", columns=[1])


def test_the_options_on_the_command_line(tmp_path, capsys):
    (path := tmp_path / "m.txt").write_text(COUNTS)
    assert (
        main(["inspect", str(path), "--skip", "1", "--columns", "Length,s1", "--drop", "g3"]) == 0
    )
    out = capsys.readouterr().out
    assert "2 rows × 2 columns" in out
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(["inspect", str(path)]) == 0
    assert "add --transpose" in capsys.readouterr().err


def test_labels_are_found_and_told_apart(read):
    X, note = read("m.csv", "Entrez,a\n912,3\n40,1\n5521,0\n")
    assert (list(X.rows), "'Entrez'" in note) == (["912", "40", "5521"], True)
    X, note = read("m.csv", "a,b,rownames\n3,1,912\n1,4,40\n0,2,5521\n")
    assert (list(X.columns), "'rownames'" in note) == (["a", "b"], True)
    X, note = read("m.csv", "change,context,a\nC>A,ACA,1\nC>A,ACC,2\nC>T,ACA,3\n")
    assert list(X.rows) == ["A[C>A]A", "A[C>A]C", "A[C>T]A"]
    assert "mutation channels" in note
    X, note = read("m.csv", "site,a,b\n,1,2\n,3,4\n")
    assert (list(X.columns), "'site'" in note) == (["a", "b"], True)


def write_compressed(group, values):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(values, part)


@pytest.mark.parametrize("kind", ["10x-3", "10x-2", "loom", "biom"])
def test_hdf5_is_known_by_its_groups(read, tmp_path, kind):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        if kind == "loom":
            file["matrix"], file["row_attrs/Gene"], file["col_attrs/CellID"] = VALUES, ROWS, COLUMNS
        elif kind == "biom":
            file["observation/ids"], file["sample/ids"] = ROWS, COLUMNS
            write_compressed(file.create_group("observation/matrix"), sparse.csr_array(VALUES))
        else:
            group = file.create_group("matrix" if kind == "10x-3" else "mm10")
            group["features/name" if kind == "10x-3" else "gene_names"] = np.bytes_(ROWS)
            group["barcodes"] = np.bytes_(COLUMNS)
            write_compressed(group, sparse.csc_array(VALUES))
    for X, note in (read("m.h5"), read("z.gz", gzip.compress((tmp_path / "m.h5").read_bytes()))):
        assert (np.asarray(X).tolist(), list(X.rows), list(X.columns)) == (VALUES, ROWS, COLUMNS)
        assert "samples are the columns" in note


def test_a_heap_on_which_hdf5_would_loop_is_refused(read, tmp_path):
    with h5py.File(tmp_path / "m.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"] = VALUES, ROWS
    content = bytearray((tmp_path / "m.loom").read_bytes())
    first = content.index(b"GCOL") + 16
    content[first : first + 16] = bytes(16)
    with pytest.raises(nz.DataError, match="heaps of texts is damaged"):
        read("m.loom", bytes(content))


def test_10x_samples_that_share_a_folder(read, tmp_path):
    for prefix in ("a", "ab"):
        (tmp_path / f"{prefix}_genes.tsv").write_text(f"e\t{prefix}\n")
        (tmp_path / f"{prefix}_barcodes.tsv").write_text("c\n")
        (tmp_path / f"{prefix}_matrix.mtx").write_text(
            "%%MatrixMarket matrix coordinate integer general\n1 1 1\n1 1 5\n"
        )
    assert list(read("ab_matrix.mtx", format="10x")[0].rows) == ["ab"]
    assert list(read("", key="a")[0].rows) == ["a"]


def test_genotypes_and_pairs(read, tmp_path):
    (tmp_path / "m.ind").write_text("ann F pop\nbo M pop\ncy U pop\n")
    X, _ = read("m.geno", "012\n290\n")
    np.testing.assert_array_equal(X, [[0, 1, 2], [2, np.nan, 0]])
    assert list(X.columns) == ["ann", "bo", "cy"]
    for text in (
        "1 1:4\n1 1:1 2:6\n0 2:3\n",
        "-1 qid:1 0:4 # x\n+1 qid:1 0:1 1:6.0\n2 qid:2 1:3\n",
    ):
        assert np.asarray(read("m.txt", text)[0]).tolist() == VALUES


def test_a_far_feature_number_builds_no_list_of_labels(read):
    assert isinstance(read("m.svm", "1 1:4\n0 99999:1\n")[0].columns, pd.RangeIndex)


def test_a_library_that_runs_out_of_memory_gives_a_data_error(read, monkeypatch):
    monkeypatch.setattr(json, "loads", lambda _: bytearray(2**62))
    with pytest.raises(nz.DataError, match="ran out of memory"):
        read("m.biom", FILES["m.biom"][0])


@pytest.mark.parametrize("mark", ["\t", "::"])
def test_a_long_table_without_a_header_loses_no_line(read, mark):
    text = "8 31 4 880000001\n8 12 2 880000002\n5 31 1 880000003\n".replace(" ", mark)
    assert "looks like a long table" in read("m.dat", text)[1]
    with pytest.raises(nz.DataError, match=r"long=\(0, 1, 2\)"):
        read("m.dat", long=True, absent="zero")
    with pytest.raises(nz.DataError, match="may be field names or data"):
        read("m.dat", long=("8", "31", "4"), absent="zero")
    for given in ({}, {"delimiter": mark}):
        X, _ = read("m.dat", long=(0, 1, 2), absent="zero", **given)
        assert np.asarray(X).tolist() == [[4, 2], [1, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"text": "some words here"}\n{"text": "and more words"}\n', "JSON"),
        ("<?xml version='1.0'?>\n<a>some words</a>\n", "XML"),
        (">one\n" + "ACGT" * 9 + "\n", "sequences"),
        ("##fileformat=VCFv4.2\n", "plink --recode"),
        ("name,town\nAnn,Rome\nBo,Oslo\n", "No column holds numbers"),
        ("# Program:featureCounts\nGeneid\tChr\tStart\n", "no data"),
        (b"BZh91AY&SY\x00\x01\xff", "Unpack"),
        (np.arange(1.0, 400).tobytes(), "not a text file"),
        (b"\x00\xd8\x00\x00" * 99, "not a text file"),
        ("#1.2\n9\t2\nName\tDescription\ta\tb\ng\tx\t1\t2\n", "cut short"),
        (FILES["series.txt"][0][:-30], "cut short"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_structured_files_are_never_read_as_documents(read, content, message):
    with pytest.raises(nz.DataError, match=message) as raised:
        read("m.txt", content)
    assert "encoding" not in str(raised.value)


def test_the_manual_and_the_help_list_every_format(capsys):
    with pytest.raises(SystemExit):
        main(["inspect", "--help"])
    manual = (Path(__file__).parents[2] / "docs" / "data.md").read_text("utf-8")
    assert ", ".join(FORMATS) in " ".join(capsys.readouterr().out.split())
    assert [name for name in FORMATS if f"`{name}`" not in manual] == []
