"""What carries labels is matched by label, and a list or an array by position, at every door."""

import unicodedata

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.inference.runs.starts import resolve_start
from nbmf_zoo.models import Collective, GammaPoisson, GaussianFactor

pytestmark = [
    pytest.mark.xdist_group("labels"),
    pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning"),
]

RNG = np.random.default_rng(0)
COMPOSED = "café"
DECOMPOSED = unicodedata.normalize("NFD", COMPOSED)
WORDS = [COMPOSED, *"bcdefgh"]
PARTS = np.kron(np.eye(2), np.full(4, 0.24)) + 0.005
GROUPS = np.array(["low", "high"] * 15)
# The index is a permutation of 0 to 29, as it is after `sort_values`.
FRAME = pd.DataFrame(
    RNG.poisson(np.c_[np.where(GROUPS == "high", 200, 40), RNG.uniform(40, 80, 30)] @ PARTS),
    RNG.permutation(30),
    WORDS,
)
SERIES = pd.Series(GROUPS, FRAME.index)

IN_ORDER = {
    "list": list,
    "array": np.asarray,
    "categorical": pd.Categorical,
    "polars": pl.Series,
    "xarray": xr.DataArray,
}
BY_LABEL = {
    "series": lambda series: series,
    "frame": pd.Series.to_frame,
    "dictionary": pd.Series.to_dict,
    "labelled xarray": xr.DataArray,
    "text": lambda series: series.rename(index=str),
}


def forms(series):
    """The same value for each row: unlabelled in the rows' order, or labelled in another."""
    found = {
        name: make(series.to_numpy(series.to_numpy().dtype).tolist())
        for name, make in IN_ORDER.items()
    }
    return found | {name: make(series.sort_index()[::-1]) for name, make in BY_LABEL.items()}


def counted(X, **settings):
    return zoo.quick_fit(GammaPoisson(2), X, "vb", **settings)


def drawn(figure):
    """The numbers that a figure's first panel shows."""
    axes = figure.axes[0]
    plt.close(figure)
    shown = [image.get_array() for image in axes.images] + [line.get_ydata() for line in axes.lines]
    shown += [bars.get_data().values for bars in axes.patches if hasattr(bars, "get_data")]
    shown += [bar.get_width() for bar in axes.patches if hasattr(bar, "get_width")]
    return np.concatenate([np.ravel(one) for one in shown])


@pytest.fixture(scope="module")
def fit():
    return counted(FRAME)


@pytest.mark.parametrize("form", forms(SERIES))
def test_groups_reach_their_rows(fit, form):
    groups, scores = forms(SERIES)[form], fit.scores.to_numpy()
    by_hand = scores[GROUPS == "low"].mean(axis=0) - scores[GROUPS == "high"].mean(axis=0)
    errors = fit.state.posterior.flat["scores"] - scores
    lost = np.linalg.solve(np.cov(scores.T), np.mean([np.cov(one.T) for one in errors], axis=0))
    by_hand += by_hand @ lost
    np.testing.assert_allclose(fit.compare(groups)["difference"], by_hand, rtol=1e-5)
    for plot in (nz.plot.scores, nz.plot.memberships):
        np.testing.assert_array_equal(
            drawn(plot(fit, groups=groups)), drawn(plot(fit, groups=GROUPS))
        )


def test_a_list_of_another_length_is_refused(fit):
    with pytest.raises(nz.DataError, match="31 entries for 30 rows"):
        fit.compare([*GROUPS, "low"])


@pytest.mark.parametrize("form", forms(SERIES))
def test_groups_reach_their_columns(form):
    X = FRAME.T
    expected = nz.holdout(X.to_numpy(), by="groups", groups=list(GROUPS))[1]
    found = nz.holdout(X, by="groups", groups=forms(SERIES)[form])[1]
    np.testing.assert_array_equal(found, expected)


def test_a_mask_reaches_its_rows(fit):
    high = SERIES == "high"
    for mask in (high.sort_index(), xr.DataArray(high.sort_index()), high.to_numpy(), list(high)):
        assert fit.predict(mask)["row"].values.tolist() == FRAME.index[high].tolist()


