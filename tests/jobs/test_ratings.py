"""Ratings: from a long data frame to recommendations."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.models import GaussianFactor
from nbmf_zoo.results import _recommending as recommending

RNG = np.random.default_rng(0)
TRUTH = 3 + RNG.normal(size=(60, 1)) + RNG.normal(size=(60, 1)) @ RNG.normal(size=(1, 40))
USERS, FILMS = np.nonzero(RNG.random(TRUTH.shape) < 0.4)
LONG = pd.DataFrame(
    {"user": 100 + USERS, "film": 500 + FILMS, "stars": RNG.normal(TRUTH[USERS, FILMS], 0.2)}
)

pytestmark = pytest.mark.xdist_group("ratings")


@pytest.fixture(scope="module")
def fit():
    return zoo.quick_fit(GaussianFactor(3), nz.as_matrix(LONG, long=True, absent="missing"))


@pytest.mark.parametrize(
    ("frame", "long"),
    [
        (LONG, True),
        (pl.DataFrame(LONG.to_dict("list")), True),
        (LONG.astype({"user": "category"}).iloc[:, ::-1].assign(day=1), ("user", "film", "stars")),
        (LONG.iloc[:, ::-1], [2, 1, 0]),
    ],
)
def test_a_long_frame_keeps_its_cells_and_the_type_of_its_labels(frame, long):
    X = nz.as_matrix(frame, long=long, absent="missing")
    assert (X.rows.dtype.kind, X.columns.dtype.kind, X.n_observed) == ("i", "i", len(LONG))
    wide = LONG.pivot(index="user", columns="film", values="stars")
    np.testing.assert_array_equal(X, wide.loc[X.rows, X.columns])


def test_a_frame_that_looks_long_is_not_silently_taken_for_a_matrix():
    with pytest.raises(nz.DataError, match="a line for each 'user' and 'film'"):
        nz.as_matrix(LONG)
    with pytest.raises(nz.DataError, match="long=True"):
        nz.as_matrix(LONG.astype({"film": str}))
    assert nz.as_matrix(LONG, long=False).shape == LONG.shape


@pytest.mark.parametrize(
    ("frame", "arguments", "message"),
    [
        (LONG, {"absent": None}, "what a pair without a line means"),
        (LONG.assign(day=1), {}, "has 4 fields"),
        (LONG, {"long": ("user", "item", "stars")}, "no field 'item'"),
        (LONG.iloc[[0, 1, 0]], {}, "given twice, at position 0 and position 2"),
        (LONG.astype({"stars": str}), {}, "are not numbers"),
        (LONG.assign(user=np.nan), {}, "a label is empty"),
        (LONG.values, {}, "long is for a data frame"),
    ],
)
def test_a_bad_long_frame_is_explained(frame, arguments, message):
    with pytest.raises(nz.DataError, match=message):
        nz.as_matrix(frame, **{"long": True, "absent": "missing", **arguments})


def test_ratings_get_both_biases_by_default(fit):
    assert (fit.model.bias, fit.active_rank) == ("both", 1)


def test_recommendations_are_the_best_unseen_cells_in_any_size_of_block(fit, monkeypatch):
    monkeypatch.setattr(recommending, "_CELLS_AT_ONCE", 7 * 40)
    table = fit.recommend(n=3)
    assert table.columns.tolist() == ["row", "column", "mean", "lower", "upper"]
    unseen = fit.predict().to_pandas().where(fit.data.to_frame().isna())
    best = [row.nlargest(3).index.tolist() for _, row in unseen.iterrows()]
    assert table.groupby("row", sort=False)["column"].agg(list).tolist() == best
    last = table.iloc[-1]
    bounds = fit.interval(0.9, [int(last["row"])], [int(last["column"])]).values.ravel()
    np.testing.assert_allclose(last[["lower", "upper"]], bounds, rtol=1e-5)
    assert len(fit.recommend(100, n=99)) == 40 - (USERS == 0).sum()


def test_a_new_row_names_only_the_columns_that_it_has(fit):
    given = {500 + film: 2 + TRUTH[0, film] for film in range(10)}
    predicted = fit.predict(given=given).sortby("column").values[0]
    assert np.abs(predicted - (2 + TRUTH[0])).mean() < 0.25
    best = fit.recommend(given=given, n=30)
    assert sorted(best["column"]) == list(range(510, 540))
    with pytest.raises(nz.DataError, match="drop them: 7"):
        fit.predict(given={7: 1.0})
