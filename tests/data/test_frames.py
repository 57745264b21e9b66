"""Frames that are not what a matrix should be: long tables, and samples in the columns."""

import unicodedata

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from sklearn.datasets import load_iris

import nbmf_zoo as nz
from nbmf_zoo.models import GammaPoisson

RNG = np.random.default_rng(0)
USERS, ITEMS = np.nonzero(RNG.random((30, 20)) < 0.4)
RATINGS = pd.DataFrame({"user": USERS, "item": ITEMS, "rating": RNG.integers(1, 6, len(USERS))})
UNNAMED = RATINGS.set_axis(list("abc"), axis=1)
GENES = pd.DataFrame(RNG.poisson(5, (20, 7)), [f"ENSG{i:011}" for i in range(20)], list("abcdefg"))

DOORS = {
    "as_matrix": nz.as_matrix,
    "holdout": nz.holdout,
    "stream": nz.stream,
    "fit": lambda X: nz.fit(GammaPoisson(2), X),
    "select_rank": lambda X: nz.select_rank(GammaPoisson(), X, [1, 2]),
    "Factorizer": lambda X: nz.Factorizer(GammaPoisson(2)).fit(X),
}
LONG = {
    "integers": RATINGS,
    "floats": RATINGS.astype(float),
    "polars": pl.DataFrame(RATINGS.to_dict("list")),
    "five lines": RATINGS[:5],
    "a pair given twice": pd.concat([RATINGS, RATINGS[:3]]),
    "more fields": RATINGS.assign(**dict.fromkeys("pqrs", 1)),
    "unnamed": UNNAMED.astype(float),
    "value first": UNNAMED.iloc[:, ::-1],
    "with times": UNNAMED.assign(d=1_600_000_000 + np.arange(len(UNNAMED))),
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("name", LONG)
def test_a_long_table_is_refused_at_every_door(name, door):
    with pytest.raises(nz.DataError, match="long=True"):
        DOORS[door](LONG[name])
    assert nz.as_matrix(LONG[name], long=False).shape == LONG[name].shape


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("name", ["integers", "floats", "five lines", "unnamed", "with times"])
def test_a_long_file_is_refused(name, ending, tmp_path):
    getattr(LONG[name], f"to_{ending}")(tmp_path / f"long.{ending}", index=False)
    with pytest.raises(nz.DataError, match="long=True"):
        nz.read(tmp_path / f"long.{ending}")


@pytest.mark.parametrize("door", [nz.read, nz.stream])
def test_samples_in_a_files_columns_get_the_same_words(door, tmp_path):
    GENES.to_parquet(tmp_path / "genes.parquet")
    with pytest.warns(UserWarning, match="The rows are genes, so the samples are the columns"):
        door(tmp_path / "genes.parquet")


@pytest.mark.filterwarnings("ignore:The data frame looks like a long table")
def test_ordinary_narrow_tables_are_not_refused():
    shapes = [(rows, columns) for rows in (6, 12, 20, 50, 300) for columns in (3, 4, 6)]
    tables = [RNG.poisson(rate, shape) for shape in shapes for rate in (1, 5, 30, 300) * 5]
    months = pd.DataFrame({"year": np.arange(60) // 12, "month": np.arange(60) % 12})
    words = pd.DataFrame(RNG.poisson(1, (40, 3)), columns=["user", "item", "word"])
    for table in [*tables, load_iris().data[:, :3], months.assign(tea=1.5, coffee=2.5), words]:
        assert nz.as_matrix(pd.DataFrame(table)).shape == table.shape


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("container", [pd.DataFrame, xr.DataArray, anndata.AnnData])
def test_samples_in_the_columns_get_the_same_words_at_every_door(door, container):
    # The suite turns a warning into an error, which spares the fit.
    with pytest.raises(UserWarning, match="The rows are genes, so the samples are the columns"):
        DOORS[door](container(GENES))


def test_transpose_settles_which_way_round_a_frame_is():
    assert nz.as_matrix(GENES, transpose=True).to_frame().equals(GENES.T.astype(float))
    assert nz.as_matrix(nz.as_matrix(GENES, transpose=False)).shape == GENES.shape


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_a_label_is_one_however_unicode_writes_it(kind, tmp_path):
    names = [unicodedata.normalize("NFD", "René"), "René", "Ann"]
    frame = pd.DataFrame(
        {"who": pd.Series(names, dtype=kind), "what": list("xyx"), "count": [1, 2, 3]}
    )
    frame.to_csv(tmp_path / "long.csv", index=False)
    how = {"long": True, "absent": "zero"}
    for X in (nz.as_matrix(frame, **how), nz.read(tmp_path / "long.csv", **how)):
        assert (X.rows.tolist(), np.asarray(X).tolist()) == (["René", "Ann"], [[1, 2], [3, 0]])


def test_labels_that_differ_only_by_case_are_kept_apart_and_named():
    frame = pd.DataFrame({"who": ["ann", "bo", "ANN"], "what": list("xyy"), "n": 1})
    with pytest.warns(UserWarning, match="letter case.*'ann', 'ANN'"):
        assert nz.as_matrix(frame, long=True, absent="zero").shape == (3, 2)
