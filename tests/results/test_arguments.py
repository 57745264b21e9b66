"""An argument of a result, a plot, a split or the estimator either acts or is refused."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import zoo
from numpyro import sample

import nbmf_zoo as nz
from nbmf_zoo import plot
from nbmf_zoo.models import (
    Collective,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    TemporalNMF,
)

pytestmark = [
    pytest.mark.xdist_group("arguments"),
    pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning"),
]

X = zoo.planted(GammaPoisson(), (30, 8))
GROUPS = list("abc") * 10
FITS = {
    "vb": lambda: zoo.quick_fit(GammaPoisson(3), X, "vb"),
    "mm": lambda: zoo.quick_fit(TemporalNMF(2, "independent"), X, "mm", max_iter=20),
    "factors": lambda: zoo.quick_fit(GaussianFactor(3), X),
    "views": lambda: zoo.quick_fit(Collective.cca(rank=2), {"x": X, "y": -X}, max_iter=20),
    "data": lambda: X,
}


@pytest.fixture(scope="module")
def made():
    kept = {}
    yield lambda name: kept[name] if name in kept else kept.setdefault(name, FITS[name]())
    plt.close("all")


def outcome(result):
    if isinstance(result, plt.Figure):
        result.set_dpi(30)
        result.set_layout_engine("none")
        result.canvas.draw()
        pixels = bytes(result.canvas.buffer_rgba())
        plt.close(result)
        return pixels
    if isinstance(result, nz.Fit | tuple):
        return np.asarray(result[1] if isinstance(result, tuple) else result.loadings).tobytes()
    if "upper" in getattr(result, "coords", ()):
        return outcome(result.values), outcome(result.upper.values)
    return result.to_csv() if isinstance(result, pd.DataFrame) else np.asarray(result).tobytes()


ACTING = [
    ("vb", nz.Fit.predict, {}, {"rows": [1], "columns": [1], "given": X[:2]}),
    ("vb", nz.Fit.interval, {}, {"level": 0.5, "rows": [1], "columns": [1]}),
    ("vb", nz.Fit.recommend, {}, {"rows": 1, "n": 1, "level": 0.5, "exclude": "none"}),
    (
        "vb",
        nz.Fit.compare,
        {"groups": GROUPS},
        {"reference": "b", "level": 0.5, "proportions": True},
    ),
    ("vb", nz.Fit.perplexity, {"test": X}, {"given": X[::-1]}),
    ("mm", nz.Fit.forecast, {}, {"steps": 2, "level": 0.5, "calibrated": False}),
    ("factors", nz.Fit.rotated, {}, {"criterion": "quartimax"}),
    ("vb", plot.loadings, {}, {"components": [1], "image_shape": (2, 4), "sort": False}),
    ("vb", plot.scores, {}, {"components": [1], "groups": sorted(GROUPS), "sort": False}),
    ("vb", plot.memberships, {}, {"components": [1], "groups": sorted(GROUPS)}),
    ("vb", plot.reconstruction, {}, {"sort": False}),
    ("vb", plot.top_words, {}, {"n": 2, "relevance": 0, "components": [1]}),
    ("vb", plot.activations, {}, {"level": 0.5, "components": [1]}),
    ("factors", plot.sources, {}, {"level": 0.5, "components": [1]}),
    ("factors", plot.variance_explained, {}, {"components": [1]}),
    ("data", nz.holdout, {}, {"fraction": 0.5, "seed": 1, "by": "steps"}),
]


@pytest.mark.parametrize(
    ("name", "door", "needed", "changes"), ACTING, ids=[r[1].__name__ for r in ACTING]
)
def test_an_argument_acts(made, name, door, needed, changes):
    plain = outcome(door(made(name), **needed))
    same = [k for k, v in changes.items() if outcome(door(made(name), **needed, **{k: v})) == plain]
    assert same == []


def online(data, **settings):
    return nz.Factorizer(GammaPoisson(2), **settings).partial_fit(data)


REFUSED = [
    ("mm", nz.Fit.forecast, {"level": 0.9, "calibrated": False}, "no intervals at any level"),
    ("mm", nz.Fit.recommend, {"level": 0.9}, "no intervals at any level"),
    ("mm", plot.activations, {"level": 0.9}, "no intervals at any level"),
    ("vb", plot.loadings, {"image_shape": (2, 4), "sort": True}, "cannot be sorted"),
    ("vb", nz.Fit.recommend, {"given": X[:2], "level": 0.9}, "leave level out"),
    ("vb", nz.Fit.transform, {"X": X, "covariates": GROUPS}, "no covariates"),
    ("vb", nz.Fit.predict, {"covariates": GROUPS}, "pass their cells as given"),
    ("views", nz.Fit.to_arviz, {"column_dim": "gene"}, "drop column_dim"),
    ("data", nz.holdout, {"groups": list("aabbccdd")}, "must be given together"),
    ("data", nz.as_matrix, {"absent": "zero"}, "is for sparse input"),
    ("data", nz.as_matrix, {"layer": "counts"}, "is for an AnnData"),
    (
        "data",
        lambda data, **more: nz.fit(GammaPoisson(), data, **more),
        {"seeds": {"a": {0: 5}}},
        "no weights",
    ),
    ("data", online, {"draws": 5, "options": {"draws": 9}}, "both as a parameter and in options"),
    ("data", online, {"options": {"start": "random"}}, "takes no start"),
    *(
        ("data", online, {name: value}, f"takes no {name}")
        for name, value in {"chains": 2, "max_iter": 5, "effort": "quick", "progress": True}.items()
    ),
]


@pytest.mark.parametrize(("name", "door", "arguments", "message"), REFUSED)
def test_an_argument_that_cannot_act_is_refused(made, name, door, arguments, message):
    with pytest.raises(ValueError, match=message):
        door(made(name), **arguments)


@pytest.mark.parametrize(
    "model", [GammaPoisson(3), GaussianFactor(3), DirichletMultinomial(3)], ids=repr
)
def test_inverse_transform_gives_the_cells_that_scores_predict(model):
    estimator = nz.Factorizer(model, "vb", max_iter=100).fit(X)
    fit = estimator.fit_
    expected = fit.predict().to_numpy()
    if model.per_token:
        expected *= X.sum(axis=1).mean() / X.sum(axis=1, keepdims=True)
    scores = pd.DataFrame(fit.scores, columns=estimator.get_feature_names_out())
    for given in (scores.to_numpy(), scores.iloc[:, ::-1], fit.scores[:, ::-1]):
        np.testing.assert_allclose(estimator.inverse_transform(given[:7]), expected[:7], atol=0.05)


def test_the_advice_on_an_offset_by_row_names_a_way_that_works():
    depth = X.sum(axis=1)
    for model in (GammaPoisson(), nz.models.NegBinomialFactor()):
        with pytest.raises(TypeError, match=r"as_matrix\(X, exposure="):
            nz.fit(model, X, offset=depth)
    found = zoo.quick_fit(GammaPoisson(2), nz.as_matrix(X, exposure=depth), "vb")
    np.testing.assert_allclose(found.scores.sum("component").mean(), 1, rtol=0.05)


def test_partial_fit_recovers_from_a_first_batch_of_one_row():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(201, 3)) @ rng.normal(size=(3, 20))
    estimator, noisy = nz.Factorizer(GaussianFactor(3)), rng.normal(signal, 0.3)
    for rows in np.split(noisy, [1, 101]):
        estimator.partial_fit(rows)
    assert estimator.fit_.active_rank == 3
    assert np.abs(estimator.fit_.predict() - signal[101:]).mean() < 0.15


def test_a_function_that_holds_an_exposure_scores_only_its_own_rows():
    exposure = np.linspace(1, 3, len(X))

    def rates(X):
        scores = sample("scores", dist.LogNormal().expand([len(X), 2]))
        return scores @ sample("loadings", dist.LogNormal().expand([2, X.shape[1]]))

    def held(X):
        sample("obs", dist.Poisson(exposure[:, None] * rates(X)), obs=X)

    def computed(X):
        sample("obs", dist.Poisson(X.mean(axis=1, keepdims=True) * rates(X)), obs=X)

    fit, free = (nz.fit(one, X, "map", max_iter=50, progress=False) for one in (held, computed))
    assert fit.transform(X).shape == (30, 2)
    for new in (X[:5], X[::-1]):
        with pytest.raises(nz.DataError, match="each of the 30 fitted rows, such as an exposure"):
            fit.transform(new)
    assert free.transform(X[:5]).shape == (5, 2)
