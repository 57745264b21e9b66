import arviz as az
import numpy as np
import pytest
import xarray as xr

from nbmf_zoo.results._arviz import effective_draws
from nbmf_zoo.results._convergence import r_hat


@pytest.mark.parametrize("length", [5, 51])
def test_r_hat_is_arvizs_for_an_odd_number_of_draws(length):
    draws = np.random.default_rng(0).normal(size=(2, length, 3))
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    np.testing.assert_allclose(r_hat(draws), az.rhat(dataset, method="z_scale")["x"])


@pytest.mark.skipif("data.sample_dims" not in az.rcParams, reason="A setting of ArviZ 1.x")
def test_effective_draws_ignore_the_users_sample_dims():
    draws = np.random.default_rng(0).normal(size=(2, 20, 3))
    expected = effective_draws(draws)
    with az.rc_context({"data.sample_dims": ["sample"]}):
        np.testing.assert_array_equal(effective_draws(draws), expected)
