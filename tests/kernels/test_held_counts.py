"""The count and temporal kernels hold exactly the sites in `fixed`, and update the others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, iterates, raw_draws
from scipy import special, stats

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.models import GammaPoisson, TemporalNMF

X = np.array([[4, 1, 0], [np.nan, 1, 2], [np.nan, np.nan, 3]])
LOADINGS = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])


def bound(model, method, **fixed):
    return bind(nz.inference.lookup(model, method), model, X, fixed=fixed)


@pytest.mark.parametrize(
    ("model", "method"),
    [(GammaPoisson(2), m) for m in ("collapsed_gibbs", "gibbs", "vb", "stochastic_vb", "mm", "ml")]
    + [(TemporalNMF(2), m) for m in ("mm", "gibbs")],
)
def test_the_scores_cannot_be_held(model, method):
    with pytest.raises(ValueError, match="cannot hold 'scores'"):
        bound(model, method, scores=jnp.ones((3, 2)))


@pytest.mark.parametrize("model", [GammaPoisson(2), TemporalNMF(2)])
def test_a_held_hyperparameter_leaves_the_start_random(model):
    start = jax.jit(bound(model, "gibbs", alpha=jnp.full(2, 2.0)).random_start)(root_key(0))
    assert not np.allclose(*start["loadings"])


@pytest.mark.thorough
def test_hyperparameters_given_held_loadings_match_quadrature():
    model, loadings = GammaPoisson(1, beta=0.5), LOADINGS[:1]
    draws = raw_draws(model, X, "gibbs", "numba", 4000, 2, fixed={"loadings": jnp.array(loadings)})
    grid = (np.arange(4000)[:, None] + 0.5) / 100
    tokens, exposure = np.nansum(X, axis=1), ~np.isnan(X) @ loadings[0]
    of_alpha = stats.nbinom(grid, 0.5 / (0.5 + exposure)).logpmf(tokens).sum(axis=1)
    of_gamma = special.gammaln(3 * grid) - 3 * special.gammaln(grid) + grid * np.log(loadings).sum()
    for name, logs in (("alpha", of_alpha), ("gamma", of_gamma[:, 0])):
        exact = special.softmax(logs - float(model.hyperpriors()[name].rate) * grid[:, 0]) @ grid
        assert errors_from(exact, draws[name].reshape(-1, 1)).max() < MOST_ERRORS


@pytest.mark.thorough
def test_equal_rows_are_drawn_independently_given_held_loadings():
    model, fixed = GammaPoisson(2, 0.5, 1, 1), {"loadings": jnp.array(LOADINGS)}
    twins = np.array([[0, 6, 0], [0, 6, 0]])
    scores = raw_draws(model, twins, "collapsed_gibbs", "numba", 2000, 5, fixed=fixed)["scores"]
    assert abs(np.corrcoef(scores[:, 0, 0], scores[:, 1, 0])[0, 1]) < 0.15


@pytest.mark.thorough
def test_a_stochastic_step_leaves_held_loadings():
    kernel, key = bound(GammaPoisson(2), "stochastic_vb", loadings=jnp.array(LOADINGS)), root_key(0)
    state, _ = jax.jit(lambda: kernel.step(key, kernel.init(key, kernel.random_start(key))))()
    np.testing.assert_allclose(state.shared.words.T, LOADINGS, rtol=1e-6)


@pytest.mark.thorough
def test_the_temporal_mode_chooses_only_the_free_hyperparameters():
    model = TemporalNMF(2, "independent")
    first, estimate, _ = iterates(model, X, "mm", {}, 1, fixed={"alpha": np.full(2, 7.0)})
    assert set(estimate) == {"scores", "loadings", "beta"}
    np.testing.assert_allclose(first.hyper["alpha"], 7)
    np.testing.assert_allclose(first.hyper["beta"], 7 / first.point.levels.mean(axis=0))


@pytest.mark.thorough
def test_the_temporal_sampler_moves_only_the_free_sites():
    with jax.enable_x64():
        kernel, key = bound(TemporalNMF(2, "independent"), "gibbs", alpha=jnp.ones(2)), root_key(0)
        first = kernel.init(key, kernel.random_start(key))
        last = jax.jit(kernel.advance)(key, first, 0, 5)
        assert np.array_equal(last.hyper["alpha"], first.hyper["alpha"])
        assert not np.allclose(last.hyper["beta"], first.hyper["beta"])
        assert not np.allclose(last.loadings, first.loadings)
