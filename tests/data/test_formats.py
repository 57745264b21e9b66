import gzip
import io
import json
import os
import pickle
import struct
import sys
import zipfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import scipy.io
from samples import TABLE, written
from scipy import sparse

import nbmf_zoo as nz

LABELS = ["007", "NA", "Zoë", "東京", "a,b", 'say "x"', "1e5", "x;y", "true", "-"]


def random_table(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9, 2)
    values = [
        rng.random(shape) < 0.5,
        rng.poisson(2, shape),
        rng.normal(size=shape) * 10.0 ** rng.integers(-8, 9),
    ][seed % 3]
    values = np.where(rng.random(shape) < 0.15, np.nan, values)
    values[0, 0] = values[-1, -1] = 1
    rows, columns = (
        [f"{axis}{i}" for i in range(2)] + list(map(str, rng.permutation(LABELS))) for axis in "rc"
    )
    return pd.DataFrame(
        values, pd.Index(rows[: shape[0]], object), pd.Index(columns[: shape[1]], object)
    )


def write_10x(table, folder):
    folder.mkdir()
    with gzip.open(folder / "matrix.mtx.gz", "wb") as stream:
        scipy.io.mmwrite(stream, sparse.coo_array(table), symmetry="general")
    (folder / "genes.tsv").write_text("".join(f"id\t{name}\n" for name in table.index), "utf-8")
    (folder / "barcodes.tsv").write_text("\n".join(table.columns), "utf-8")


def write_new_mat(table, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("X", data=table.to_numpy().T).attrs["MATLAB_class"] = np.bytes_(
            "double"
        )
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_loom(table, path):
    with h5py.File(path, "w") as file:
        file["matrix"] = table.to_numpy()
        file["row_attrs/Gene"], file["col_attrs/CellID"] = list(table.index), list(table.columns)


def write_hdf5(table, path, kind):
    names = {"10x": "matrix matrix/features/name matrix/barcodes"}.get(
        kind, "observation/matrix observation/ids sample/ids"
    )
    group, rows, columns = names.split()
    values = (sparse.csc_array if kind == "10x" else sparse.csr_array)(table)
    with h5py.File(path, "w") as file:
        file[rows], file[columns] = list(table.index), list(table.columns)
        for part in ("data", "indices", "indptr"):
            file[f"{group}/{part}"] = getattr(values, part)


def write_biom(table, path):
    rows, columns = ([{"id": label} for label in axis] for axis in table.axes)
    data = table.to_numpy().tolist()
    path.write_text(
        json.dumps({"matrix_type": "dense", "rows": rows, "columns": columns, "data": data})
    )


def write_gct(table, path):
    described = pd.concat([pd.Series("na", table.index, name="Description"), table], axis=1)
    sizes = "#1.2\n{}\t{}\n".format(*table.shape)
    path.write_text(sizes + described.to_csv(sep="\t", index_label="Name"), "utf-8")


def write_series(table, path):
    text = table.to_csv(sep="\t", index_label="ID_REF", na_rep="null")
    path.write_text(f"!series_matrix_table_begin\n{text}!series_matrix_table_end\n", "utf-8")


def write_colons(table, path):
    lines = as_long(table).astype(object).itertuples(index=False)
    path.write_text("".join(f"{r}::{c}::{value}\n" for r, c, value in lines), "utf-8")


def as_long(table):
    return table.rename_axis(index="r", columns="c").melt(ignore_index=False).reset_index()


LONG = {"long": True, "absent": "missing"}
# By file name: the writer, whether labels are kept, and the options.
WRITERS = {
    "m.csv": (lambda t, p: t.to_csv(p), True, {}),
    "m.tsv.gz": (lambda t, p: t.to_csv(p, sep="\t", na_rep="NA", index_label=False), True, {}),
    "euro.csv": (lambda t, p: t.to_csv(p, sep=";", decimal=",", encoding="utf-16"), True, {}),
    "m.xlsx": (lambda t, p: t.to_excel(p, startrow=2, startcol=1), True, {}),
    "m.parquet": (lambda t, p: t.to_parquet(p), True, {}),
    "flat.parquet": (lambda t, p: t.reset_index().to_parquet(p, index=False), True, {}),
    "long.csv": (lambda t, p: as_long(t).to_csv(p, index=False), True, LONG),
    "long.parquet": (
        lambda t, p: as_long(t).to_parquet(p),
        True,
        LONG | {"long": ("r", "c", "value")},
    ),
    "m.h5ad": (lambda t, p: anndata.AnnData(t).write_h5ad(p), True, {}),
    "m.rda": (lambda t, p: rdata.write_rda(p, {"x": t}), True, {}),
    "tenx": (write_10x, True, {}),
    "m.h5": (lambda t, p: write_hdf5(t, p, "10x"), True, {}),
    "m.loom": (write_loom, True, {}),
    "new.biom": (lambda t, p: write_hdf5(t, p, "biom"), True, {}),
    "old.biom": (write_biom, True, {}),
    "m.gct": (write_gct, True, {}),
    "series.txt": (write_series, True, {}),
    "colons.csv": (write_colons, True, LONG | {"long": (0, 1, 2)}),
    "m.mtx": (lambda t, p: scipy.io.mmwrite(p, t.to_numpy(), symmetry="general"), False, {}),
    "m.npy": (lambda t, p: np.save(p, t), False, {}),
    "m.npz": (lambda t, p: np.savez(p, X=t, y=[1, 2]), False, {}),
    "sparse.npz": (lambda t, p: sparse.save_npz(p, sparse.csc_array(t)), False, {}),
    "m.mat": (lambda t, p: scipy.io.savemat(p, {"X": sparse.csc_array(t), "n": 3}), False, {}),
    "new.mat": (write_new_mat, False, {}),
}


# Small whole numbers, drawn at random, now and then repeat as the fields of a long table do.
@pytest.mark.filterwarnings(
    "ignore:.*samples are the columns", "ignore:.*It looks like a long table"
)
@pytest.mark.parametrize("name", WRITERS)
def test_what_is_written_is_read(name, tmp_path):
    write, labelled, options = WRITERS[name]
    for seed in range(15):
        table, path = random_table(seed), tmp_path / f"{seed}" / name
        path.parent.mkdir()
        write(table, path)
        X = nz.read(path, **options)
        np.testing.assert_allclose(X, table, rtol=1e-14, err_msg=f"seed {seed}")
        assert not labelled or (list(X.rows), list(X.columns)) == (
            list(table.index),
            list(table.columns),
        )


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name != "tenx" and not name.endswith(("csv", "mtx"))]
)
def test_a_file_cut_short_is_refused(name, tmp_path):
    write, _, options = WRITERS[name]
    write(random_table(2), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(nz.DataError, match=f"{name}: "):
        nz.read(path, **options)


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return nz.read(tmp_path / name, **options)

    return read


@pytest.mark.filterwarnings("ignore:.*(Took the words|a document per line)")
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("docword.x.txt", "3\r3\r3\r\n1 1 2\r\n1 3 1\r\n3 2 1\r\n"),
        ("x.dat", "\ufeff2 0:2 2:1\n0\n1 1:1\n"),
        ("notes.txt", "Cat, cat; fish!\n\nDog.\n"),
    ],
)
def test_bags_of_words(read, tmp_path, name, content):
    for words in ("vocab.x.txt", "x.vocab"):
        (tmp_path / words).write_text("cat\ndog\nfish\n")
    X = read(name, content)
    assert (np.asarray(X).tolist(), list(X.columns)) == (
        [[2, 0, 1], [0, 0, 0], [0, 1, 0]],
        ["cat", "dog", "fish"],
    )


