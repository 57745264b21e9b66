import numpy as np
import pytest
import zoo
from checks import iterates, never_falls
from exact_binary import TINY, beta_dir_posterior, normalised
from scipy import optimize, stats
from scipy.special import digamma, expit, gammaln

from nbmf_zoo.inference.kernels.binary.diagonals import from_diagonals
from nbmf_zoo.models import BetaDir, DirBeta

ALPHA, BETA, GAMMA = np.array([[0.5, 2.0, 0.3], [0.4, 1.0, 1.5], [0.2, 0.6, 1.1]])
MODEL = BetaDir(3, ALPHA, BETA, GAMMA)
PAIR = np.stack([BETA, ALPHA], axis=-1)
STEPS = 6

rng = np.random.default_rng(0)
X = np.where(rng.random((5, 7)) < 0.2, np.nan, rng.random((5, 7)) < 0.4)
CELLS = [(f, n, int(X[f, n])) for f, n in np.argwhere(~np.isnan(X))]
START = {"scores": rng.dirichlet(np.ones(3), 5), "loadings": rng.uniform(0.1, 0.9, (3, 7))}
START_OUTCOMES = np.stack([1 - START["loadings"].T, START["loadings"].T], axis=-1)


def share_cells(scores, outcomes):
    rows, columns, total = np.zeros((5, 3)), np.zeros((7, 3, 2)), 0
    for f, n, v in CELLS:
        weights = scores[f] * outcomes[n, :, v]
        rows[f] += weights / weights.sum()
        columns[n, :, v] += weights / weights.sum()
        total += np.log(weights.sum())
    return rows, columns, total


def assert_factors(estimate, scores, outcomes):
    np.testing.assert_allclose(estimate["scores"], normalised(scores), rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(
        estimate["loadings"], normalised(outcomes)[..., 1].T, rtol=1e-7, atol=1e-12
    )


def test_ml_follows_a_naive_loop():
    _, estimate, objective = iterates(MODEL, X, "ml", START, STEPS)
    scores, outcomes = START["scores"], START_OUTCOMES
    for found in objective:
        scores, outcomes = map(normalised, share_cells(scores, outcomes)[:2])
        assert found == pytest.approx(share_cells(scores, outcomes)[2], rel=1e-10)
    assert_factors(estimate, scores, outcomes)


def test_vb_follows_a_naive_loop():
    def expected_log(q):
        return digamma(q) - digamma(q.sum(axis=-1, keepdims=True))

    def divergence(q, p):
        def log_norm(a):
            return gammaln(a.sum(axis=-1)) - gammaln(a).sum(axis=-1)

        return (log_norm(q) - log_norm(p) + ((q - p) * expected_log(q)).sum(axis=-1)).sum()

    _, estimate, objective = iterates(MODEL, X, "vb", START, STEPS)
    rows, columns, _ = share_cells(START["scores"], START_OUTCOMES)
    for found in objective:
        g, ab = rows + GAMMA, columns + PAIR
        rows, columns, total = share_cells(np.exp(expected_log(g)), np.exp(expected_log(ab)))
        assert found == pytest.approx(total - divergence(g, GAMMA) - divergence(ab, PAIR), rel=1e-8)
    assert_factors(estimate, g, ab)


def test_cvb0_follows_a_naive_loop():
    first, estimate, objective = iterates(MODEL, X, "cvb0", START, STEPS)
    picks = np.asarray(from_diagonals(first.responsibilities.argmax(axis=-1), X.shape))
    q = np.where(np.isnan(X)[..., None], 0, np.eye(3)[picks])

    def counts():
        by_value = [(q * (v == X)[..., None]).sum(axis=0) for v in (0, 1)]
        return q.sum(axis=1) + GAMMA, np.stack(by_value, axis=-1) + PAIR

    for found in objective:
        total = 0
        for f, n, v in sorted(CELLS, key=lambda cell: (cell[1] - cell[0]) % 7):
            q[f, n] = 0
            rows, columns = counts()
            weights = normalised(rows)[f] * normalised(columns)[n, :, v]
            q[f, n], total = normalised(weights), total + np.log(weights.sum())
        assert found == pytest.approx(total, rel=1e-9)
    assert_factors(estimate, *counts())


def test_cvb0_reaches_the_exact_posterior_where_cells_are_independent():
    X = np.where(np.eye(3), [1, 0, 1], np.nan)
    _, estimate, _ = iterates(MODEL, X, "cvb0", {}, 2)
    exact = beta_dir_posterior(X, ALPHA, BETA, GAMMA).moments
    np.testing.assert_allclose(estimate["scores"].ravel(), exact[:9], rtol=1e-9)


@pytest.mark.parametrize("method", ["ml", "vb"])
def test_dir_beta_is_beta_dir_transposed(method):
    flipped = {"scores": START["loadings"].T, "loadings": START["scores"].T}
    _, ours, objective = iterates(DirBeta(3, ALPHA, BETA, GAMMA), X.T, method, flipped, STEPS)
    _, theirs, expected = iterates(MODEL, X, method, START, STEPS)
    np.testing.assert_allclose(objective, expected)
    np.testing.assert_allclose(ours["scores"], theirs["loadings"].T)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (MODEL, "ml"),
        (BetaDir(8, 1, 1, 0.01), "vb"),
        (BetaDir(8), "vb"),
        zoo.slow(DirBeta(4, alpha=2), "vb"),
    ],
)
def test_the_objective_never_falls(model, method):
    assert never_falls(iterates(model, zoo.awkward(model), method, {}, 300)[2])


@pytest.mark.parametrize("method", ["vb", zoo.slow("svi")])
def test_the_bound_stays_below_the_evidence_and_near_it(method):
    priors = (3.0, 2.0), (2.0, 4.0), (4.0, 3.0)
    bound = zoo.quick_fit(BetaDir(2, *priors), TINY, method, max_iter=4000, tol=0).objective
    evidence = beta_dir_posterior(TINY, *priors).log_evidence
    assert evidence - 1 < bound[-2000:].mean() < evidence


def test_map_finds_the_mode_in_unconstrained_space():
    def minus_log_density(point):
        w, h = expit(point[:2]), expit(point[2:]).reshape(2, 3)
        chance = np.stack([w, 1 - w], axis=1) @ h
        # Each Jacobian adds one to both shapes.
        prior = (
            stats.beta(5, 4).logpdf(w).sum() + stats.beta([[4], [3]], [[3], [5]]).logpdf(h).sum()
        )
        return -prior - np.nansum(np.log(TINY * chance + (1 - TINY) * (1 - chance)))

    mode = expit(optimize.minimize(minus_log_density, np.zeros(8)).x)
    fit = zoo.quick_fit(BetaDir(2, (3, 2), (2, 4), (4, 3)), TINY, "map")
    np.testing.assert_allclose(np.r_[fit.scores[:, 0], np.ravel(fit.loadings)], mode, atol=2e-3)


@pytest.mark.parametrize("method", ["collapsed_gibbs", zoo.slow("cvb0"), zoo.slow("vb")])
@pytest.mark.thorough
def test_a_large_rank_prunes_itself(method):
    model = BetaDir(100, 1, 1, 0.01)
    assert zoo.quick_fit(model, zoo.planted(model, (60, 90)), method).active_rank == 3
