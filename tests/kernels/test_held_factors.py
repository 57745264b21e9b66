"""The factor kernels hold exactly the sites in `fixed`, and still update the others."""

import jax
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, iterates, never_falls, raw_draws

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.encoded.rows import Batch
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.factors import ridges
from nbmf_zoo.models import GaussianFactor, LogisticFactor, NegBinomialFactor

X = np.array([[1.0, 0, 1], [0, 0, 1]])
HELD = {"loadings": np.array([[0.8, -0.5, 1.5]]), "column_bias": np.array([0.2, 0, -0.3])}
GAUSSIAN = GaussianFactor(1, bias_precision=1, noise_precision=2, scale=10)

# Given `HELD`, a score of `GAUSSIAN` is normal, and the precision is Gamma(1 + 3/2, 1 + squares/2).
SQUARES = (HELD["loadings"] ** 2).sum()
VARIANCE = 1 / (1 + 2 * SQUARES)
SCORES = VARIANCE * 2 * (X - HELD["column_bias"]) @ HELD["loadings"][0]
PRECISION = 2.5 / (1 + SQUARES / 2)


def test_gibbs_draws_the_rest_from_their_exact_posterior():
    draws = raw_draws(GAUSSIAN, X, "gibbs", draws=3000, thin=1, fixed=HELD)
    found = np.c_[draws["scores"][..., 0], draws["scores"][..., 0] ** 2, draws["precision"]]
    truth = np.r_[SCORES, SCORES**2 + VARIANCE, PRECISION]
    assert errors_from(truth, found).max() < MOST_ERRORS


@pytest.mark.parametrize("method", ["vb", "stochastic_vb"])
def test_the_variational_methods_reach_the_exact_posterior(method):
    _, found, objective = iterates(GAUSSIAN, X, method, {}, 15, fixed=HELD)
    np.testing.assert_allclose(found["scores"][:, 0], SCORES, rtol=1e-6)
    np.testing.assert_allclose(found["precision"], PRECISION, rtol=1e-6)
    np.testing.assert_array_equal(found["loadings"], HELD["loadings"])
    assert never_falls(objective)


def test_no_move_along_a_ridge_shifts_a_held_site():
    kernel = bind(nz.inference.lookup(model := NegBinomialFactor(1), "gibbs"), model, X, fixed=HELD)

    @jax.jit
    def moved(kernel, key):
        graph = kernel.graph
        state = graph.unpack(kernel.start(key))
        after, _ = ridges.trade_dispersions(kernel.likelihoods, key, state, graph.predictors(state))
        return state, ridges.move_factors(graph, key, after)

    jax.tree.map(np.testing.assert_array_equal, *moved(kernel, root_key(0)))


def test_factors_are_held_only_with_their_biases():
    model = LogisticFactor(1)
    for name, values in HELD.items():
        with pytest.raises(ValueError, match=f"cannot hold only '{name}'"):
            bind(nz.inference.lookup(model, "gibbs"), model, X, fixed={name: values})


def test_a_stream_cannot_hold_a_site_by_row():
    matrix, rows = nz.as_matrix(X), Batch(2, np.ones(2, bool), np.int32(0), 5.0)
    block = GAUSSIAN.encoding.encode_part(matrix, matrix, rows)
    kind = nz.inference.lookup(GAUSSIAN, "stochastic_vb")
    with pytest.raises(ValueError, match="'scores' has a value for each row"):
        bind(kind, GAUSSIAN, block, fixed={"scores": np.zeros((2, 1))})
