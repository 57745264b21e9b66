import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_binary import TINY, beta_dir_posterior, dir_dir_posterior, learned_beta_dir
from scipy import stats
from zoo import thorough

from nbmf_zoo.inference.cpu.callback import LANES
from nbmf_zoo.inference.kernels.binary.beta_dir_gibbs import BetaDirGibbs
from nbmf_zoo.inference.kernels.binary.diagonals import from_diagonals, scan_diagonals, to_diagonals
from nbmf_zoo.inference.kernels.binary.rows import RowGibbs
from nbmf_zoo.models import BetaDir, DirBeta, DirDir

both_backends = pytest.mark.parametrize("backend", ["jax", "numba"])
every_sweep = pytest.mark.parametrize(
    ("backend", "unused"), [("jax", 0), ("numba", 0), thorough("numba", LANES)]
)

ALPHA, BETA, GAMMA, ETA = (0.5, 2.0, 0.3), (0.4, 1.0, 1.5), (0.2, 0.6, 1.1), (0.9, 0.3, 0.5)


def tiny_moments(model, backend, unused=0, **settings):
    """Unused components change nothing, but take the rank past that of the vector sweeps.

    Only the sweeps are made. The moves have their own tests.
    """
    rank, priors = model.rank, {}
    for name in {"alpha", "beta", "gamma", "eta"} & vars(model).keys():
        priors[name] = (*getattr(model, name), *[1e-12 if name in ("gamma", "eta") else 1] * unused)
    model = type(model)(rank + unused, **priors)
    if isinstance(model, BetaDir):
        settings["moves"] = False
    draws = raw_draws(model, TINY, "collapsed_gibbs", backend, **settings)
    return moments(draws["scores"][..., :rank], draws["loadings"][:, :rank])


def beta_dir_errors(model, backend, **settings):
    exact = beta_dir_posterior(TINY, model.alpha, model.beta, model.gamma)
    return errors_from(exact.moments, tiny_moments(model, backend, **settings))


@every_sweep
def test_beta_dir_matches_the_enumerated_posterior(backend, unused):
    errors = beta_dir_errors(BetaDir(3, ALPHA, BETA, GAMMA), backend, unused=unused)
    assert errors.max() < MOST_ERRORS


def test_beta_dir_is_exact_when_the_compiled_sweep_gives_up_on_rejection():
    # A one has so small a Beta ratio here that most draws for it reach the dense fallback.
    model = BetaDir(3, (0.05, 0.2, 0.1), (8.0, 9.0, 20.0), (4.0, 9.0, 2.0))
    assert beta_dir_errors(model, "numba", unused=LANES).max() < MOST_ERRORS


@pytest.mark.parametrize("backend", [thorough("jax"), "numba"])
def test_dir_beta_is_beta_dir_transposed(backend):
    draws = raw_draws(DirBeta(3, ALPHA, BETA, GAMMA), TINY.T, "collapsed_gibbs", backend)
    found = moments(draws["loadings"].mT, draws["scores"].mT)
    assert (
        errors_from(beta_dir_posterior(TINY, ALPHA, BETA, GAMMA).moments, found).max() < MOST_ERRORS
    )


@every_sweep
@pytest.mark.parametrize(
    ("gamma", "eta"),
    [(GAMMA, ETA), thorough((0.5, 0.8), (1.2, 0.4)), thorough((9.0, 0.3), (0.2, 9.0))],
)
def test_dir_dir_matches_the_enumerated_posterior(backend, unused, gamma, eta):
    found = tiny_moments(DirDir(len(gamma), gamma, eta), backend, unused)
    assert errors_from(dir_dir_posterior(TINY, gamma, eta).moments, found).max() < MOST_ERRORS


@pytest.mark.thorough
def test_learned_hyperparameters_match_quadrature():
    draws = raw_draws(BetaDir(2, odds=0.25), TINY, "collapsed_gibbs", "jax", draws=20_000, thin=5)
    found = np.stack([draws[name].mean(axis=1) for name in ("alpha", "beta", "gamma")], axis=1)
    assert errors_from(learned_beta_dir(TINY, odds=0.25).moments, found).max() < MOST_ERRORS


