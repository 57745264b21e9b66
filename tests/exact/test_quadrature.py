"""`vb_quadrature`: its integrals, the models that take it by default, and what it covers."""

import jax
import numpy as np
import pytest
import zoo
from scipy import special, stats

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.factors.graph import Moments
from nbmf_zoo.inference.kernels.factors.quadrature import QuadratureVb
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, NegBinomialFactor


def test_a_cell_has_its_expected_log_likelihood_slope_and_curvature_even_far_out():
    cells = [(1, 1, 0.3, 1), (0, 1, -20, 0.5), (0, 1, 20, 0), (1e5, 1e5 + 5, 10, 0.01)]
    values, trials, means, variances = np.array(cells, np.float32).T
    kernel = bind(QuadratureVb, LogisticFactor(1), np.eye(2))

    @jax.jit
    def terms(*cell):
        return kernel.logit_bound(*cell), kernel.augment(root_key(0), *cell)

    expected, (precision, slope) = terms(values, trials, Moments(means, variances))
    z, (x, b) = np.linspace(-9, 9, 2001)[:, None], np.array(cells).T[:2]
    psi, weights = means + variances**0.5 * z, special.softmax(stats.norm.logpdf(z[:, 0]))
    one, zero = special.expit(psi), special.expit(-psi)
    curvature = weights @ (b * one * zero)
    np.testing.assert_allclose(expected, weights @ (x * np.log(one) + (b - x) * np.log(zero)), 1e-3)
    np.testing.assert_allclose(precision, curvature, 2e-3)
    np.testing.assert_allclose(
        slope, weights @ (x * zero - (b - x) * one) + curvature * means, 2e-3
    )


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (LogisticFactor(), "vb_quadrature"),
        (NegBinomialFactor(), "vb_quadrature"),
        (Collective.cca({"x": "gaussian", "y": "bernoulli"}), "vb_quadrature"),
        (GaussianFactor(), "vb"),
        (Collective.cca(), "vb"),
        (LogisticFactor(explicit_noise=True), "vb"),
        (Collective.cca({"x": "bernoulli", "y": NegBinomialFactor(explicit_noise=True)}), "vb"),
    ],
)
def test_it_is_the_default_where_there_are_logits_without_explicit_noise(model, method):
    assert nz.methods(model)[0] == model.default_method == method
    assert (model.quick_method or model.default_method) == "vb"


def test_explicit_noise_is_refused():
    with pytest.raises(ValueError, match=r"does not take explicit noise. Choose from: vb,"):
        nz.fit(LogisticFactor(explicit_noise=True), np.eye(3), "vb_quadrature")


@pytest.mark.thorough
def test_the_default_intervals_cover_and_the_fit_is_still_an_optimisers():
    covered = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        chances = special.expit(rng.normal(size=(100, 3)) @ rng.normal(size=(3, 40)))
        fit = zoo.quick_fit(LogisticFactor(), rng.binomial(1, chances), max_iter=1000, tol=1e-6)
        lower, upper = fit.interval(0.9)
        covered.append(((lower <= chances) & (chances <= upper)).mean())
        assert fit.converged
        assert fit.objective[-1] > fit.objective[0]
    assert 0.85 < np.mean(covered) < 0.97
