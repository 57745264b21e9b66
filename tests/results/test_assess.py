"""The checks of `assess` pass on a model that suits its data, and fail on one that does not."""

import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.data import folds
from nbmf_zoo.models import Collective, DirichletMultinomial, GammaPoisson, GaussianFactor
from nbmf_zoo.selection._baseline import held_out_errors

pytestmark = pytest.mark.xdist_group("assess")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def measurements(rng):
    return rng.normal(rng.normal(size=(60, 2)) @ rng.normal(size=(2, 12)), 0.3)


def outcomes(model, X, method="vb", **settings):
    return nz.assess(nz.fit(model, X, method, progress=False, **settings))["outcome"].to_dict()


def test_a_model_that_suits_passes_every_check(rng):
    fit = nz.fit(GaussianFactor(2), measurements(rng), progress=False)
    assert "not every check was made" in fit._repr_html_()
    assert "nz.assess(fit) and nz.report(fit)" in fit._repr_html_()
    assert "share_5%" not in fit._repr_html_()
    assert not fit.state.calibration
    assert "not every check was made" in nz.report(fit, checks=False)
    assert nz.assess(fit)["outcome"].tolist() == ["passed"] * 4
    assert "All 4 checks passed" in fit._repr_html_()


@pytest.mark.parametrize(("rows", "expected"), [(15, "not checked"), (60, "passed")])
def test_the_stability_of_a_single_search_is_checked_only_by_halves(rng, rows, expected):
    found = outcomes(GaussianFactor(2), measurements(rng)[:rows], effort="quick")
    assert (found["Convergence"], found["Stability"]) == ("passed", expected)


def test_a_converged_fit_of_a_badly_scaled_table_is_not_green(rng):
    X = pd.DataFrame(measurements(rng) * [300, *[1] * 11], columns=["weight", *"abcdefghijk"])
    fit = nz.fit(GaussianFactor(2, standardize=False), X, progress=False)
    page = nz.report(fit)
    assert fit.converged
    assert 'class="verdict doubt"' in page
    assert "mostly describe those: 'weight'" in nz.assess(fit).loc["Scales", "finding"]


def test_noise_is_fitted_but_not_predicted(rng):
    model = GaussianFactor(2, precision=1)
    assert outcomes(model, rng.normal(size=(60, 12)))["Held-out error"] == "doubt"


def test_the_errors_are_those_of_cells_that_the_second_fit_has_not_seen(rng):
    X = measurements(rng)
    errors = held_out_errors(nz.fit(GaussianFactor(2), X, progress=False).state)[""]
    train, test = next(folds(X, 5, 0, "cells"))
    again = nz.fit(GaussianFactor(2), train, effort="quick", progress=False)
    own, baseline = (
        np.sqrt(np.nanmean((np.asarray(test) - guess) ** 2))
        for guess in (again.predict().to_numpy(), np.nanmean(train, axis=0))
    )
    np.testing.assert_allclose([errors.own, errors.baseline], [own, baseline], rtol=0.02)


@pytest.mark.parametrize(("shape", "expected"), [(1e6, "passed"), (0.7, "doubt")])
def test_two_checks_see_counts_that_are_noisier_than_poisson(rng, shape, expected):
    means = rng.gamma(1, 60, (60, 2)) @ rng.dirichlet(np.ones(20), 2)
    X = rng.poisson(rng.gamma(shape, means / shape))
    found = nz.assess(nz.fit(GammaPoisson(2), X, "vb", progress=False))
    assert found["outcome"]["Predictive check"] == expected
    advice = found["finding"].get("Over-dispersion", "")
    assert ("Use NegBinomialNMF" in advice) == (expected == "doubt")


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [GammaPoisson, DirichletMultinomial])
def test_the_noise_of_a_count_does_not_leak_into_its_hidden_part(rng, kind):
    means = np.outer(rng.gamma(4, 250, 60), rng.dirichlet(np.full(20, 2)))
    X = rng.negative_binomial(2, 2 / (2 + means))
    assert outcomes(kind(4), X)["Held-out error"] == "doubt"
    assert nz.select_rank(kind(), X, [1, 2, 4], method="vb", progress=False).best == 1


def test_the_parts_of_a_negative_binomial_count_are_independent(rng):
    X = rng.negative_binomial(3, 0.01, (200, 100))
    parts = list(folds(X, 5, 0, "counts", dispersion=3))
    np.testing.assert_array_equal(sum(test.values for _, test in parts), X)
    for train, test in parts:
        assert test.values.mean() == pytest.approx(X.mean() / 5, rel=0.04)
        assert abs(np.corrcoef(train.values.ravel(), test.values.ravel())[0, 1]) < 0.03


@pytest.mark.thorough
def test_each_view_is_checked(rng):
    X = measurements(rng)
    found = outcomes(Collective.cca(["x", "y"], 2), {"x": X, "y": rng.normal(size=(60, 8))})
    assert (found["Held-out error of x"], found["Held-out error of y"]) == ("passed", "doubt")


@pytest.mark.thorough
def test_the_second_fit_keeps_the_covariates(rng):
    ages = pd.DataFrame({"age": rng.uniform(20, 80, 60)})
    X = rng.normal(np.outer(ages["age"] - 50, rng.normal(size=12)), 1)
    fit = nz.fit(GaussianFactor(2, standardize=False), X, covariates=ages, progress=False)
    assert held_out_errors(fit.state)[""].own < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("kind", zoo.MODELS)
def test_every_model_predicts_planted_blocks(kind):
    fit = zoo.quick_fit(kind(zoo.RANK), zoo.planted(kind(), (60, 30)))
    found = nz.assess(fit)["outcome"]
    assert found["Predictive check"] != "not checked"
    assert found["Held-out error"] == "passed"


def test_anything_but_a_fit_is_refused():
    with pytest.raises(TypeError, match="result of fit, not a GammaPoisson"):
        nz.assess(GammaPoisson())
