"""Beta-Dir's moves between modes, each made last before a draw, so that no sweep hides its bias."""

import jax
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_binary import TINY, beta_dir_counts, beta_dir_posterior, learned_beta_dir, log_sequence
from zoo import thorough

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.binary.beta_dir_gibbs import BetaDirGibbs
from nbmf_zoo.inference.kernels.binary.moves.schedule import _extent
from nbmf_zoo.models import BetaDir, DirBeta

ALPHA, BETA, GAMMA = (0.5, 2.0, 0.3), (0.4, 1.0, 1.5), (0.2, 0.6, 0.3)
MODEL = BetaDir(3, ALPHA, BETA, GAMMA)


class Splitting(BetaDirGibbs):
    chances, _pads = (1.0, 0.0, 0.1), True


class MovingLines(BetaDirGibbs):
    chances, _pads = (0.0, 1.0, 0.1), True


class DrawingPriors(BetaDirGibbs):
    chances, _pads = (0.0, 0.0, 1.0), True


class OnlyJaxLines(BetaDirGibbs):
    def advance(self, key, state, begin, end):
        def one(number, state):
            return self.jax_lines(jax.random.fold_in(key, number), state)

        return jax.lax.fori_loop(begin, end, one, state)


class LinesUnderAnotherPrior(OnlyJaxLines):
    """Broken: the move takes the pseudo-counts of the rows to be larger than they are."""

    def draw_factors(self, key, counts, priors):
        return super().draw_factors(key, counts, priors._replace(rows=priors.rows + 0.2))


def occupancy_errors(kind, sweeps=40_000):
    """Of the probability of each set of occupied components, which splits and merges change."""
    prior, exact = np.transpose([BETA, ALPHA]), np.zeros(8)
    for rows, outcomes in beta_dir_counts(TINY, 3):
        density = log_sequence(rows, np.array(GAMMA)).sum() + log_sequence(outcomes, prior).sum()
        exact[rows.any(axis=0) @ [1, 2, 4]] += np.exp(density)

    @jax.jit
    def run(kernel):
        def one(state, number):
            state = kernel.advance(root_key(0), state, number, number + 1)
            return state, state.counts.rows.any(axis=0)

        first = kernel.init(root_key(1), kernel.random_start(root_key(2)))
        return jax.lax.scan(one, first, np.arange(sweeps))[1]

    sets = np.asarray(run(bind(kind, MODEL, TINY, "numba"))) @ [1, 2, 4]
    return errors_from(exact / exact.sum(), np.eye(8)[sets])


@pytest.mark.parametrize("kind", [Splitting, MovingLines, thorough(OnlyJaxLines)])
def test_each_move_keeps_the_enumerated_law_of_the_occupied_components(kind):
    assert occupancy_errors(kind).max() < MOST_ERRORS


@pytest.mark.thorough
def test_that_check_catches_a_broken_move():
    assert occupancy_errors(LinesUnderAnotherPrior).max() > MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [Splitting, MovingLines])
def test_each_move_keeps_the_enumerated_moments(kind):
    draws = raw_draws(MODEL, TINY, None, "numba", kind=kind, draws=40_000, thin=1)
    exact = beta_dir_posterior(TINY, ALPHA, BETA, GAMMA).moments
    assert errors_from(exact, moments(draws["scores"], draws["loadings"])).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [Splitting, DrawingPriors])
def test_the_hyperparameters_that_a_move_draws_match_quadrature(kind):
    draws = raw_draws(BetaDir(2, odds=0.25), TINY, None, "numba", kind=kind, draws=40_000, thin=5)
    found = np.stack([draws[name].mean(axis=1) for name in ("alpha", "beta", "gamma")], axis=1)
    assert errors_from(learned_beta_dir(TINY, odds=0.25).moments, found).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "model"), [(Splitting, BetaDir(4)), (MovingLines, DirBeta(3, beta=0.7))], ids=repr
)
def test_geweke_on_cells_enough_for_the_small_components_to_be_left_out(kind, model):
    observed = np.arange(72).reshape(9, 8) % 7 != 0
    assert geweke_errors(model, observed, None, "numba", 3000, kind).max() < MOST_ERRORS


@pytest.mark.parametrize("backend", ["numba", thorough("jax")])
def test_cooling_holds_alpha_and_beta_only_in_the_first_part_of_the_warmup(backend):
    kernel = bind(BetaDirGibbs, BetaDir(3, odds=0.25), TINY, backend).adapting(100)
    first = kernel.init(root_key(1), kernel.random_start(root_key(2)))
    advance = jax.jit(lambda state, begin, end: kernel.advance(root_key(0), state, begin, end))
    cooled = advance(first, 0, 60)
    assert (cooled.priors.outcomes == first.priors.outcomes).all()
    assert (cooled.priors.rows != first.priors.rows).all()
    assert (advance(cooled, 60, 100).priors.outcomes != first.priors.outcomes).all()


def test_large_data_learns_alpha_and_beta_from_the_first_sweeps():
    ones = np.random.default_rng(0).random((300, 200)) < 0.3
    kernel = bind(BetaDirGibbs, BetaDir(3, odds=0.25), ones, "numba").adapting(100)
    first = kernel.init(root_key(1), kernel.random_start(root_key(2)))
    later = jax.jit(lambda state: kernel.advance(root_key(0), state, 0, 60))(first)
    assert (later.priors.outcomes != first.priors.outcomes).all()


@pytest.mark.parametrize(("period", "share"), [(1, 1), (2, 1), (10, 0.2), (50, 0.04)])
def test_rows_and_columns_move_less_often_where_most_cells_are_missing(period, share):
    cells = np.where(np.add.outer(np.arange(50), np.arange(100)) % period == 0, 1, -1)
    padded = np.pad(cells, ((0, 7), (0, 30)), constant_values=-1).astype(np.int8)
    assert _extent.py_func(padded) == pytest.approx((50, share))