def test_covariates_reach_their_rows():
    dose = pd.Series(RNG.normal(size=30), FRAME.index, name="dose")
    X = pd.DataFrame(RNG.normal(np.outer(dose, np.ones(8)), 0.1), FRAME.index)
    tables = [dose.to_numpy(), {"dose": list(dose)}, pl.DataFrame({"dose": list(dose)})]
    for table in [*tables, dose.sort_index().rename(index=str), dose.sort_index()]:
        found = zoo.quick_fit(GaussianFactor(2), X, covariates=table)
        np.testing.assert_allclose(found.data.covariates[:, 0], dose - dose.mean())
        np.testing.assert_allclose(found.effects, 1, atol=0.1)
    expected = found.predict(given=X[::-1], covariates=dose)
    assert found.predict(given=X[::-1], covariates=list(dose[::-1])).equals(expected)
    # The rows of an AnnData are numbered in text, which does not make them the fitted ones.
    with pytest.raises(nz.DataError, match="pass the new rows'"):
        found.transform(anndata.AnnData(X.to_numpy()[:5]))
    estimator = nz.Factorizer(GaussianFactor(2), max_iter=50, options={"covariates": list(dose)})
    np.testing.assert_allclose(estimator.fit_transform(X.to_numpy()), estimator.fit_transform(X))
    with pytest.raises(nz.DataError, match="pass the new rows'"):
        estimator.transform(X.rename(index="new {}".format) + 1)


def test_known_components_and_seeds_reach_their_columns():
    X = FRAME.set_axis([3, 5, 7, 1, 0, 2, 4, 6], axis=1)
    table = pd.DataFrame(PARTS, columns=X.columns).sort_index(axis=1)
    for known in (PARTS, PARTS.tolist(), table, table.rename(columns=str)):
        found = counted(X, known=known).loadings
        np.testing.assert_allclose(found, PARTS / PARTS.sum(axis=1, keepdims=True), rtol=1e-5)
    seeded = counted(FRAME, seeds={"drinks": [DECOMPOSED]})
    assert np.flatnonzero(seeded.model.anchors.seeds).tolist() == [0]


def test_a_models_values_by_column_reach_their_columns():
    given = {"gamma": np.arange(1.0, 9), "groups": list("aaabbbbb")}
    labelled = {name: pd.Series(values, WORDS)[::-1] for name, values in given.items()}
    for name in given:
        plain, model = (
            nz.models.DirichletMultinomial(2, **{name: one[name]}) for one in (given, labelled)
        )
        assert zoo.quick_fit(model, FRAME, "vb", max_iter=5).model == plain


def test_every_starting_value_is_matched_by_label():
    X, model = nz.as_matrix(FRAME), GaussianFactor(2, bias="both")
    values = {
        "scores": pd.DataFrame(RNG.normal(size=(30, 2)), FRAME.index),
        "row_bias": pd.Series(RNG.normal(size=30), FRAME.index),
        "column_bias": pd.Series(RNG.normal(size=8), WORDS),
    }
    turned = {name: one[::-1] for name, one in values.items()}
    turned["scores"] = xr.DataArray(turned["scores"][[1, 0]], dims=("row", "component")).T
    for start in (turned, {name: one.to_numpy() for name, one in values.items()}):
        for name, found in resolve_start(start, model.for_data(X), X).values.items():
            np.testing.assert_allclose(found, values[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("labels", "wanted", "found"),
    [
        ([str(i) for i in range(1, 31)], 15, "15"),
        ([f"{i:03}" for i in range(1, 31)], 30, "030"),
        ([str(i) for i in range(1990, 2020)], 2000, "2000"),
        ([str(i) for i in range(1990, 2020)], 2, "1992"),
        ([str(i) for i in range(30)], -1, "29"),
        ([f"r{i}" for i in range(1, 31)], 15, "r16"),
        (np.arange(30) / 2, 3, 3.0),
        (range(1, 31), 15, 15),
        (range(1, 31), "15", 15),
        ([COMPOSED, *map(str, range(100, 129))], DECOMPOSED, COMPOSED),
    ],
)
def test_an_integer_is_a_label_wherever_the_labels_are_numbers(labels, wanted, found):
    fit = counted(FRAME.set_axis(labels))
    assert fit.predict([wanted])["row"].item() == fit.interval(rows=wanted)["row"].item() == found
    assert fit.recommend(wanted, 1, exclude="none")["row"].item() == found


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([str(i) for i in range(1, 32) if i != 15], "no row 15. Its labels are numbers"),
        ([*map(str, range(1, 30)), "X"], "could be the row '15' or the row at that position, '16'"),
    ],
)
def test_an_integer_never_falls_back_on_another_row(labels, message):
    with pytest.raises(nz.DataError, match=message):
        counted(FRAME.set_axis(labels)).predict([15])


