"""The count sampler's splits and merges, made without any sweep that could hide a bias."""

import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_counts import posterior
from zoo import thorough

import nbmf_zoo as nz
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.models import ConditionalGammaPoisson, DirichletMultinomial, GammaPoisson

X = np.array([[2, 0, 0, 1], [1, 1, 0, 1.0]])
ALPHA, BETA, GAMMA = (0.4, 0.9, 0.1), (0.5, 2, 1), (0.3, 0.6, 1.2, 0.2)
POISSON = GammaPoisson(3, ALPHA, BETA, GAMMA)
WHOLE = np.ones((3, 4), bool)


def only_moves(model, tilt=1):
    """The model's sampler without its sweeps. A `tilt` gives the move a wrong beta."""

    class OnlyMoves(nz.inference.lookup(model, "collapsed_gibbs")):
        attempts, _pads = 6.0, True

        def __init__(self, model, data, **settings):
            super().__init__(model, data, moves=True, **settings)

        def numba_sweeps(self, seeds, state):
            return state

        def _split_or_merged(self, seeds, state):
            if tilt == 1:
                return super()._split_or_merged(seeds, state)
            wrong = state.hyper | {"beta": state.hyper["beta"] ** tilt}
            moved = super()._split_or_merged(seeds, state._replace(hyper=wrong))
            return moved._replace(hyper=state.hyper)

    return OnlyMoves


def exact_errors(model, kind):
    draws = raw_draws(model, X, None, "numba", draws=20_000, thin=1, kind=kind)
    return errors_from(posterior(X, model).moments, moments(draws["scores"], draws["loadings"]))


@pytest.mark.parametrize(
    "model",
    [
        thorough(POISSON),
        ConditionalGammaPoisson(3, ALPHA, BETA, (0.3, 0.7, 0.1), GAMMA),
        thorough(DirichletMultinomial(3, ALPHA, GAMMA, list("abab"))),
    ],
    ids=lambda model: model.name,
)
def test_splits_and_merges_alone_reach_the_enumerated_posterior(model):
    assert exact_errors(model, only_moves(model)).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "declared"),
    [(GammaPoisson(3, scale=2.0), {}), (DirichletMultinomial(3), {"totals": 3})],
    ids=["poisson", "multinomial"],
)
def test_geweke_with_the_hyperparameters_that_they_move(model, declared):
    errors = geweke_errors(model, WHOLE, None, "numba", 6000, only_moves(model), **declared)
    assert errors.max() < MOST_ERRORS


@pytest.mark.thorough
def test_both_checks_catch_a_broken_move():
    broken = only_moves(POISSON, tilt=-1)
    assert exact_errors(POISSON, broken).max() > MOST_ERRORS
    assert geweke_errors(POISSON, WHOLE, None, "numba", 3000, broken).max() > MOST_ERRORS


def test_no_split_is_proposed_where_it_would_not_be_exact():
    kind, gapped = nz.inference.lookup(POISSON), np.where(X == 2, np.nan, X)
    assert bind(kind, POISSON, X).moves
    assert not bind(kind, POISSON, gapped).moves
    assert not bind(kind, POISSON, X, fixed={"loadings": np.full((3, 4), 0.25)}).moves
