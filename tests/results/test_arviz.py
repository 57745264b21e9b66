from types import SimpleNamespace

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from nbmf_zoo.draws.convergence import Watched, effective_draws, judge, r_hat


@pytest.mark.parametrize("length", [5, 51])
def test_r_hat_is_arvizs_for_an_odd_number_of_draws(length):
    draws = np.random.default_rng(0).normal(size=(2, length, 3))
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    np.testing.assert_allclose(r_hat(draws), az.rhat(dataset)["x"])


@pytest.mark.parametrize("length", [4, 5, 9, 50, 251])
@pytest.mark.parametrize("chains", [1, 4])
def test_effective_draws_are_arvizs(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length))
    # The last two are chains that lie apart, and draws with many ties.
    series = [lfilter([1], [1, -memory], noise) for memory in (0, 0.5, 0.95, 1, -0.7)]
    draws = np.stack([*series, noise + 3 * np.arange(chains)[:, None], noise.round()], axis=-1)
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    np.testing.assert_allclose(effective_draws(draws), az.ess(dataset, method="bulk")["x"])


def test_every_draw_of_a_constant_is_effective():
    assert effective_draws(np.ones((2, 20, 1))).tolist() == [40]


def test_r_hat_sees_a_chain_that_is_stuck_at_the_mean_of_the_others():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    draws[0] *= [0, 0.01]
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    np.testing.assert_allclose(r_hat(draws), az.rhat(dataset)["x"])
    assert Watched(draws, 0.5).figures()[0] > 1.4


@pytest.mark.parametrize("lost", [np.s_[:, :, 0], np.s_[1, 7, 0]])
def test_draws_that_are_nan_have_no_figures_and_have_not_converged(lost):
    draws = np.random.default_rng(0).normal(size=(4, 200, 3))
    draws[lost] = np.nan
    for figure in (r_hat, effective_draws):
        assert np.isnan(figure(draws)).tolist() == [True, False, False]
    posterior = SimpleNamespace(shape=draws.shape[:2], divergences=0)
    converged, verdict = judge(posterior, {"component 0": Watched(draws, 0.5)}, 1)
    assert not converged
    assert "draws of component 0 are NaN" in verdict
