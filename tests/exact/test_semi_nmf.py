import matplotlib.pyplot as plt
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_semi_nmf import SIGNALS, posterior

import nbmf_zoo as nz
from nbmf_zoo.inference.kernels.semi_nmf import gibbs
from nbmf_zoo.models import SemiNMF

MODEL = SemiNMF(2, (1, 2.5), (0.3, -0.2), (1, 0.5), 4, 1)
# Sources are tilted only where there are at least three.
THREE = SemiNMF(3, (1, 2.5, 0.7), (0.3, -0.2, 0.6), (1, 0.5, 2), 4, 1)
OBSERVED = np.arange(12).reshape(3, 4) != 5

same_process = pytest.mark.xdist_group("semi-nmf-gibbs-jax")


def exact_errors(model, X, **settings):
    draws = raw_draws(model, X, "gibbs", draws=20_000, **settings)
    found = np.c_[moments(draws["scores"], draws["loadings"]), draws["noise_var"]]
    return errors_from(posterior(X, model).moments, found, truth_error=5e-4)


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (MODEL, SIGNALS),
        zoo.thorough(MODEL, SIGNALS[:, :2]),
        zoo.thorough(THREE, SIGNALS),
    ],
)
def test_the_posterior_by_quadrature(model, X):
    assert exact_errors(model, X).max() < MOST_ERRORS


@pytest.mark.thorough
def test_geweke():
    assert geweke_errors(THREE, OBSERVED, "gibbs").max() < MOST_ERRORS


@pytest.mark.thorough
def test_both_checks_catch_a_broken_update():
    class ForgetsTheRate(gibbs.SemiNmfGibbs):
        def _score_conditional(self, state):
            rows = super()._score_conditional(state)
            return rows._replace(slope=rows.slope + self.hyper["mixing_rate"] / 2)

    assert exact_errors(MODEL, SIGNALS, kind=ForgetsTheRate).max() > MOST_ERRORS
    assert geweke_errors(MODEL, OBSERVED, None, kind=ForgetsTheRate).max() > MOST_ERRORS


@same_process
@pytest.mark.parametrize("unit", [2.0**-20, 2.0**20])
def test_other_units_give_the_same_fit_in_those_units(unit):
    fit = zoo.awkward_fit((SemiNMF(3), "gibbs", "jax"))
    other = zoo.quick_fit(SemiNMF(3), fit.data.to_frame() * unit)
    np.testing.assert_allclose(other.scores, fit.scores, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(other.loadings / unit, fit.loadings, rtol=1e-3, atol=1e-3)
    assert other.means["noise_var"] / unit**2 == pytest.approx(
        float(fit.means["noise_var"]), rel=1e-3
    )


@same_process
@pytest.mark.parametrize("fill", [7, None])
def test_data_without_noise_or_signal_stays_finite(fill):
    X = zoo.awkward(SemiNMF()).to_numpy()
    exact = (
        np.outer(np.arange(20), np.cos(np.arange(40))) if fill is None else np.full(X.shape, fill)
    )
    fit = zoo.quick_fit(SemiNMF(3), np.where(np.isnan(X), np.nan, exact))
    np.testing.assert_allclose(fit.predict()[9:, 9:], exact[9:, 9:], atol=0.05)


def test_what_is_left_out_follows_what_is_given():
    X = nz.as_matrix([[3.0, -3.0]])
    for model in (SemiNMF(2), SemiNMF(2, mixing_rate=5), SemiNMF(2, source_mean=1, source_var=2)):
        whole = model.for_data(X)
        square = 2 * 2 / whole.mixing_rate**2 * (whole.source_var + whole.source_mean**2)
        assert square == pytest.approx(9)
        assert whole.for_data(nz.as_matrix([[100.0]])) == whole


@same_process
def test_each_source_is_drawn_with_its_band():
    fit = zoo.awkward_fit((SemiNMF(3), "gibbs", "jax"))
    panel = nz.plot.sources(fit).axes[1]
    np.testing.assert_array_equal(panel.lines[-1].get_ydata(), fit.loadings[1])
    corners = panel.collections[0].get_paths()[0].vertices
    band = fit.interval(site="loadings")[:, 1, 7]
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 7, 1]), band, rtol=1e-5)
    plt.close("all")


@pytest.mark.thorough
def test_the_bands_cover_the_noiseless_signal():
    covered = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        signal = rng.exponential(size=(40, 2)) @ np.sin(np.outer([0.2, 0.7], np.arange(60)))
        lower, upper = zoo.quick_fit(SemiNMF(2), rng.normal(signal, 0.3), draws=400).interval(0.9)
        covered.append(((lower <= signal) & (signal <= upper)).mean())
    assert 0.85 < np.mean(covered) < 0.95
