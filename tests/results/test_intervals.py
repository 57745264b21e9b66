"""The intervals of sites hold what was planted, also where the model is wrong."""

import json
import pickle
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo
from checks import MOST_ERRORS, errors_from
from scipy import stats
from scipy.optimize import linear_sum_assignment

import nbmf_zoo as nz
from nbmf_zoo.calibration import halves
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.models import GammaPoisson, GaussianFactor, NegBinomialNMF

SAVED = Path(__file__).parents[1] / "saved"


def counts(seed, dispersion=None, rows=120):
    """Counts of two components, each of which has some columns and rows nearly to itself."""
    rng = np.random.default_rng(seed)
    loadings, scores = rng.dirichlet(np.full(40, 0.4), 2), rng.gamma(0.5, 800, (rows, 2))
    rates = scores @ loadings
    noise = 1 if dispersion is None else rng.gamma(dispersion, 1 / dispersion, rates.shape)
    return rng.poisson(rates * noise), scores, loadings


def held(fit, truth, site, calibrated=True):
    """Whether the interval holds each of the larger half of the true values."""
    _, scores, loadings = truth
    order = linear_sum_assignment(loadings @ fit.loadings.values.T, maximize=True)[1]
    found = fit.interval(site=site, calibrated=calibrated).isel(component=order)
    true = {"scores": scores, "loadings": loadings}[site]
    return ((found[0] <= true) & (true <= found[1])).values[true > np.median(true)]


@pytest.fixture(scope="module")
def fit():
    return nz.fit(GammaPoisson(2), counts(0)[0], "vb", progress=False)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "dispersion"), [(GammaPoisson, None), (GammaPoisson, 5), (NegBinomialNMF, 5)]
)
def test_planted_values_are_held_by_vb(kind, dispersion):
    truths = [counts(seed, dispersion) for seed in range(4)]
    fits = [nz.fit(kind(2), truth[0], "vb", progress=False) for truth in truths]
    for site in ("loadings", "scores"):
        each = [held(*pair, site) for pair in zip(fits, truths, strict=True)]
        assert 0.85 <= np.mean(each) <= 0.97


@pytest.mark.thorough
@pytest.mark.parametrize("dispersion", [None, 5])
def test_planted_values_are_held_whether_or_not_the_model_is_right(dispersion):
    truths = [counts(seed, dispersion) for seed in range(4)]
    fits = [zoo.quick_fit(GammaPoisson(2), truth[0], "gibbs") for truth in truths]
    for site in ("loadings", "scores"):
        own, calibrated = (
            np.mean([held(*pair, site, choice) for pair in zip(fits, truths, strict=True)])
            for choice in (False, True)
        )
        assert 0.85 <= calibrated <= 0.97
        assert (own < 0.7) == (dispersion is not None)


@pytest.mark.thorough
def test_effects_that_are_absent_are_seldom_found_though_the_noise_is_uneven():
    rng = np.random.default_rng(0)
    treated = np.arange(120) < 24
    X = rng.normal(np.outer(rng.normal(size=120), rng.normal(size=40)), 1 + 2 * treated[:, None])
    X[:, 0] += 6 * treated
    table = pd.DataFrame({"treated": treated * 1.0})
    fit = nz.fit(GaussianFactor(1), X, covariates=table, progress=False)
    own, calibrated = (fit.interval(site="effects", calibrated=c)[:, 0] for c in (False, True))
    assert calibrated[0, 0] > 0
    # Both bounds have one sign where the interval leaves zero out.
    assert (calibrated.prod("bound")[1:] > 0).mean() < 0.2 < (own.prod("bound")[1:] > 0).mean()


@pytest.mark.thorough
def test_the_halves_of_a_rotated_fit_are_rotated_too():
    rng = np.random.default_rng(0)
    X = rng.normal(np.repeat(rng.normal(size=(120, 2)), 20, axis=1), 0.3)
    fit = nz.fit(GaussianFactor(2), X, progress=False)
    # Two factors of one size have no principal axes, but their simplest rotation is clear.
    plain, turned = (np.ptp(f.interval(site="loadings").values, 0) for f in (fit, fit.rotated()))
    assert turned.mean() < plain.mean() / 2


def test_uncalibrated_intervals_are_the_quantiles_of_the_draws(fit):
    found = fit.interval(0.8, site="scores", calibrated=False)
    draws = fit.idata.posterior["scores"].quantile([0.1, 0.9], ["chain", "draw"])
    np.testing.assert_allclose(found, draws, rtol=1e-6)
    assert (found.dims, found.basis) == (("bound", "row", "component"), "posterior")


@pytest.mark.parametrize("site", ["scores", "proportions"])
def test_calibration_only_widens_and_stays_in_range(fit, site):
    (low, high), wide = fit.interval(site=site, calibrated=False), fit.interval(site=site)
    assert wide.basis == "halves"
    assert ((wide[0] <= low) & (wide[0] >= 0) & (wide[1] >= high)).all()
    assert (wide[1] > high).any()
    assert site == "scores" or wide.max() <= 1


def test_rows_and_columns_select_as_in_predict(fit):
    assert fit.interval(site="scores", rows=[3, 1]).equals(fit.interval(site="scores")[:, [3, 1]])
    assert fit.interval(site="loadings", columns=[2]).shape == (2, 2, 1)


