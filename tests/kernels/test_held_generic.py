"""The gradient methods, given some sites in `fixed`, see the conditional density of the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nbmf_zoo as nz
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.models import GaussianFactor

MODEL, X = GaussianFactor(1, bias=False, noise_precision=1), np.eye(2)


@pytest.mark.parametrize("loading", [0.1, 10])
def test_held_loadings_inform_their_precision(loading):
    fixed = {"loadings": jnp.full((1, 2), loading, float)}
    kernel = bind(nz.inference.lookup(MODEL, "nuts"), MODEL, X, fixed=fixed)
    position = {"scores": jnp.zeros((2, 1)), "precision": jnp.zeros(1)}
    slope = jax.jit(jax.grad(kernel.log_density))(position)["precision"]
    # Given the loadings, the precision is Gamma(1 + 2 / 2, 0.01 + their squares / 2).
    assert slope.item() == pytest.approx(2 - 0.01 - loading**2, rel=1e-5)


def test_numpyro_gets_the_held_sites_among_the_draws():
    kernel = nz.inference.kernel(MODEL, "nuts", fixed={"loadings": jnp.ones((1, 2))})
    state = jax.eval_shape(lambda key: kernel.init(key, 0, None, (X,), {}), jax.random.key(0))
    assert set(state.z) == {"scores", "loadings", "precision"}


def test_a_stream_refuses_to_hold_the_scores():
    model, fixed = nz.models.BetaDir(1, 1, 1, 1), {"scores": np.ones((2, 1))}
    with pytest.raises(ValueError, match="cannot hold them"):
        bind(nz.inference.lookup(model, "stochastic_vb"), model, X, fixed=fixed)