@pytest.mark.filterwarnings("ignore:.*Set aside")
@pytest.mark.parametrize("name", ["m.txt", "m.mat", "m.xls"])
def test_a_table_of_text_is_a_table_under_any_ending(read, name):
    text = "name,town,job,party,a\nAnn,Rome,cook,red,1\nBo,Oslo,vet,blue,0\n"
    assert np.asarray(read(name, text)).tolist() == [[1], [0]]


def test_a_long_table_keeps_given_zeros_apart_from_absent_pairs(read):
    text = "user;item;rating;\n007;x;0;\n007;y;2,5;\nNA;y;yes;\n"
    np.testing.assert_array_equal(read("r.csv", text, **LONG), [[0, 2.5], [np.nan, 1]])
    np.testing.assert_array_equal(read("r.csv", text, long=True, absent="zero"), [[0, 2.5], [0, 1]])


def npy_header(shape, kind="<f8"):
    text = repr({"descr": kind, "fortran_order": False, "shape": shape}).encode()
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.npy", content)
    return stream.getvalue()


PAIRS = "u,i,v\n" + "".join(f"{u},{i},1\n" for u in "abc" for i in ("p", "q"))


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("m.npy", npy_header((10**7, 10**7)), {}, "would need about 1.0 PB"),
        ("m.npz", zipped(X=npy_header((10**7, 10**7))), {}, "would need about"),
        (
            "m.mtx",
            "%%MatrixMarket matrix coordinate real general\n9 9 99999999999999\n1 1 1\n",
            {},
            "would need",
        ),
        (
            "m.mtx",
            "%%MatrixMarket matrix coordinate real general\n9999999999999 9 1\n1 1 1\n",
            {},
            "would need",
        ),
        ("m.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", {}, "damaged"),
        ("docword.txt", "9999999999999\n2\n1\n1 1 1\n", {}, "would need"),
        ("docword.txt", "2\n2\n3\n1 1 1\n", {}, "announces 3 lines"),
        ("docword.txt", "2\n2\n2\n1 1 1\n1 3 1\n", {}, "Line 5 must give"),
        ("m.ldac", "1 0:1\n2 1:1\n", {}, "Line 2 must give"),
        ("m.npy", npy_header((2, 2), "|O") + pickle.dumps(1), {}, "Python objects"),
        ("m.pkl", pickle.dumps(1), {}, "could run any code"),
        ("m.npz", zipped(a=npy_header((2, 2)), b=npy_header((2, 2))), {}, "'a', 'b'. Pass key="),
        ("m.csv", PAIRS, {}, "looks like a long table"),
        ("m.csv", PAIRS, {"long": True}, "absent='zero' or absent='missing'"),
        (
            "m.csv",
            PAIRS + "a,q,2\n",
            LONG | {"header": True},
            "Row 'a', column 'q' is given twice, at line 3 and line 8",
        ),
        ("m.csv", PAIRS, {"key": "x"}, "key does not apply"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "-",
)
def test_what_cannot_be_read_is_explained(read, name, content, options, message):
    with pytest.raises(nz.DataError, match=message):
        read(name, content, **options)


