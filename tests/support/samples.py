"""A small file of each format that `read` takes, and of each layout that has its own parser."""

import gzip
import json
from collections.abc import Callable
from typing import NamedTuple

import anndata
import h5py
import numpy as np
import pandas as pd
import rdata
import scipy.io
from scipy import sparse

TABLE = pd.DataFrame(
    [[1, 0, 2.5], [0, 2, 1], [4, 1, 0], [2, 0, 7]],
    pd.Index(["p", "q", "r", "Zoë"], object),
    pd.Index(["u", "v", "w"], object),
)
# Typed tables hold one column as text, to which a decimal mark applies.
MIXED = TABLE.astype({"w": str}).astype({"w": object})
TABS = TABLE.to_csv(sep="\t", header=False, lineterminator="\n")
MARKET = (
    "%%MatrixMarket matrix coordinate real skew-symmetric\n% Note\n3 3 3\n3 1 1\n2 1 2.5\n3 2 2\n"
)
LONG = {"long": True, "absent": "missing"}


class Sample(NamedTuple):
    """A format, with its text, or the texts of a folder's files, or a function that writes it."""

    format: str
    content: str | dict[str, str] | Callable
    options: dict = {}  # noqa: RUF012


def hdf5(datasets, attributes=(), **options):
    """Return a function that writes these data sets, with a group for each sparse matrix."""

    def write(path):
        with h5py.File(path, "w", **options) as file:
            for name, values in datasets.items():
                if sparse.issparse(values):
                    for part in ("data", "indices", "indptr"):
                        file[f"{name}/{part}"] = getattr(values, part)
                else:
                    file[name] = values
            for name in attributes:
                file[name].attrs.update(attributes[name])

    return write


def new_mat(path):
    # h5py keeps this attribute in a heap of texts.
    hdf5({"X": TABLE.T}, {"X": {"MATLAB_class": "double"}}, userblock_size=512)(path)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def records(labels):
    return np.array([(one.encode(), 1) for one in labels], [("index", "S8"), ("batch", int)])


def parts(path):
    path.mkdir()
    for number, rows in ((2, MIXED[:3]), (10, MIXED[3:])):
        rows.to_parquet(path / f"part.{number}.parquet")
    (path / "_SUCCESS").touch()


