"""Covariates, and comparisons between groups of rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zoo
from sklearn.linear_model import LogisticRegression

import nbmf_zoo as nz
from nbmf_zoo.models import GaussianFactor, LogisticFactor, NegBinomialFactor

RNG = np.random.default_rng(0)
ROWS = [f"r{i}" for i in range(120)]
TABLE = pd.DataFrame({"age": RNG.normal(50, 10, 120), "batch": RNG.choice(list("abc"), 120)}, ROWS)
EFFECTS = RNG.normal(size=(3, 14)) * [[0.05], [1], [1]]
SCORES = RNG.normal(size=(120, 1))
TERMS = np.c_[TABLE["age"] - 50, TABLE["batch"] == "b", TABLE["batch"] == "c"]
SIGNAL = SCORES @ RNG.normal(size=(1, 14)) + TERMS @ EFFECTS
X = pd.DataFrame(RNG.normal(SIGNAL, 0.3), ROWS)

pytestmark = pytest.mark.xdist_group("covariates")


@pytest.fixture(scope="module")
def fit():
    """The table has its rows in another order, and the data has cells held out."""
    return zoo.quick_fit(GaussianFactor(4), nz.holdout(X, 0.1)[0], covariates=TABLE[::-1])


def test_a_batch_is_an_effect_and_no_longer_a_component(fit):
    assert fit.active_rank == 1
    assert fit.effects["term"].values.tolist() == ["age", "batch[b]", "batch[c]"]
    # No method can tell an effect from a chance trend in the scores, so that counts as one.
    expected = np.linalg.lstsq(np.c_[TERMS, np.ones(120)], SIGNAL)[0][:3]
    assert (np.abs(fit.effects - expected).mean("column") < [0.005, 0.1, 0.1]).all()
    assert np.abs(fit.predict() - SIGNAL).mean() < 0.12
    assert fit.log_predictive(nz.holdout(X, 0.1)[1]) > -0.5


def test_an_estimator_finds_those_of_new_rows_by_label():
    estimator = nz.Factorizer(GaussianFactor(4), effort="quick", options={"covariates": TABLE})
    scores = estimator.fit(X[:110]).transform(X[110:])
    assert abs(np.corrcoef(scores[:, 0], SCORES[110:, 0])[0, 1]) > 0.95
    assert estimator.score(X[110:]) > -0.7
    with pytest.raises(nz.DataError, match="pass the new rows'"):
        estimator.transform(X.to_numpy())
    with pytest.raises(ValueError, match="takes no covariates"):
        estimator.partial_fit(X)


def test_they_follow_new_rows_and_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    back, new = nz.load(tmp_path / "fit.nc"), X[5:9].rename(index=str.upper)
    assert back.predict().identical(fit.predict())
    scores = back.transform(new, covariates=TABLE.rename(index=str.upper))
    np.testing.assert_allclose(scores[:, 0], fit.scores[5:9, 0], atol=0.1)
    np.testing.assert_allclose(back.transform(X[5:9]), scores, atol=1e-5)
    predicted = back.predict(given=new.iloc[:, :7], covariates=TABLE[5:9].set_axis(new.index))
    assert np.abs(predicted - SIGNAL[5:9]).mean() < 0.25
    with pytest.raises(nz.DataError, match=r"has covariates \(age, batch\)"):
        back.transform(new)
    with pytest.raises(nz.DataError, match="'batch' is 'z' in row 'r5'"):
        back.transform(X[5:9], covariates=TABLE.assign(batch="z"))


@pytest.mark.thorough
@pytest.mark.parametrize("how", [{"mesh": "rows"}, {"method": "stochastic_vb", "batch_size": 40}])
def test_they_follow_the_rows_onto_devices_and_into_blocks(fit, how):
    split = zoo.quick_fit(GaussianFactor(4), fit.data, covariates=TABLE, **how)
    assert np.abs(split.predict() - fit.predict()).mean() < 0.03


@pytest.mark.parametrize(
    ("model", "values"),
    [
        zoo.slow(LogisticFactor(2), RNG.logistic(SIGNAL) > 0),
        zoo.thorough(NegBinomialFactor(2), RNG.poisson(np.exp(SIGNAL))),
    ],
)
def test_the_effects_on_logits_are_found(model, values):
    found = zoo.quick_fit(model, pd.DataFrame(values, ROWS), covariates=TABLE).effects
    assert np.corrcoef(found[1:].values.ravel(), EFFECTS[1:].ravel())[0, 1] > 0.8


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (NegBinomialFactor(), None),
        zoo.thorough(NegBinomialFactor(), "gibbs"),
        zoo.thorough(NegBinomialFactor(), "stochastic_vb"),
        zoo.thorough(LogisticFactor(), None),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_an_effect_that_all_columns_share_is_not_lost_in_the_row_biases(model, method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=70)
    logits = x[:, None] + np.zeros(35)
    Y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + logits)))
    expected = 1
    if model.support.name == "binary":
        # Zeros and ones say less, so the truth is what one regression on all these cells finds.
        Y = rng.logistic(logits) > 0
        pooled = LogisticRegression().fit(logits.reshape(-1, 1), Y.ravel())
        expected = pooled.coef_.item()
    fit = zoo.quick_fit(model, Y, method, covariates=pd.DataFrame({"x": x}))
    lower, upper = fit.idata.posterior["effects"].quantile([0.05, 0.95], ("chain", "draw"))
    assert float(fit.effects.mean()) == pytest.approx(expected, abs=0.1)
    assert ((lower < expected) & (upper > expected)).mean() > 0.8


def test_an_effect_along_a_component_is_found_with_the_uncertainty_of_a_regression():
    rng, dose = np.random.default_rng(1), (TABLE["age"] - 50).to_numpy() / 10
    scores, loadings = dose + rng.normal(size=120), rng.normal(size=14)
    Y = pd.DataFrame(rng.normal(np.outer(scores, loadings), 0.1), ROWS)
    fit = zoo.quick_fit(GaussianFactor(4), nz.holdout(Y, 0.1)[0], covariates=TABLE)
    draws = (
        10 * fit.idata.posterior["effects"].sel(term="age") @ xr.DataArray(loadings, dims="column")
    )
    terms = np.c_[dose, TERMS[:, 1:], np.ones(120)]
    slopes, squares = np.linalg.lstsq(terms, scores)[:2]
    error = np.sqrt(squares[0] / 116 * np.linalg.inv(terms.T @ terms)[0, 0])
    assert float(draws.mean()) / (loadings @ loadings) == pytest.approx(slopes[0], abs=0.03)
    assert float(draws.std()) / (loadings @ loadings) == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (nz.models.GaussianNMF(), TABLE, "takes no covariates"),
        (GaussianFactor(), TABLE[1:], "Not in the table of covariates, so drop them: 'r0'"),
        (GaussianFactor(), TABLE.assign(age=1), "'age' never varies"),
        (GaussianFactor(), TABLE.assign(id=ROWS), "'id' has 120 categories"),
        (GaussianFactor(), TABLE.assign(age=TABLE["age"].shift()), "'age' is nan in row 'r0'"),
    ],
)
def test_bad_covariates_are_explained(model, table, message):
    with pytest.raises(ValueError, match=message):
        nz.fit(model, X, covariates=table)


def test_groups_are_compared_with_the_uncertainty_of_their_means(fit):
    high = pd.Series(np.where(fit.scores[:, 0] > 0, "high", "low"), ROWS)
    (line,) = fit.compare(high[::-1], reference="low").itertuples()
    means = fit.scores[:, 0].to_pandas()
    lost = (fit.state.posterior.flat["scores"][..., 0] - means.values).var(axis=1).mean()
    by_hand = (means * (1 + lost / means.var(ddof=0))).groupby(high).agg(["mean", "sem"])
    assert (line.group, line.versus, line.chance_positive) == ("high", "low", 1)
    assert line.difference == pytest.approx(by_hand["mean"]["high"] - by_hand["mean"]["low"])
    # The factor's scale is uncertain too, which adds in proportion to the difference.
    of_scale = line.difference / np.sqrt(2 * len(ROWS))
    wanted = 3.29 * np.linalg.norm([*by_hand["sem"], of_scale])
    assert line.upper - line.lower == pytest.approx(wanted, rel=0.2)


def test_groups_that_do_not_differ_are_mostly_found_not_to(fit):
    tables = pd.concat(fit.compare(RNG.permutation(120) % 4) for _ in range(15))
    assert set(tables["versus"]) == {"the rest"}
    assert 0.75 < ((tables["lower"] < 0) & (tables["upper"] > 0)).mean() < 1


def test_bad_groups_are_explained(fit):
    with pytest.raises(nz.DataError, match="fall into 1 groups"):
        fit.compare(["a"] * 120)
    with pytest.raises(nz.DataError, match="no group 'z'"):
        fit.compare(TABLE["batch"], reference="z")
    with pytest.raises(ValueError, match="no proportions"):
        fit.compare(TABLE["batch"], proportions=True)