def test_a_workbook_is_read_as_it_looks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "m.xlsx"
    for row in (["Survey"], ["id", "a", "b"], [7, True, "No"], [12, "?", 0.25]):
        book.active.append(row)
    book.active["A3"].number_format = book.active["A4"].number_format = "000"
    book.create_sheet("sums").append(["=1+1"])
    book["sums"].append([1])
    book.save(path)
    with pytest.raises(nz.DataError, match=r"'Sheet', 'sums'. Pass key="):
        nz.read(path)
    with pytest.raises(nz.DataError, match="A1 holds a formula that was never calculated"):
        nz.read(path, key="sums")
    with pytest.warns(UserWarning, match="a title: 'Survey'"):
        X = nz.read(path, key="Sheet")
    assert list(X.rows) == ["007", "012"]
    np.testing.assert_array_equal(X, [[1, 0], [np.nan, 0.25]])


def test_the_old_layout_of_anndata(tmp_path):
    path = written("old.h5ad", tmp_path)
    for door in (nz.read, nz.stream):
        with pytest.warns(UserWarning, match="For 'raw', pass key="):
            assert door(path)[:].to_frame().to_dict() == TABLE.to_dict()
        assert door(path, key="raw")[:].to_frame().to_dict() == (2 * TABLE[["u", "v"]]).to_dict()


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    X = nz.read(folder := written("parts", tmp_path))
    assert (list(X.rows), X.to_frame().to_dict()) == (list(TABLE.index), TABLE.to_dict())
    TABLE[["u"]].to_parquet(folder / "some.parquet")
    with pytest.raises(nz.DataError, match=r"some\.parquet has other columns"):
        nz.read(folder)
    with pytest.raises(nz.DataError, match="no folder"):
        nz.stream(folder)
    with pytest.raises(nz.DataError, match=r"neither a 10x matrix\.mtx nor Parquet.*'parts'"):
        nz.read(tmp_path)


def test_a_library_that_is_absent_gets_its_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read("m.xlsx", b"PK\x03\x04")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("binary/animals.rda", {}, (50, 85)),
        ("binary/catalanparliament.rda", {}, (130, 130)),
        ("binary/lastfm.rda", {}, (1226, 285)),
        ("binary/paleo.rda", {}, (253, 902)),
        ("binary/unvotes.rda", {}, (200, 5429)),
        ("binary/unvotes100coldwar_absna.rda", {}, (100, 3638)),
        ("binary/mnistbinary.rda", {}, (784, 60_000)),
        (
            "senate/S108_votes.csv",
            LONG | {"long": ("icpsr", "rollnumber", "cast_code")},
            (101, 675),
        ),
        ("newsgroups/train_bow.npz", {}, (11_314, 5000)),
        ("newsgroups/test_bow.npz", {}, (7532, 5000)),
        ("cells/pbmc_facs.RData", {"key": "counts"}, (3774, 16_791)),
        ("cells/tenx", {}, (507, 1107)),
        ("signals/ionosphere.rda", {}, (351, 34)),
        ("views/nutrimouse.rda", {"key": "gene"}, (40, 120)),
        ("views/cll_drugs.csv", {}, (310, 200)),
        ("views/cll_mutations.csv", {}, (69, 200)),
        ("temporal/data_NIPS.npy", {}, (11_463, 29)),
        ("temporal/data_lastfm.npy", {}, (7017, 53)),
        ("temporal/icews200123.mat", {"key": "Y_TV"}, (365, 1000)),
    ],
)
def test_the_real_files(real_data, name, options, shape):
    assert nz.read(Path(os.environ["NBMF_ZOO_DATA"]) / name, **options).shape == shape
