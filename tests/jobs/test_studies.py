"""Fits of data that has a design: effort, batches, treatments, deviations and limits."""

import pickle
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo import models
from nbmf_zoo.cli import main
from nbmf_zoo.encoded.design import Design
from nbmf_zoo.models import (
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    GaussianNMF,
    NegBinomialFactor,
    NegBinomialNMF,
    TemporalNMF,
)

RNG = np.random.default_rng(0)
ROWS = [f"r{i}" for i in range(150)]
TABLE = pd.DataFrame({"treated": RNG.random(150) < 0.5, "age": RNG.normal(50, 10, 150)}, ROWS)
BATCH = pd.DataFrame({"batch": RNG.choice(["b", "a"], 150)}, ROWS)
EFFORT, EFFECTS = RNG.lognormal(8, 0.7, 150), RNG.normal(0.3, 0.6, 20)
LOADINGS = np.kron(np.eye(2), np.full(10, 0.09)) + 0.005
SCORES = RNG.gamma(2, 0.05 * np.exp(np.outer(TABLE["treated"], [0, 1]))) * [3, 1]
RATES = SCORES @ LOADINGS * np.exp(np.outer(BATCH["batch"] == "b", EFFECTS))
COUNTS = nz.as_matrix(RNG.poisson(EFFORT[:, None] * RATES), rows=ROWS, exposure=EFFORT)
MEANS, SD = 300 * SCORES @ LOADINGS, RNG.choice([0.3, 10], (150, 20))
NOISY = nz.as_matrix(RNG.normal(MEANS, SD), rows=ROWS, sd=SD)
# No method can tell a batch's level from a chance difference in its scores, so that counts too.
BY_BATCH = pd.DataFrame(SCORES / np.exp(np.outer(TABLE["treated"], [0, 1])), BATCH["batch"])
EXPECTED = EFFECTS + np.log(BY_BATCH.loc["b"].mean() / BY_BATCH.loc["a"].mean()).mean()
TERMS = {"covariates": BATCH[::-1], "prevalence": TABLE[::-1]}

pytestmark = pytest.mark.xdist_group("studies")


@pytest.fixture(scope="module")
def fit():
    return nz.fit(GammaPoisson(2), COUNTS, progress=False, **TERMS)


def test_a_batch_a_treatment_and_the_effort_are_told_apart(fit):
    assert abs(fit.effects.sel(term="batch[b]") - EXPECTED).mean() < 0.05
    assert fit.prevalence["term"].values.tolist() == ["treated[True]", "age"]
    lower, upper = fit.interval(0.99, site="prevalence").values
    truth = np.array([[0, 1], [0, 0]])
    assert ((lower < truth) & (truth < upper)).all()
    assert lower[0, 1] > 0.4
    # The scores' prior adds its shapes to each row's tokens.
    totals, of_prior = COUNTS.values.sum(axis=1), float(fit.means["alpha"].sum())
    np.testing.assert_allclose(fit.predict().sum("column"), totals, rtol=0.02, atol=of_prior)
    shares = SCORES / SCORES.sum(axis=1, keepdims=True)
    assert abs(fit.proportions - shares).mean() < 0.05


def test_the_summary_has_the_change_in_each_proportion(fit):
    table, shares = fit.summary("prevalence"), SCORES[:, 1] / SCORES.sum(axis=1)
    line, treated = table.loc["treated[True]", 1], TABLE["treated"]
    assert line["change"] == pytest.approx(
        shares[treated].mean() - shares[~treated].mean(), abs=0.04
    )
    assert 0 < line["change_lower"] < line["change"] < line["change_upper"]
    assert table["mean"].tolist() == fit.prevalence.values.ravel().tolist()
    axes = nz.plot.effects(fit, of="prevalence").axes[0]
    assert (axes.get_title(), axes.get_xlabel()) == ("treated[True]", "change in proportion")


def test_new_rows_need_the_same_facts(fit):
    new = nz.as_matrix(COUNTS.values[:9], exposure=EFFORT[:9])
    terms = {"covariates": BATCH.to_numpy()[:9], "prevalence": TABLE[:9].reset_index(drop=True)}
    np.testing.assert_allclose(fit.transform(new, **terms), fit.scores[:9], rtol=0.02)
    np.testing.assert_allclose(fit.transform(COUNTS[:9]), fit.scores[:9], rtol=0.02)
    some = fit.predict(given=COUNTS[:9, 2:])
    assert abs(some / fit.predict()[:9] - 1).median() < 0.03
    with pytest.raises(nz.DataError, match="pass the new rows' as prevalence"):
        fit.transform(new, covariates=terms["covariates"])
    with pytest.raises(nz.DataError, match="has an exposure, so give the new rows' too"):
        fit.transform(new.values, **terms)


