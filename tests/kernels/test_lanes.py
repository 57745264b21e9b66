"""The Numba loops at ranks that fill several vector registers, the last one in part, and at
shapes that take several bands of rows.
"""

import jax
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, raw_draws
from scipy import stats

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.encoded.sparse import Entries
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.counts.allocation import (
    GIVEN,
    POISSON,
    POSITIVE,
    draw_tally,
    expected_tally,
)
from nbmf_zoo.inference.runs.starts import begin

RANK = 19
drawn = jax.jit(draw_tally, static_argnums=(1, 5))


def test_a_lone_token_takes_each_component_by_its_prior():
    alpha = np.random.default_rng(0).permutation(np.linspace(0.001, 0.02, RANK))
    model = nz.models.DirichletMultinomial(RANK, alpha, 0.5)
    scores = raw_draws(model, [[0, 1]], "collapsed_gibbs", "numba", 20_000, 1)["scores"][:, 0]
    assert errors_from(alpha / alpha.sum(), scores).max() < MOST_ERRORS


def test_the_expected_tokens_are_those_by_hand():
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


@pytest.mark.parametrize("count", [GIVEN, POISSON, POSITIVE])
def test_drawn_tokens_have_the_right_number_and_shares(count):
    rng, size = np.random.default_rng(0), 20_000
    shares = rng.dirichlet(np.ones(RANK)) * (np.arange(RANK) % 7 > 0)
    shares /= shares.sum()
    for mean in (1e-3, 0.7, 9, 25, 90):
        given = np.ceil(mean)
        entries = Entries.of(nz.as_matrix(np.full((size, 1), given))._nonzero())
        factors = np.tile(mean * shares, (size, 1)), np.ones((1, RANK))
        tally = drawn(root_key(0), "numba", entries, *factors, count)
        totals, words = np.asarray(tally.rows).sum(axis=1), np.asarray(tally.words[0], float)
        np.testing.assert_array_equal(words, tally.rows.sum(axis=0))
        assert not words[shares == 0].any()
        low, high = stats.binom(words.sum(), shares).interval(1 - 1e-6)
        assert ((low <= words) & (words <= high)).all()
        if count == GIVEN:
            assert (totals == given).all()
            continue
        law = stats.poisson(mean)
        left_out = law.pmf(0) * (count == POSITIVE)
        uniform = law.cdf(totals) - rng.random(size) * law.pmf(totals)
        assert stats.kstest((uniform - left_out) / (1 - left_out), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("model", [nz.models.BetaDir(8, 9, 9, 9), nz.models.DirDir(8, 9, 9)])
def test_a_vector_sweep_visits_every_cell_and_keeps_the_counts(model):
    X = np.random.default_rng(0).choice([0, 1, np.nan], (21, 5))
    kernel = bind(nz.inference.lookup(model, "collapsed_gibbs"), model, X, "numba")
    state, step = begin(kernel, root_key(0), 0, {}, random=True)[0], jax.jit(kernel.step)
    first, moved = state[0], np.zeros(X.shape, bool)
    for sweep in range(20):
        state = step(root_key(sweep), state)
        moved |= state[0] != first
    np.testing.assert_array_equal(moved, ~np.isnan(X))
    rows = getattr(state, "counts", state).rows
    np.testing.assert_array_equal(rows, (np.eye(8)[state[0]] * moved[..., None]).sum(axis=1))
