"""The Numba loops at ranks that fill several vector registers, the last one in part."""

import jax
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, raw_draws

import nbmf_zoo as nz
from nbmf_zoo.inference._counts.allocation import expected_tally
from nbmf_zoo.models._sparse import Entries

RANK = 19


def test_a_lone_token_takes_each_component_by_its_prior():
    alpha = np.random.default_rng(0).permutation(np.linspace(0.001, 0.02, RANK))
    model = nz.models.DirichletMultinomial(RANK, alpha, 0.5)
    scores = raw_draws(model, [[0, 1]], "collapsed_gibbs", "numba", 20_000, 1)["scores"][:, 0]
    assert errors_from(alpha / alpha.sum(), scores).max() < MOST_ERRORS


@pytest.mark.parametrize("in_place", [True, False])
def test_the_expected_tokens_are_those_by_hand(in_place, monkeypatch):
    if not in_place:
        monkeypatch.setattr("nbmf_zoo.inference._compiled.buffer_callback", None)
    rng = np.random.default_rng(0)
    X = rng.poisson(2, (9, 50)) * (np.arange(9) % 4 > 0)[:, None]
    scores, words, gains = (rng.random((n, RANK), np.float32) for n in (9, 50, 9))
    entries = Entries.of(nz.as_matrix(X)._nonzero())
    tally, logs = jax.jit(lambda *f: expected_tally("numba", entries, *f, gains=gains))(
        scores, words
    )
    by_row = scores * (X / (scores @ words.T) @ words)
    ahead = np.maximum(by_row * gains, 1e-13)
    np.testing.assert_allclose(tally.rows, by_row, rtol=1e-5)
    np.testing.assert_allclose(tally.words, words * ((X / (ahead @ words.T)).T @ ahead), rtol=1e-5)
    assert logs == pytest.approx((X * np.log(scores @ words.T)).sum(), rel=1e-5)