def test_test_data_is_scored_at_its_own_exposure(fit):
    halved = nz.as_matrix(RNG.poisson(EFFORT[:, None] * RATES / 4), rows=ROWS)
    own = fit.log_predictive(nz.as_matrix(halved, exposure=EFFORT / 4)[::-1])
    assert own > -3 > -20 > fit.log_predictive(halved)


def test_a_saved_or_pickled_fit_is_whole(fit, tmp_path):
    fit.summary("prevalence"), fit.save(tmp_path / "fit.nc")
    for again in (nz.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert again.model == fit.model
        assert again.data._digest() == fit.data._digest()
        np.testing.assert_allclose(again.predict(), fit.predict(), rtol=1e-5)
        pd.testing.assert_frame_equal(again.summary("prevalence"), fit.summary("prevalence"))
    assert fit.idata.posterior["prevalence"].dims[2:] == ("prevalence_term", "component")


def test_a_batch_costs_a_line_for_each_level_and_none_for_each_row():
    X = replace(COUNTS, covariates=np.eye(3)[np.arange(150) % 3])
    assert Design.of(X, X._nonzero(), X.shape).counts.shape == (4, 20)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GammaPoisson(2), "vb"),
        (GammaPoisson(2), "stochastic_vb"),
        (GammaPoisson(2), "gibbs"),
        (NegBinomialNMF(2), "vb"),
        (NegBinomialFactor(2, bias="column"), "vb_quadrature"),
        (TemporalNMF(2), "mm"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_hidden_cells_are_predicted_at_their_exposure_in_any_unit(model, method):
    rng = np.random.default_rng(1)
    exposure = rng.lognormal(0, 1, MEANS.shape)
    values, found = sparse.csr_array(rng.poisson(5 * exposure * MEANS)), []
    for unit in (1, 1e5):
        train, test = nz.holdout(nz.as_matrix(values, exposure=unit * exposure), 0.1)
        found.append(zoo.quick_fit(model, train, method).predict().values / exposure)
    hidden = ~np.isnan(test)
    assert all(np.median(abs(own / (5 * MEANS) - 1)[hidden]) < 0.12 for own in found)
    assert np.median(abs(found[1] / found[0] - 1)) < 0.02


@pytest.mark.parametrize(
    "model", [GaussianFactor(2), zoo.thorough(GaussianNMF(2))], ids=lambda model: model.name
)
def test_known_deviations_give_a_better_fit_whose_noise_is_about_one(model, tmp_path):
    own, plain = (zoo.quick_fit(model, X) for X in (NOISY, NOISY.values))
    assert abs(own.predict() - MEANS).mean() < 0.3 * abs(plain.predict() - MEANS).mean()
    noise = own.means.get("noise_var", own.means.get("noise_precision"))
    assert float(noise) == pytest.approx(1, abs=0.15)
    own.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").log_predictive(NOISY.values) == own.log_predictive(NOISY)
    assert abs(own.transform(NOISY[:9]) - own.scores[:9]).max() < 0.1 * own.scores.std()
    with pytest.raises(nz.DataError, match="has no sd"):
        plain.transform(NOISY)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [GaussianFactor(2), GaussianNMF(2)], ids=lambda model: model.name)
def test_a_third_of_the_cells_under_a_limit_leave_no_bias(model):
    values = np.random.default_rng(1).normal(MEANS, 2)
    limited = np.maximum(values, limit := np.quantile(values, 1 / 3, axis=0))
    aware = zoo.quick_fit(model, nz.as_matrix(limited, censored=values <= limit))
    assert abs((aware.predict() - MEANS).mean()) < 0.15
    assert (zoo.quick_fit(model, limited).predict() - MEANS).mean() > 0.4
    assert nz.assess(aware).loc["Predictive check", "outcome"] == "passed"