def test_the_halves_are_fitted_once_and_are_saved(fit, tmp_path, monkeypatch):
    found = {site: fit.interval(site=site) for site in ("loadings", "scores")}
    monkeypatch.setattr(halves, "solve", None)
    fit.save(tmp_path / "fit.nc")
    for back in (fit, nz.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert all(back.interval(site=site).identical(one) for site, one in found.items())


def test_a_fit_that_is_saved_first_gives_the_same_intervals(fit, tmp_path):
    nz.fit(fit.model, fit.data, "vb", progress=False).save(tmp_path / "fit.nc")
    later = nz.load(tmp_path / "fit.nc").interval(site="loadings")
    assert later.identical(fit.interval(site="loadings"))


def test_few_rows_are_calibrated_by_their_residuals():
    fit = zoo.quick_fit(GammaPoisson(2), counts(0, dispersion=5, rows=15)[0], "vb")
    own, wide = (fit.interval(site="scores", calibrated=choice) for choice in (False, True))
    assert wide.basis == "residuals"
    assert wide.diff("bound").sum() > 1.5 * own.diff("bound").sum()


def test_the_draws_of_vb_give_the_loadings_a_dirichlet_but_those_of_a_stream_do_not():
    X = counts(0, dispersion=5, rows=15)[0]
    draws = nz.fit(GammaPoisson(1, gamma=2), X, "vb", draws=4000).idata.posterior["loadings"]
    right = stats.dirichlet(X.sum(axis=0) + 2)
    np.testing.assert_allclose(draws.values[0, :, 0].var(axis=0), right.var(), rtol=0.15)
    np.testing.assert_allclose(draws.values[0, :, 0].mean(axis=0), right.mean(), rtol=0.05)
    fit = zoo.quick_fit(GammaPoisson(2), X, "stochastic_vb")
    with pytest.raises(ValueError, match=r"point estimate of the loadings.*default method"):
        fit.interval(site="loadings")
    with pytest.raises(ValueError, match="no band"):
        nz.plot.sources(fit, 0.9)


def test_the_plots_and_the_summary_have_the_same_intervals(fit):
    panel, bounds = nz.plot.top_words(fit, 1).axes[0], fit.interval(site="loadings")
    drawn = panel.collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(drawn, bounds[:, 0, int(fit.loadings[0].argmax("column"))])
    plt.close("all")
    # Nearly all of a share's error is that of which rows were sampled.
    scores, table = fit.scores.values, fit.summary()
    error = (scores[:, 0] - table["share"][0] * scores.sum(axis=1)).std() / scores.sum(
        axis=1
    ).mean()
    width = table["share_95%"][0] - table["share_5%"][0]
    assert 0.5 < width / (3.29 * error / len(scores) ** 0.5) < 2


def test_planted_components_are_stable_and_those_of_noise_are_not(fit):
    assert fit.stability.values.tolist() == [1, 1]
    _, scores, loadings = counts(0)
    means = scores[:, :1] @ loadings[:1]
    noise = nz.fit(fit.model, np.random.default_rng(0).poisson(means / 10), "vb", progress=False)
    assert noise.stability.max() < 0.8


@pytest.mark.thorough
def test_a_pattern_of_one_row_is_found_by_every_search_but_is_not_stable():
    X = counts(0)[0]
    X[0, :3] += 5000
    fit = nz.fit(GammaPoisson(3), X, "vb", progress=False)
    own = int(fit.proportions[0].argmax("component"))
    assert fit.state.agreement.found[:, own].all()
    assert fit.stability[own] < 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"site": "loading"}, "site must be"),
        ({"site": "effects"}, "no covariates"),
        ({"site": "loadings", "rows": 0}, "have no rows"),
        ({"site": "scores", "level": 90}, "between 0 and 1"),
        ({"site": "scores", "calibrated": "no"}, "True or False"),
        ({"calibrated": True}, "Only the intervals of a site"),
    ],
)
def test_bad_arguments_are_explained(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.interval(**arguments)


def test_a_file_with_halves_gives_the_intervals_that_it_gave(monkeypatch):
    monkeypatch.setattr(halves, "solve", None)
    old = nz.load(path := SAVED / "format6-arviz1-halves.nc")
    for site, bounds in json.loads(path.with_suffix(".intervals").read_text()).items():
        np.testing.assert_allclose(old.interval(site=site), bounds, rtol=1e-6)


def test_a_fit_of_an_earlier_release_has_only_its_posterior():
    old = nz.load(next(SAVED.rglob("format5-arviz1-history.nc")))
    with pytest.raises(ValueError, match="earlier release"):
        old.interval(site="scores")
    assert old.interval(site="scores", calibrated=False).basis == "posterior"


@zoo.cases(zoo.is_default, in_ci=lambda case: case.model.name == "temporal-nmf", quick=None)
def test_every_model_calibrates_awkward_data(case):
    fit = zoo.awkward_fit(case)
    if fit.uncertainty == "none":
        fit = zoo.quick_fit(case.model, fit.data, "gibbs")
    for site in ("loadings", "scores"):
        (low, high), wide = fit.interval(site=site, calibrated=False), fit.interval(site=site)
        assert wide.basis == ("halves" if fit.model.traits.independent_rows else "residuals")
        assert np.isfinite(wide).all()
        assert ((wide[0] <= low + 1e-6) & (wide[1] >= high - 1e-6)).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        nz.models.DirichletMultinomial(2),
        nz.models.NegBinomialFactor(2),
        nz.models.NegBinomialFactor(2, explicit_noise=True),
    ],
)
def test_the_variance_behind_a_dispersion_is_that_of_simulated_cells(model):
    state = zoo.quick_fit(model, zoo.planted(model), "gibbs").state
    cells = state.model.observation(state.means | state.posterior.constants, Grid())
    squares = (np.asarray(cells.sample(jax.random.key(0), (4000,))) - cells.mean) ** 2
    assert errors_from(1, (squares / cells.variance).mean(axis=(1, 2))[:, None]).max() < MOST_ERRORS
