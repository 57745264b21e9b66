import anndata
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import sparse, stats

import nbmf_zoo as nz
from nbmf_zoo.data import _holdout

VALUES = np.array([[1, 0, np.nan], [0, 0, 1]])
ROWS, COLUMNS = ["p", "q"], ["a", "b", "c"]
FRAME = pd.DataFrame(VALUES, ROWS, COLUMNS)

CONTAINERS = {
    "array": (VALUES, None, None),
    "lists": ([[True, 0, None], [0, 0.0, 1]], None, None),
    "jax": (jnp.asarray(VALUES), None, None),
    "masked": (np.ma.array([[1, 0, 9], [0, 0, 1]], mask=np.isnan(VALUES)), None, None),
    "sparse array": (sparse.coo_array(VALUES), None, None),
    "sparse matrix": (sparse.csc_matrix(VALUES), None, None),
    "pandas": (FRAME, ROWS, COLUMNS),
    "nullable": (FRAME.astype({"a": "boolean", "c": "Int64"}), ROWS, COLUMNS),
    "objects": (FRAME.astype(object).where(FRAME.notna(), pd.NA), ROWS, COLUMNS),
    "sparse frame": (FRAME.astype(pd.SparseDtype(float, 0)), ROWS, COLUMNS),
    "polars": (pl.DataFrame({"a": [True, False], "b": [0, 0], "c": [None, True]}), None, COLUMNS),
    "xarray": (xr.DataArray(FRAME), ROWS, COLUMNS),
    "anndata": (anndata.AnnData(FRAME), ROWS, COLUMNS),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_values_and_its_labels(name):
    X, rows, columns = CONTAINERS[name]
    matrix = nz.as_matrix(X)
    np.testing.assert_array_equal(matrix, VALUES)
    assert (list(matrix.rows), list(matrix.columns)) == (rows or [0, 1], columns or [0, 1, 2])
    assert matrix.is_sparse == name.startswith("sparse")
    assert matrix.n_observed == 5
    np.testing.assert_array_equal(matrix.T[::-1, [1]], VALUES.T[::-1, [1]])


def test_absent_entries_may_stand_for_missing_cells():
    ratings = sparse.coo_array(([0, 5], ([0, 1], [1, 0])))
    matrix = nz.as_matrix(ratings, absent="missing")
    np.testing.assert_array_equal(matrix, [[np.nan, 0], [5, np.nan]])
    assert matrix.n_observed == 2


def test_the_matrix_does_not_follow_later_changes_to_its_source():
    dense, stored = np.eye(2), sparse.csr_array(np.eye(2))
    matrices = nz.as_matrix(dense), nz.as_matrix(stored)
    dense[0, 0] = stored.data[0] = 7
    assert [np.asarray(matrix)[0, 0] for matrix in matrices] == [1, 1]


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (FRAME.assign(b=[0, "two"]), "row 'q', column 'b' is 'two', not a number"),
        (FRAME.assign(b=[0, -np.inf]), "row 'q', column 'b' is -inf"),
        ([[1, "x"]], "row 0, column 1 is 'x'"),
        ([1, 0], r"shape \(2,\). For one row"),
        ([[1, 0], [1]], "differ in length"),
        (np.zeros((0, 3)), "empty"),
        (np.eye(2) * 1j, "complex"),
        ("votes.csv", "nbmf_zoo.read"),
    ],
)
def test_bad_input_is_explained(X, message):
    with pytest.raises(nz.DataError, match=message):
        nz.as_matrix(X)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_holdout_takes_the_documented_cells(layout, monkeypatch):
    monkeypatch.setattr(_holdout, "_CELLS_AT_ONCE", 20)
    values = np.random.default_rng(1).choice([0, 1, np.nan], (9, 7))
    held = np.random.default_rng(3).random(values.shape) < 0.4
    train, test = nz.holdout(layout(values), 0.4, seed=3)
    np.testing.assert_array_equal(train, np.where(held, np.nan, values))
    np.testing.assert_array_equal(test, np.where(held, values, np.nan))
    assert train.is_sparse == test.is_sparse == (layout is sparse.csr_array)


@pytest.mark.parametrize("arguments", [{"fraction": 25}, {"by": "rows"}])
def test_holdout_checks_its_arguments(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must"):
        nz.holdout(VALUES, **arguments)


def test_holdout_by_counts_thins_each_cell():
    values = np.random.default_rng(0).poisson(3, (60, 50)).astype(float)
    values[0, 0] = np.nan
    train, test = nz.holdout(sparse.csr_array(values), 0.2, by="counts")
    np.testing.assert_array_equal(np.asarray(train) + np.asarray(test), values)
    np.testing.assert_array_equal(nz.holdout(values, 0.2, by="counts")[1], test)
    assert (train.is_sparse, test.is_sparse, train.exposure, test.exposure) == (
        True,
        True,
        0.8,
        0.2,
    )
    assert stats.binomtest(int(np.nansum(test)), int(np.nansum(values)), 0.2).pvalue > 1e-4
    with pytest.raises(nz.DataError, match=r"is 0\.5. Only counts can be split"):
        nz.holdout([[0.5]], by="counts")


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_holdout_by_groups_hides_whole_groups(layout):
    train, test = nz.holdout(layout(np.ones((30, 4))), 0.5, by="groups", groups=list("abab"))
    hidden = np.isnan(train)
    np.testing.assert_array_equal(hidden[:, :2], hidden[:, 2:])
    np.testing.assert_array_equal(hidden, ~np.isnan(test))
    assert (hidden[:, 0] != hidden[:, 1]).any()
