"""Known and seeded components, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
import zoo
from scipy.optimize import nnls

import nbmf_zoo as nz
from nbmf_zoo.models import (
    BetaDir,
    DirDir,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    GaussianNMF,
    SemiNMF,
)

RNG = np.random.default_rng(0)
CATALOGUE = pd.DataFrame(
    RNG.dirichlet(np.full(30, 0.5), 6), [f"S{k}" for k in range(6)], [f"c{j}" for j in range(30)]
)
EXPOSURES = RNG.gamma(2, 150, (24, 6)) * (RNG.random((24, 6)) < [0.7, 0.7, 0.7, 0.7, 0, 0])
X = pd.DataFrame(RNG.poisson(EXPOSURES @ CATALOGUE), columns=CATALOGUE.columns)

pytestmark = pytest.mark.xdist_group("known")


@pytest.fixture(scope="module")
def fit():
    """The catalogue has its columns in another order, one more of them, and another scale."""
    return zoo.quick_fit(GammaPoisson(), X, "gibbs", known=7 * CATALOGUE.iloc[:, ::-1].assign(z=1))


def test_partial_fit_holds_them_too():
    estimator = nz.Factorizer(GammaPoisson(), options={"known": CATALOGUE})
    np.testing.assert_allclose(estimator.partial_fit(X).components_, CATALOGUE, rtol=1e-4)


def test_the_components_keep_their_names_and_values(fit):
    pd.testing.assert_frame_equal(
        fit.loadings.to_pandas(),
        CATALOGUE,
        check_names=False,
        check_index_type=False,
        check_column_type=False,
        rtol=1e-4,
    )
    assert fit.summary().index.tolist() == ["S0", "S1", "S2", "S3"]
    for labelled in (fit.shares, fit.stability, fit.idata.posterior, fit.transform(X[:3])):
        assert labelled["component"].values.tolist() == CATALOGUE.index.tolist()


def test_the_exposures_beat_least_squares_and_their_intervals_cover(fit):
    by_nnls = np.array([nnls(CATALOGUE.T, row)[0] for row in X.to_numpy(float)])
    assert np.abs(fit.scores - EXPOSURES).mean() < 0.8 * np.abs(by_nnls - EXPOSURES).mean()
    lower, upper = fit.idata.posterior["scores"].quantile([0.05, 0.95], ["chain", "draw"]).values
    assert 0.75 < ((lower < EXPOSURES) & (upper > EXPOSURES))[EXPOSURES > 0].mean() < 1


def test_it_is_saved_reported_and_drawn_by_name(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    back = nz.load(tmp_path / "fit.nc")
    assert (back.model, hash(back.model)) == (fit.model, hash(fit.model))
    assert back.scores.identical(fit.scores)
    assert "S3" in nz.report(back)
    assert nz.match(back, CATALOGUE).iloc[:, 0].tolist() == ["S0", "S1", "S2", "S3"]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GammaPoisson(), "vb"),
        zoo.thorough(GaussianNMF(), "ml"),
        zoo.slow(GammaPoisson(), "gibbs"),
        zoo.slow(DirichletMultinomial(), "stochastic_vb"),
        zoo.slow(SemiNMF(), "gibbs"),
    ],
)
def test_a_component_that_the_catalogue_lacks_is_found(model, method):
    found = zoo.quick_fit(model, X, method, known=CATALOGUE.drop("S1"), new=1).loadings
    new, lacking = found.sel(component="new 1").values, CATALOGUE.loc["S1"]
    assert new @ lacking / np.linalg.norm(new) / np.linalg.norm(lacking) > 0.9


def test_seeds_put_each_topic_under_its_name():
    texts = ["goal team match " * 9, "vote law party " * 6, "rain snow wind " * 7]
    words = nz.count_words(texts * 4)
    with pytest.warns(UserWarning, match="lacks these seeds of 'weather': 'hail'"):
        fit = zoo.quick_fit(
            DirichletMultinomial(3), words, "vb", seeds={"weather": ["rain", "hail"], "news": "law"}
        )
    top = nz.topics.top_words(fit, 3).apply(set, axis=1).to_dict()
    assert top == {n: set(texts[i].split()) for n, i in (("weather", 2), ("news", 1), ("new 1", 0))}


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (GammaPoisson(), {"known": CATALOGUE.T}, "Pass its transpose"),
        (GammaPoisson(), {"known": CATALOGUE.iloc[:, 1:]}, "lack the data's columns 'c0'"),
        (GammaPoisson(), {"known": -CATALOGUE}, "row 'S0', column 'c0'.*cannot be negative"),
        (
            GammaPoisson(),
            {"known": CATALOGUE.assign(c3=np.nan)},
            "missing at row 'S0', column 'c3'",
        ),
        (GammaPoisson(), {"known": CATALOGUE.assign(c3=0)}, "'c3' has counts.*new=1"),
        (GammaPoisson(), {"known": CATALOGUE.iloc[[0, 0]]}, "Several components are named 'S0'"),
        (GammaPoisson(), {"known": CATALOGUE, "new": -1}, "new must be a whole number from 0"),
        (GammaPoisson(), {"new": 2}, "beside those in known"),
        (GammaPoisson(), {"known": CATALOGUE, "method": "collapsed_gibbs"}, "Choose from: gibbs"),
        (GammaPoisson(1), {"seeds": {"a": "c0", "b": "c1"}}, "2 components are known or seeded"),
        (GammaPoisson(), {"seeds": {"a": ["nothing"]}}, "none of the columns that seed 'a'"),
        (GammaPoisson(), {"seeds": ["c0"]}, "seeds must give some columns by name"),
        (GaussianFactor(), {"known": CATALOGUE}, "only up to rotation"),
        (DirDir(), {"known": CATALOGUE}, "sum to 1 over the components"),
        (BetaDir(), {"known": 100 * CATALOGUE}, "a probability, from 0 to 1"),
        (SemiNMF(), {"seeds": {"a": "c0"}}, "takes no seeds"),
    ],
)
def test_bad_input_is_explained(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        nz.fit(model, X, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"loadings": CATALOGUE}}, "Pass components to hold as known"),
        ({"covariate": X}, "no argument 'covariate'.*Did you mean 'covariates'"),
        ({"alpha": 1}, r"belongs to the model: GammaPoisson\(alpha="),
    ],
)
def test_an_unknown_keyword_is_explained(arguments, message):
    with pytest.raises(TypeError, match=message):
        nz.fit(GammaPoisson(), X, **arguments)