@pytest.mark.thorough
def test_nuts_matches_the_enumerated_posterior():
    priors = (1.5, 2.0), (1.0, 3.0), (2.0, 1.2)
    draws = raw_draws(DirBeta(2, *priors), TINY.T, "nuts", draws=5000, thin=1)
    found = moments(draws["loadings"].mT, draws["scores"].mT)
    assert errors_from(beta_dir_posterior(TINY, *priors).moments, found).max() < MOST_ERRORS


OBSERVED = np.arange(12).reshape(4, 3) != 5


def test_geweke():
    assert geweke_errors(BetaDir(2), OBSERVED, "collapsed_gibbs").max() < MOST_ERRORS


@pytest.mark.thorough
@both_backends
@pytest.mark.parametrize("model", [BetaDir(3, 0.5), DirBeta(2, beta=0.7), DirDir(3)], ids=repr)
def test_geweke_on_each_model_and_backend(model, backend):
    assert geweke_errors(model, OBSERVED, "collapsed_gibbs", backend).max() < MOST_ERRORS


class CountsItself(BetaDirGibbs):
    """Broken: the row's pseudo-counts are off by one in the sweep."""

    def jax_sweep(self, key, state):
        wrong = state.priors._replace(rows=state.priors.rows + 1)
        return super().jax_sweep(key, state._replace(priors=wrong))._replace(priors=state.priors)


@pytest.mark.thorough
def test_both_checks_catch_a_broken_update():
    model = BetaDir(3, ALPHA, BETA, GAMMA)
    assert beta_dir_errors(model, "jax", kind=CountsItself).max() > MOST_ERRORS
    assert geweke_errors(model, OBSERVED, None, "jax", kind=CountsItself).max() > MOST_ERRORS


@pytest.mark.parametrize(
    "model", [BetaDir(2, 1, 1, (0.3, 0.8)), DirBeta(2, (0.5, 2), 0.7, 1)], ids=repr
)
def test_the_update_of_the_rows_matches_quadrature(model):
    loadings = np.array([[0.9, 0.2, 0.7], [0.1, 0.8, 0.3]])
    fixed = {"loadings": jnp.asarray(loadings)}
    draws = raw_draws(model, TINY, None, kind=RowGibbs, fixed=fixed)["scores"]
    quantiles = (np.arange(400) + 0.5) / 400
    if isinstance(model, BetaDir):
        first = stats.beta(*model.gamma).ppf(quantiles)
        scores = np.stack([first, 1 - first], axis=1)
    else:
        axes = [stats.beta(alpha, model.beta).ppf(quantiles) for alpha in model.alpha]
        scores = np.array(list(itertools.product(*axes)))
    chance = (scores @ loadings)[:, None]
    likelihood = np.nanprod(TINY * chance + (1 - TINY) * (1 - chance), axis=2)
    exact = likelihood.T @ scores / likelihood.sum(axis=0)[:, None]
    assert errors_from(exact, draws, truth_error=1e-4).max() < MOST_ERRORS


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (3, 3), (3, 7), (7, 3)])
def test_the_diagonals_visit_each_cell_once_with_its_own_row_and_column(shape):
    values = np.random.default_rng(0).integers(1, 100, shape)
    diagonals = jax.jit(to_diagonals)(values)
    np.testing.assert_array_equal(
        jax.jit(from_diagonals, static_argnums=1)(diagonals, shape), values
    )

    def add(rows, columns, carry, d):
        return rows + diagonals[d], columns + diagonals[d], carry

    rows, columns, _ = jax.jit(scan_diagonals, static_argnums=0)(add, *map(np.arange, shape), None)
    np.testing.assert_array_equal(rows, np.arange(shape[0]) + values.sum(axis=1))
    np.testing.assert_array_equal(columns, np.arange(shape[1]) + values.sum(axis=0))
