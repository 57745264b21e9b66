"""The tables and pictures that a study publishes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.models import GammaPoisson, GaussianFactor

pytestmark = pytest.mark.xdist_group("study")

RNG = np.random.default_rng(0)
ROWS, COLUMNS = [f"r{i}" for i in range(200)], [f"c{j}" for j in range(30)]
TABLE = pd.DataFrame({"site": RNG.choice(["a", "b"], 200), "dose": RNG.normal(size=200)}, ROWS)
# The last ten columns share nothing but the effect of the site, and the dose has no effect.
LOADINGS = RNG.normal(size=(2, 30)) * [[1], [0.6]] * (np.arange(30) < 20)
EFFECTS = np.array([RNG.normal(0, 2, 30), np.zeros(30)])
SIGNAL = RNG.normal(size=(200, 2)) @ LOADINGS + np.outer(TABLE["site"] == "b", EFFECTS[0])
X = pd.DataFrame(RNG.normal(SIGNAL), ROWS, COLUMNS)


@pytest.fixture(scope="module")
def fit():
    return nz.fit(GaussianFactor(2), X, covariates=TABLE, progress=False)


@pytest.fixture(scope="module")
def counts():
    X = nz.count_words({"long": "goal team " * 90 + "vote " * 40, "pure": "goal team " * 9})
    return zoo.quick_fit(GammaPoisson(), X, "vb", known=np.array([[1, 1, 0], [0, 0, 1]]))


def test_the_effects_keep_the_order_of_the_terms_and_have_the_fits_intervals(fit):
    table = fit.summary("effects", level=0.99)
    assert table.index.tolist() == [(term, c) for term in ("site[b]", "dose") for c in COLUMNS]
    np.testing.assert_array_equal(table["mean"], fit.effects.values.ravel())
    bounds = fit.interval(0.99, site="effects").values.reshape(2, -1)
    np.testing.assert_array_equal(table[["lower", "upper"]].T, bounds)
    assert ((bounds[0] < EFFECTS.ravel()) & (EFFECTS.ravel() < bounds[1])).mean() > 0.9


def test_correlations_are_those_that_the_covariates_leave(fit):
    covariance, found = LOADINGS.T @ LOADINGS + np.eye(30), fit.correlations()
    truth = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    pairs = np.triu_indices(30, 1)
    assert 0.85 < ((found.lower <= truth) & (truth <= found.upper)).values[pairs].mean() < 0.99
    assert abs(found - truth).mean() < 0.04
    assert abs(found.values[20:, 20:] - np.eye(10)).max() < 0.05 < abs(X.corr()["c21"]["c22"])
    some = fit.correlations(["c3", "c1"])
    np.testing.assert_allclose(some.upper, found.upper[[3, 1], [3, 1]], rtol=1e-5)


def test_a_row_shows_a_component_by_its_share_or_by_the_size_of_its_score(fit, counts):
    assert counts.top_rows(1)["row"].tolist() == ["pure", "long"]
    top = fit.top_rows(3).loc[1]
    scores = fit.scores.to_pandas()[1]
    assert top["row"].tolist() == scores.abs().nlargest(3).index.tolist()
    np.testing.assert_array_equal(top["score"], scores[top["row"]])


def test_the_pictures_hold_the_figures(fit):
    panel = nz.plot.effects(fit, n=5).axes[0]
    names = [label.get_text() for label in panel.get_yticklabels()]
    lines = fit.summary("effects").loc["site[b]"].loc[names]
    drawn = np.array(panel.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(drawn, lines[["lower", "upper"]])
    assert abs(lines["mean"]).min() > np.median(abs(EFFECTS[0]))
    panel = nz.plot.biplot(fit, groups=TABLE["site"][::-1], components=[1, 0]).axes[0]
    of_b = fit.scores.values[TABLE["site"] == "b", ::-1]
    np.testing.assert_allclose(panel.collections[2].get_offsets(), of_b)
    assert panel.texts[1].get_text() == COLUMNS[np.linalg.norm(fit.loadings, axis=0).argmax()]
    plt.close("all")
    assert "Effects of the covariates" in nz.report(fit, checks=False)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.summary("effects"), "no covariates"),
        (lambda fit: fit.summary("effect"), "of must be"),
        (lambda fit: fit.summary(level=0.5), "leave level out"),
        (lambda fit: fit.top_rows(0), "n must be"),
        (lambda fit: fit.correlations(), "Use GaussianFactor"),
        (lambda fit: nz.plot.biplot(fit, components=[0]), "needs two components"),
    ],
)
def test_what_cannot_be_given_is_explained(counts, use, message):
    with pytest.raises(ValueError, match=message):
        use(counts)
