import anndata
import numpy as np
import pandas as pd
import pyarrow
import pytest
from damage import is_open
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.data._open_stream import streamed_if_possible

VALUES = np.arange(35.0).reshape(7, 5) % 4
FRAME = pd.DataFrame(VALUES, ["007", *"bcdefg"], list("vwxyz"))


def annotated(values):
    return anndata.AnnData(values, FRAME[[]], FRAME.T[[]], layers={"twice": 2 * values})


WRITERS = {
    "c.npy": lambda path: np.save(path, VALUES.astype(np.uint8)),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(VALUES.astype(">f8"))),
    "dense.h5ad": lambda path: annotated(VALUES).write_h5ad(path),
    "sparse.h5ad": lambda path: annotated(sparse.csr_matrix(VALUES)).write_h5ad(path),
    "index.parquet": lambda path: FRAME.to_parquet(path, row_group_size=3),
    "labels.parquet": lambda path: FRAME.reset_index().assign(note="text").to_parquet(path),
    "plain.parquet": lambda path: FRAME.where(FRAME > 0).to_parquet(path, index=False),
    "counted.parquet": lambda path: FRAME.set_axis(pd.RangeIndex(3, 10)).to_parquet(path),
    "both.parquet": lambda path: FRAME.assign(note="text")[["note", *FRAME]].to_parquet(path),
}


@pytest.mark.filterwarnings("ignore:.*(Set aside|Read X)")
@pytest.mark.parametrize("name", WRITERS)
def test_a_stream_gives_what_read_does(name, tmp_path, monkeypatch):
    monkeypatch.setattr("nbmf_zoo.data._open_stream._CELLS_AT_ONCE", 14)
    WRITERS[name](path := tmp_path / name)
    X, whole = nz.stream(path), nz.read(path)
    assert (X.shape, X.is_sparse, X.positional) == (whole.shape, whole.is_sparse, whole.positional)
    assert X.n_observed == whole.n_observed
    for rows in ([6, 2, 3, 4], slice(None), -1, slice(0), (slice(1, None, 2), [4, 0])):
        pd.testing.assert_frame_equal(X[rows].to_frame(), whole[rows].to_frame())


def test_open_arrays_and_layers_are_streamed(tmp_path):
    for name in ("c.npy", "sparse.h5ad"):
        WRITERS[name](tmp_path / name)
    backed = anndata.read_h5ad(tmp_path / "sparse.h5ad", backed="r")
    for source in (np.load(tmp_path / "c.npy", mmap_mode="r"), backed, FRAME):
        np.testing.assert_array_equal(nz.stream(source)[2:5], VALUES[2:5])
    assert list(nz.stream(backed).rows) == list(FRAME.index)
    np.testing.assert_array_equal(nz.stream(tmp_path / "sparse.h5ad", key="twice"), 2 * VALUES)
    assert nz.stream(backed, absent="missing").n_observed == np.count_nonzero(VALUES)


def test_a_backed_file_may_close_and_its_views_are_refused(tmp_path):
    WRITERS["sparse.h5ad"](tmp_path / "x.h5ad")
    X = nz.stream(backed := anndata.read_h5ad(tmp_path / "x.h5ad", backed="r"))
    backed.file.close()
    np.testing.assert_array_equal(X, VALUES)
    with pytest.raises(nz.DataError, match="view of a backed AnnData"):
        nz.stream(backed[:3])


def test_what_can_only_be_read_whole_is_still_transformed(tmp_path):
    annotated(sparse.csc_matrix(VALUES)).write_h5ad(tmp_path / "x.h5ad")
    X = streamed_if_possible(anndata.read_h5ad(tmp_path / "x.h5ad", backed="r"))
    np.testing.assert_array_equal(X, VALUES)


def test_a_parquet_row_group_is_not_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("nbmf_zoo.data._open_stream._CELLS_AT_ONCE", 10_000)
    values = np.random.default_rng(0).random((1_000_000, 2))
    pd.DataFrame(values, columns=["a", "b"]).to_parquet(tmp_path / "x.parquet")
    before, X = pyarrow.total_allocated_bytes(), nz.stream(tmp_path / "x.parquet")
    np.testing.assert_array_equal(X[-3:], values[-3:])
    assert pyarrow.total_allocated_bytes() - before < values.nbytes / 2


def test_a_last_row_with_the_name_of_a_total_is_streamed_with_a_warning(tmp_path):
    FRAME.rename(index={FRAME.index[-1]: "all"}).to_parquet(tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match="include totals"):
        assert nz.stream(tmp_path / "x.parquet").shape == FRAME.shape


@pytest.mark.parametrize("place", [0, 3, 7])
def test_a_row_that_is_the_total_is_not_streamed(tmp_path, place):
    total = FRAME.sum().to_frame("Total").T
    pd.concat([FRAME[:place], total, FRAME[place:]]).to_parquet(tmp_path / "x.parquet")
    with pytest.warns(UserWarning, match="Set aside .*'Total'"):
        X = nz.stream(tmp_path / "x.parquet")
    assert X[:].to_frame().to_dict() == FRAME.to_dict()


def cut_short(path):
    np.save(path, VALUES)
    path.write_bytes(path.read_bytes()[:-9])


def bad_footer(path):
    path.write_bytes(FRAME.to_parquet()[:-20] + b"PAR1")


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("x.csv", FRAME.to_csv, "Only .parquet, .npy, .h5ad files"),
        ("x.npy", cut_short, "damaged"),
        ("x.npy", lambda path: np.save(path, VALUES.astype(object)), "could run any code"),
        ("x.npy", lambda path: np.save(path, VALUES[0]), "Expected rows × columns"),
        ("x.h5ad", lambda path: annotated(sparse.csc_matrix(VALUES)).write_h5ad(path), "tocsr"),
        ("x.parquet", lambda path: FRAME[:0].to_parquet(path), "empty"),
        ("x.parquet", bad_footer, "damaged"),
    ],
)
def test_what_cannot_be_streamed_is_refused_and_closed(name, write, words, tmp_path):
    write(path := tmp_path / name)
    with pytest.raises(nz.DataError) as held:
        nz.stream(path)
    assert not is_open(path)
    assert held.match(f"{name}: .*({words})")


def test_text_in_a_late_row_is_refused_when_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("nbmf_zoo.data._open_stream._CELLS_AT_ONCE", 14)
    FRAME.astype(str).assign(w=[*"123456", "many"]).to_parquet(path := tmp_path / "x.parquet")
    with pytest.raises(nz.DataError, match=r"x\.parquet: .*(7.*'many'|'many'.*7)"):
        nz.stream(path)[:]


def test_a_refused_file_can_be_saved_again_as_its_error_advises(tmp_path):
    annotated(sparse.csc_matrix(VALUES)).write_h5ad(path := tmp_path / "x.h5ad")
    with pytest.raises(nz.DataError) as held:  # A notebook holds its last error in the same way.
        nz.stream(path)
    WRITERS["sparse.h5ad"](path)
    np.testing.assert_array_equal(nz.stream(path, key="twice"), 2 * VALUES)
    assert held.match("Save it again")