ROWS, COLUMNS = map(list, TABLE.axes)
CSR, CSC = sparse.csr_array(TABLE), sparse.csc_array(TABLE)
BIOM = {
    "matrix_type": "sparse",
    "rows": [{"id": "p"}, {"id": "q"}],
    "columns": [{"id": "u"}, {"id": "v"}],
    "data": [[0, 0, 1], [1, 1, 2]],
}
SAMPLES = {
    "m.csv": Sample("csv", TABLE.to_csv(index_label="name")),
    "m.csv.gz": Sample(
        "csv", lambda p: p.write_bytes(gzip.compress(TABS.encode("utf-16"), mtime=0))
    ),
    "rich.tsv": Sample("csv", f'Title\nname\tu\t"v"\tw\n\tmg\tmg\t%\n{TABS}Total\t7\t3\t10.5\n'),
    "axes.csv": Sample("csv", "410.5,411,411.5,412\n1,0,2.5,4\n0,2,1,1\n5,2,0,1\n"),
    "channels.csv": Sample("csv", "type,context,a,b\nC>A,ACA,1,2.5\nC>A,ACC,2,0\nC>T,ACA,0,4\n"),
    "long.csv": Sample("csv", "user,item,rating\np,u,1\np,v,2.5\nq,u,2\n", LONG),
    "m.xlsx": Sample("xlsx", MIXED.to_excel),
    "m.parquet": Sample("parquet", MIXED.to_parquet),
    "parts": Sample("parquet", parts),
    "frame.rda": Sample("rda", lambda p: rdata.write_rda(p, {"x": MIXED}, compression=None)),
    "matrix.rds": Sample("rda", lambda p: rdata.write_rds(p, TABLE.to_numpy(), compression=None)),
    "m.mtx": Sample("mtx", MARKET),
    "array.mtx": Sample("mtx", "%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n"),
    "m.npy": Sample("npy", lambda p: np.save(p, TABLE)),
    "m.npz": Sample("npz", lambda p: np.savez(p, X=TABLE)),
    "sparse.npz": Sample("npz", lambda p: sparse.save_npz(p, CSR, compressed=False)),
    "m.mat": Sample("mat", lambda p: scipy.io.savemat(p, {"X": CSC})),
    "new.mat": Sample("mat", new_mat),
    "m.h5ad": Sample("h5ad", lambda p: anndata.AnnData(CSR, TABLE[[]], TABLE.T[[]]).write_h5ad(p)),
    "old.h5ad": Sample(
        "h5ad",
        hdf5(
            {"X": CSR, "obs": records(ROWS), "var": records(COLUMNS)}
            | {"raw.X": 2 * TABLE.iloc[:, :2], "raw.var": records(COLUMNS[:2])},
            {"X": {"h5sparse_format": "csr", "h5sparse_shape": TABLE.shape}},
        ),
    ),
    "tenx": Sample(
        "10x",
        {"matrix.mtx": MARKET, "genes.tsv": "a\tp\nb\tq\nc\tr\n", "barcodes.tsv": "u\nv\nw\n"},
    ),
    "m.h5": Sample(
        "10x", hdf5({"matrix": CSC, "matrix/features/name": ROWS, "matrix/barcodes": COLUMNS})
    ),
    "m.loom": Sample(
        "loom", hdf5({"matrix": TABLE, "row_attrs/Gene": ROWS, "col_attrs/CellID": COLUMNS})
    ),
    "m.gct": Sample("gct", f"#1.3\n4\t3\t0\t1\nid\tu\tv\tw\ndose\t1\t2\t3\n{TABS}"),
    "series.txt": Sample(
        "geo", f"!series_matrix_table_begin\nID_REF\tu\tv\tw\n{TABS}!series_matrix_table_end\n"
    ),
    "counts.txt": Sample(
        "featurecounts",
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tu\tv\np\t1\t10\t40\t+\t31\t1\t2.5\n"
        "q\t1\t50\t70\t-\t21\t2\t0\n",
    ),
    "htseq.txt": Sample("htseq", f"{TABS}__no_feature\t9\t8\t9\n"),
    "old.biom": Sample("biom", json.dumps(BIOM)),
    "new.biom": Sample(
        "biom", hdf5({"observation/matrix": CSR, "observation/ids": ROWS, "sample/ids": COLUMNS})
    ),
    "m.shared": Sample(
        "mothur", "label\tGroup\tnumOtus\tu\tv\n0.03\tp\t2\t1\t2.5\n0.03\tq\t2\t2\t0\n"
    ),
    "m.count_table": Sample(
        "mothur", "#Compressed Format\n#1,u\t2,v\nname\ttotal\tu\tv\np\t1\t1,1\nq\t5\t1,2\t2,3\n"
    ),
    "m.raw": Sample(
        "plink", "FID IID PAT MAT SEX PHENOTYPE u v\n7 p 0 0 1 -9 1 0.5\n7 q 0 0 2 -9 2 NA\n"
    ),
    "m.geno": Sample("geno", "012\n290\n110\n"),
    "m.svm": Sample("svmlight", "# one-based\n1 1:1 3:2.5\n0 2:2\n1 1:4\n"),
    "docword.txt": Sample("uci", "3\n3\n3\n1 1 2\n1 3 1\n3 2 1\n"),
    "m.ldac": Sample("ldac", "2 0:2 2:1\n0\n1 1:1\n"),
    "notes.txt": Sample("text", "Red fish, blue fish\nBlue sky\nNo fish at all\n"),
}


def written(name, folder):
    """Write the sample of this name into the folder, and return its path."""
    path, content = folder / name, SAMPLES[name].content
    if callable(content):
        content(path)
    elif isinstance(content, str):
        path.write_text(content, "utf-8")
    else:
        path.mkdir()
        for part, text in content.items():
            (path / part).write_text(text, "utf-8")
    return path