def test_a_plot_finds_components_by_their_names():
    fit = counted(FRAME, known=pd.DataFrame(PARTS, [1, 2], WORDS))
    shown = drawn(nz.plot.loadings(fit, components=[1], sort=False))
    np.testing.assert_array_equal(shown, fit.loadings.sel(component=1))


def test_labels_that_read_the_same_are_matched(fit):
    other = FRAME.rename(index=str, columns={COMPOSED: DECOMPOSED}).iloc[::-1, ::-1]
    assert fit.log_predictive(other) == pytest.approx(fit.log_predictive(FRAME))
    np.testing.assert_allclose(fit.transform(other[::-1]), fit.transform(FRAME))
    views = Collective.cca(rank=2).encoding.prepare({"x": FRAME.T, "y": other.T})
    np.testing.assert_array_equal(views["y"], FRAME.T.iloc[:, ::-1])
    groups = SERIES.replace("low", COMPOSED).mask(
        SERIES.eq("low") & (SERIES.index < 15), DECOMPOSED
    )
    assert set(fit.compare(groups)["versus"]) == {COMPOSED}
    with pytest.raises(nz.DataError, match="One side's labels are text"):
        fit.compare(SERIES.rename(index="{:03}".format))


CONTAINERS = {
    "frame": lambda frame: frame,
    "matrix": nz.as_matrix,
    "sparse": lambda frame: nz.as_matrix(sparse.csr_array(frame), columns=frame.columns),
    "anndata": lambda frame: anndata.AnnData(frame.rename(index=str).astype(float)),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "xarray": xr.DataArray,
}


@pytest.fixture(scope="module")
def estimator():
    return nz.Factorizer(GammaPoisson(2), "vb", max_iter=200).fit(FRAME.to_numpy())


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_factorizer_gives_one_answer_for_every_form_and_order(estimator, name):
    found = nz.Factorizer(GammaPoisson(2), "vb", max_iter=200).fit(CONTAINERS[name](FRAME))
    assert found.feature_names_in_.tolist() == WORDS
    expected = estimator.transform(FRAME.to_numpy())
    for new in (FRAME.iloc[:, ::-1], CONTAINERS[name](FRAME.iloc[:, ::-1]), FRAME.to_numpy()):
        np.testing.assert_allclose(found.transform(new), expected, rtol=1e-4)
    np.testing.assert_allclose(found.transform(FRAME[::-1])[::-1], expected, rtol=1e-4)
    assert found.score(FRAME.iloc[:, ::-1]) == pytest.approx(estimator.score(FRAME.values), 1e-4)
    with pytest.raises(nz.DataError, match="so add them"):
        found.transform(FRAME.iloc[:, 1:])


def test_a_factorizer_keeps_integer_labels_and_masks(estimator):
    X = FRAME.set_axis(range(8, 0, -1), axis=1)
    found = nz.Factorizer(GammaPoisson(2), "vb", max_iter=200).fit(X)
    np.testing.assert_allclose(found.transform(X.sort_index(axis=1)), found.transform(X))
    masked = np.ma.masked_greater(FRAME.to_numpy(float), 55)
    np.testing.assert_allclose(
        estimator.transform(masked), estimator.transform(masked.filled(np.nan))
    )


@pytest.mark.parametrize(
    "plot",
    [
        nz.plot.scores,
        nz.plot.loadings,
        nz.plot.reconstruction,
        nz.plot.memberships,
        nz.plot.top_words,
    ],
    ids=lambda plot: plot.__name__,
)
def test_a_plot_is_the_same_for_every_form_and_order(fit, plot):
    expected = drawn(plot(fit))
    for X in (FRAME.to_numpy(), sparse.csr_array(FRAME), FRAME.iloc[::-1, ::-1]):
        np.testing.assert_allclose(drawn(plot(counted(X))), expected, atol=0.01 * expected.max())