@pytest.mark.thorough
def test_short_texts_give_an_unshrunk_change_and_none_for_a_term_that_only_goes_along():
    rng = np.random.default_rng(0)
    treated = rng.random(600) < 0.5
    shares = rng.beta(*np.where(treated, [[0.65], [0.35]], [[0.35], [0.65]]))
    X = rng.multinomial(6, np.c_[shares, 1 - shares] @ LOADINGS)
    terms = {"treated": treated, "along": treated + rng.normal(0, 0.5, 600)}
    fit = nz.fit(DirichletMultinomial(2), X, prevalence=terms, progress=False)
    table = fit.summary("prevalence", level=0.99).xs(
        int(fit.loadings[:, 0].argmax("component")), level=1
    )
    assert fit.method == "collapsed_gibbs"
    assert (table["change_lower"] < [0.3, 0]).all()
    assert (table["change_upper"] > [0.3, 0]).all()
    assert table["change_lower"].iloc[0] > 0.1
    assert abs(fit.prevalence @ fit.scores.mean("row")).max() < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "X", "terms"),
    [
        (GammaPoisson(2), COUNTS, {"covariates": TABLE.join(BATCH), "prevalence": TABLE}),
        (NegBinomialNMF(2), COUNTS, TERMS),
        (GaussianFactor(2), nz.as_matrix(NOISY, censored=NOISY.values < 1), {}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_rows_split_over_devices_give_the_same_fit(model, X, terms):
    fixed = {"max_iter": 25, "tol": 0, **terms}
    alone, split = (zoo.quick_fit(model, X, "vb", mesh=own, **fixed) for own in (None, "rows"))
    assert len(jax.devices()) == 4
    np.testing.assert_allclose(split.objective[-1], alone.objective[-1], rtol=1e-4)
    assert abs(split.predict() - alone.predict()).mean() < 0.01 * alone.predict().std()


@pytest.mark.parametrize(
    ("model", "X", "settings", "message"),
    [
        (DirichletMultinomial(2), COUNTS, {}, "cannot use the data's exposure.*GammaPoisson"),
        (GaussianFactor(2), COUNTS, {}, "cannot use the data's exposure"),
        (GammaPoisson(2), nz.as_matrix(COUNTS, sd=1), {}, "cannot use the data's sd.*GaussianNMF"),
        (models.Collective.cca(), {"x": NOISY, "y": NOISY}, {}, "view 'x'.*cannot use sd"),
        (GaussianNMF(2), nz.as_matrix(NOISY, censored=SD > 1), {"method": "ml"}, "'ml' cannot use"),
        (GammaPoisson(2), COUNTS, {"method": "ml", **TERMS}, "takes no covariates.*gibbs"),
        (GammaPoisson(2), COUNTS, {"method": "gibbs", "replicas": 2}, "Replicas cannot"),
        (GammaPoisson(2), COUNTS.values, {"exposure": EFFORT}, r"as_matrix\(X, exposure="),
        (GaussianFactor(2), NOISY, {"prevalence": TABLE}, "takes no prevalence"),
        (DirichletMultinomial(2), COUNTS, {"covariates": BATCH}, "no covariates.*use prevalence"),
    ],
)
def test_what_cannot_use_them_says_so(model, X, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        zoo.quick_fit(model, X, **settings)


def test_a_class_with_its_own_likelihood_does_not_inherit_the_claim():
    class Mine(GammaPoisson):
        def observation(self, sites, at):
            return super().observation(sites, at)

    assert (Mine.cell_facts, GammaPoisson.cell_facts) == ((), ("exposure",))


@pytest.mark.thorough
def test_the_command_takes_them_and_writes_their_tables(tmp_path, capsys):
    X, facts, out = (tmp_path / name for name in ("x.csv", "facts.csv", "out"))
    COUNTS.to_frame().add_prefix("g").assign(effort=EFFORT).to_csv(X)
    TABLE.join(BATCH).to_csv(facts)
    options = ["--exposure", "effort", "--covariates", facts, "--prevalence", facts]
    chosen = ["--terms", "batch", "--prevalence-terms", "treated,age", "--model", "gamma-poisson"]
    assert main(list(map(str, ["fit", X, "--out", out, "--rank", 2, *options, *chosen]))) == 0
    assert abs(pd.read_csv(out / "effects.csv", index_col=0).iloc[0] - EXPECTED).mean() < 0.05
    assert pd.read_csv(out / "prevalence.csv")["change_lower"][1] > 0
    assert "<h2>Prevalence</h2>" in (out / "report.html").read_text()
    capsys.readouterr()
    assert main(list(map(str, ["transform", out, X, *options]))) == 0
    assert len(capsys.readouterr().out.splitlines()) == 151
    assert main(list(map(str, ["transform", out, X, "--drop", "effort"]))) != 0
    assert "with --exposure" in capsys.readouterr().err
