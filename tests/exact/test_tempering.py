"""Parallel tempering: exact, and able to cross between modes that its sampler cannot leave."""

import exact_counts
import exact_semi_nmf
import jax
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_binary import TINY, beta_dir_posterior, dir_dir_posterior

import nbmf_zoo as nz
from nbmf_zoo.inference.base import tempering
from nbmf_zoo.inference.kernels.binary.beta_dir_gibbs import BetaDirGibbs
from nbmf_zoo.models import BetaDir, DirDir, GammaPoisson, SemiNMF

PRIORS = (0.5, 2.0, 0.3), (0.4, 1.0, 1.5), (0.2, 0.6, 0.3)
BINARY = BetaDir(3, *PRIORS)
COUNTS = GammaPoisson(2, (0.4, 1.5), (3.0, 5.0), (0.3, 0.6, 1.2))
TOKENS = np.array([[2, 1, 0], [np.nan, 1, 1]])
SIGNED = SemiNMF(2, (1, 2.5), (0.3, -0.2), (1, 0.5), 4, 1)
PROBLEMS = {
    "binary": (BINARY, TINY, "collapsed_gibbs", lambda: beta_dir_posterior(TINY, *PRIORS)),
    "dir-dir": (DirDir(3, *PRIORS[1:]), TINY, None, lambda: dir_dir_posterior(TINY, *PRIORS[1:])),
    "counts": (COUNTS, TOKENS, "gibbs", lambda: exact_counts.posterior(TOKENS, COUNTS)),
    "real": (
        SIGNED,
        exact_semi_nmf.SIGNALS,
        "gibbs",
        lambda: exact_semi_nmf.posterior(exact_semi_nmf.SIGNALS, SIGNED),
    ),
}


def exact_errors(name, **settings):
    model, X, method, exact = PROBLEMS[name]
    draws = raw_draws(model, X, method, draws=5000, thin=1, replicas=3, **settings)
    found = moments(draws["scores"], draws["loadings"])
    return errors_from(exact().moments[: found.shape[1]], found, truth_error=5e-4)


class SwapsBlindly(BetaDirGibbs):
    """Broken: every swap is accepted."""

    def tempering(self):
        return super().tempering()._replace(log_likelihood=lambda sites, t: 0 * t)


@pytest.mark.thorough
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_first_replica_has_the_exact_posterior(name):
    assert exact_errors(name).max() < MOST_ERRORS


def tempered_geweke(model, kind):
    class Settled(tempering.Tempered):
        """Each round starts afresh, so the hot replica must first reach its own distribution."""

        def __init__(self, model, data, **settings):
            super().__init__(kind(model, data, **settings), 2)

        def init(self, key, start):
            ladder = super().init(key, start)._replace(gaps=jax.numpy.ones(1))

            def step(number, hot):
                own = jax.random.fold_in(key, 2 + number)
                return self.inner.tempering().step(own, hot, ladder.places[1], None)

            hot = jax.lax.fori_loop(0, 10, step, self.draw(key, ladder))
            return ladder._replace(sites={n: v.at[1].set(hot[n]) for n, v in ladder.sites.items()})

    return geweke_errors(model, np.ones((4, 3), bool), None, kind=Settled, rounds=2000, sweeps=1)


@pytest.mark.thorough
def test_geweke():
    assert tempered_geweke(BetaDir(2), BetaDirGibbs).max() < MOST_ERRORS


@pytest.mark.thorough
def test_both_checks_catch_swaps_that_ignore_the_data():
    assert exact_errors("binary", kind=SwapsBlindly).max() > MOST_ERRORS
    assert tempered_geweke(BINARY, SwapsBlindly).max() > MOST_ERRORS


def test_replicas_cross_between_modes_that_the_sampler_never_leaves():
    # The two ways to label the blocks are modes of equal mass.
    model, X = GammaPoisson(2, 1.0, 0.2, 1.0), np.kron(np.eye(2), np.full((3, 3), 4))

    def first_block_is_first(**options):
        loadings = raw_draws(model, X, "gibbs", draws=3000, thin=1, **options)["loadings"]
        return loadings[:, 0, :3].sum(axis=1) > 0.5

    assert first_block_is_first().mean() in (0, 1)
    assert 0.3 < first_block_is_first(replicas=6).mean() < 0.7


@pytest.mark.thorough
def test_a_tempered_fit_is_saved_and_scores_new_rows(tmp_path):
    X = np.kron(np.eye(2), np.ones((6, 4)))
    fit = nz.fit(BetaDir(2), X, replicas=4, progress=False)
    assert fit.converged
    assert 0.2 < float(fit.idata.sample_stats["swap_rate"].mean()) < 0.6
    fit.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").transform(X[:1]).max() > 0.7


@pytest.mark.parametrize(
    ("method", "replicas", "error"),
    [("vb", 4, "cannot be tempered"), (None, 0, "replicas"), (None, 2.5, "replicas")],
)
def test_replicas_are_checked(method, replicas, error):
    with pytest.raises((TypeError, ValueError), match=error):
        nz.fit(BetaDir(2), TINY, method, replicas=replicas, progress=False)


def test_tempering_does_not_split_rows():
    with pytest.raises(ValueError, match="mesh='chains'"):
        nz.fit(COUNTS, np.ones((2 * jax.device_count(), 3)), "gibbs", replicas=2, mesh="rows")
