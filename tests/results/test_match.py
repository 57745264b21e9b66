import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.models import GammaPoisson, GaussianFactor

pytestmark = pytest.mark.xdist_group("gamma-poisson-ml-numba")

CASE = (GammaPoisson(3), "ml", "numba")


@pytest.fixture
def fit():
    return zoo.awkward_fit(CASE)


@pytest.fixture
def table(fit):
    """The fit's own components, named, rescaled, and with both axes in another order."""
    return 7 * fit.loadings.to_pandas().set_axis(["x", "y", "z"]).iloc[[2, 0, 1], ::-1]


def test_a_table_is_matched_by_its_labels_and_may_have_more_components(fit, table):
    table.loc["flat"] = 1.0
    found = nz.match(fit, table)
    assert list(found) == ["partner", "similarity"]
    assert found["partner"].to_dict() == {0: "x", 1: "y", 2: "z"}
    np.testing.assert_allclose(found["similarity"], 1)


def test_the_pairs_are_one_to_one_and_the_rest_have_no_partner(fit, table):
    found = nz.match(fit, table.loc[["y"]])
    assert found["partner"][1] == "y"
    assert found.isna().all(axis=1).tolist() == [True, False, True]
    assert nz.match(fit, fit.loadings.to_numpy()[[2, 1]])["partner"].tolist()[1:] == [1, 0]


def test_a_fit_of_other_rows_is_matched_by_its_loadings(fit):
    other = zoo.quick_fit(CASE[0], zoo.awkward(CASE[0]).iloc[::-1, ::-1], "ml", seed=1)
    found = nz.match(fit, other)
    ours = fit.loadings.to_numpy()
    theirs = other.loadings.to_numpy()[found["partner"].tolist(), ::-1]
    norms = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
    np.testing.assert_allclose(found["similarity"], (ours * theirs).sum(axis=1) / norms, rtol=1e-6)
    assert found["similarity"].min() > 0.95


def test_a_correlation_ignores_a_baseline_and_a_cosine_does_not(fit, table):
    assert nz.match(fit, table + 5)["similarity"].max() < 0.9
    np.testing.assert_allclose(nz.match(fit, table + 5, measure="correlation")["similarity"], 1)


def test_the_sign_of_a_gaussian_factor_does_not_count():
    fit = zoo.awkward_fit((GaussianFactor(3), "vb", "jax"))
    np.testing.assert_allclose(nz.match(fit, -fit.loadings)["similarity"], 1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.T, "Pass its transpose"),
        (lambda table: table.rename(columns={"c2": "new"}), "'new'.*'c2'"),
        (lambda table: table.to_numpy()[:, 1:], "has 39 columns and the fit has 40"),
        (lambda table: table.assign(c2=np.nan), "has missing values"),
        (lambda table: table.assign(c2=np.inf), "inf"),
        (lambda table: table.iloc[:0], "empty"),
    ],
)
def test_a_reference_that_does_not_suit_is_explained(fit, table, spoil, message):
    with pytest.raises(nz.DataError, match=message):
        nz.match(fit, spoil(table))


def test_other_bad_arguments_are_explained(fit):
    with pytest.raises(ValueError, match="measure must be 'cosine' or 'correlation', not 'l2'"):
        nz.match(fit, fit, measure="l2")
    with pytest.raises(TypeError, match="must be a Fit, not DataFrame"):
        nz.match(pd.DataFrame(), fit)
