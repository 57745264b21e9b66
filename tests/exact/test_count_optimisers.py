import jax
import numpy as np
import pytest
import zoo
from checks import iterates, never_falls
from exact_binary import normalised
from exact_counts import posterior
from scipy import optimize, stats
from scipy.special import digamma, gammaln, softmax
from sklearn.decomposition import NMF

from nbmf_zoo.inference.base.registry import bind, lookup
from nbmf_zoo.inference.kernels.counts.allocation import expected_tally
from nbmf_zoo.models import DirichletMultinomial, GammaPoisson

STEPS = 5
rng = np.random.default_rng(0)
WHOLE = rng.poisson(2, (6, 4)).astype(float)
GAPPED = np.where(rng.random(WHOLE.shape) < 0.25, np.nan, WHOLE)
START = {"scores": rng.dirichlet(np.ones(3), 6), "loadings": rng.dirichlet(np.ones(4), 3)}
ALPHA, BETA, GAMMA = np.array([0.4, 1.5, 2]), np.array([0.5, 1, 0.2]), np.array([0.3, 0.6, 1.2, 2])
GROUPS = np.array([0, 1, 0, 1])

with_and_without_gaps = pytest.mark.parametrize(
    "X", [zoo.slow(WHOLE), GAPPED], ids=["whole", "gaps"]
)


def share(X, scores, loadings):
    """Expected tokens by row and by word, and the sum of count × log total."""
    tokens = np.zeros((*X.shape, 3))
    for i, j in np.argwhere(X > 0):
        tokens[i, j] = X[i, j] * normalised(scores[i] * loadings[:, j])
    return tokens.sum(axis=1), tokens.sum(axis=0).T, np.nansum(X * np.log(scores @ loadings))


def on_simplex(gain, cost):
    """The multiplier by a root finder."""

    def solved(gain, excess):
        def surplus(t):
            return (gain / (excess + t)).sum() - 1

        return gain / (excess + optimize.brentq(surplus, 1e-9, 2 * gain.sum(), xtol=1e-14))

    return np.array([solved(g, c - c.min()) for g, c in zip(gain, cost, strict=True)])


def assert_factors(estimate, scores, loadings):
    np.testing.assert_allclose(estimate["scores"], scores, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(estimate["loadings"], loadings, rtol=1e-7, atol=1e-10)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("backend", [zoo.slow("jax"), "numba"])
def test_lemma_2_ml_follows_scikit_learns_kl_nmf(backend):
    peer = NMF(3, init="custom", solver="mu", beta_loss="kullback-leibler", max_iter=20, tol=0)
    scores = peer.fit_transform(WHOLE, W=START["scores"].copy(), H=START["loadings"].copy())
    scale = peer.components_.sum(axis=1)
    fit = zoo.quick_fit(
        GammaPoisson(3), WHOLE, "ml", start=START, max_iter=20, tol=0, backend=backend
    )
    order = np.argsort(-scores.sum(axis=0) * scale)
    np.testing.assert_allclose(fit.scores, (scores * scale)[:, order], rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(
        fit.loadings, normalised(peer.components_)[order], rtol=1e-3, atol=1e-6
    )
    assert fit.objective[-1] == pytest.approx(
        stats.poisson(fit.predict()).logpmf(WHOLE).sum(), rel=1e-5
    )


def test_ml_with_missing_cells_follows_a_naive_loop():
    _, estimate, objective = iterates(GammaPoisson(3), GAPPED, "ml", START, STEPS)
    (scores, loadings), seen = START.values(), ~np.isnan(GAPPED)
    for found in objective:
        scores = share(GAPPED, scores, loadings)[0] / (seen @ loadings.T)
        loadings = share(GAPPED, scores, loadings)[1] / (scores.T @ seen)
        assert found == pytest.approx(np.nansum(stats.poisson(scores @ loadings).logpmf(GAPPED)))
    assert_factors(estimate, scores * loadings.sum(axis=1), normalised(loadings))


def in_groups(weights):
    return weights / np.stack([weights[:, g == GROUPS].sum(axis=1) for g in GROUPS], axis=1)


LOG_ORDERS = (
    sum(gammaln(WHOLE[:, g == GROUPS].sum(axis=1) + 1).sum() for g in (0, 1))
    - gammaln(WHOLE + 1).sum()
)
GROUPED_START = {**START, "loadings": in_groups(START["loadings"])}


@pytest.mark.parametrize("power", [1.0, 0.7])
def test_plsi_follows_a_naive_loop(power):
    model = DirichletMultinomial(3, groups=GROUPS)
    _, estimate, objective = iterates(model, WHOLE, "ml", GROUPED_START, STEPS, tempering=power)
    scores, loadings = GROUPED_START.values()
    for found in objective:
        rows, words, _ = share(WHOLE, scores**power, loadings**power)
        scores, loadings = normalised(rows), in_groups(words)
        assert found == pytest.approx(
            share(WHOLE, scores**power, loadings**power)[2] / power + LOG_ORDERS
        )
    assert_factors(estimate, scores, loadings)


@with_and_without_gaps
def test_poisson_vb_follows_a_naive_loop(X):
    _, estimate, objective = iterates(GammaPoisson(3, ALPHA, BETA, GAMMA), X, "vb", START, STEPS)
    seen, loadings = ~np.isnan(X), START["loadings"]
    rows, words, _ = share(X, *START.values())
    for found in objective:
        a = ALPHA + rows
        loadings = on_simplex(words + GAMMA, (a / (BETA + seen @ loadings.T)).T @ seen)
        b = BETA + seen @ loadings.T
        logs = digamma(a) - np.log(b)
        rows, words, bound = share(X, np.exp(logs), loadings)
        bound += (
            gammaln(a) - gammaln(ALPHA) + ALPHA * np.log(BETA) - a * np.log(b) + (ALPHA - a) * logs
        ).sum()
        assert found == pytest.approx(
            bound - np.nansum(gammaln(X + 1)) + (GAMMA * np.log(loadings)).sum(), rel=1e-8
        )
    assert_factors(estimate, a / b, loadings)


def test_multinomial_vb_follows_a_naive_loop():
    def log_beta(a):
        return gammaln(a).sum(axis=-1) - gammaln(a.sum(axis=-1))

    model = DirichletMultinomial(3, ALPHA, GAMMA, GROUPS)
    _, estimate, objective = iterates(model, WHOLE, "vb", GROUPED_START, STEPS)
    rows, words, _ = share(WHOLE, *GROUPED_START.values())
    for found in objective:
        a, loadings = ALPHA + rows, in_groups(words + GAMMA)
        logs = digamma(a) - digamma(a.sum(axis=1, keepdims=True))
        rows, words, bound = share(WHOLE, np.exp(logs), loadings)
        bound += (log_beta(a) - log_beta(ALPHA)).sum() + ((ALPHA - a) * logs).sum() + LOG_ORDERS
        assert found == pytest.approx(bound + (GAMMA * np.log(loadings)).sum(), rel=1e-8)
    assert_factors(estimate, normalised(a), loadings)


@with_and_without_gaps
def test_mm_follows_a_naive_loop_to_the_mode(X):
    alpha, gamma, seen = ALPHA + 1, GAMMA + 1, ~np.isnan(X)

    def log_joint(scores, loadings):
        prior = (
            stats.gamma(alpha, scale=1 / BETA).logpdf(scores).sum()
            + stats.dirichlet(gamma).logpdf(loadings.T).sum()
        )
        return prior + np.nansum(stats.poisson(scores @ loadings).logpmf(X))

    _, estimate, objective = iterates(GammaPoisson(3, alpha, BETA, gamma), X, "mm", START, 600)
    scores, loadings = START.values()
    for found in objective[:STEPS]:
        rows, words, _ = share(X, scores, loadings)
        scores = (rows + alpha - 1) / (BETA + seen @ loadings.T)
        loadings = on_simplex(words + gamma - 1, scores.T @ seen)
        assert found == pytest.approx(log_joint(scores, loadings), rel=1e-9)

    def at(logs):
        return log_joint(np.exp(logs[:18]).reshape(6, 3), softmax(logs[18:].reshape(3, 4), axis=1))

    last = np.log(np.r_[estimate["scores"].ravel(), estimate["loadings"].ravel()])
    assert np.abs(optimize.approx_fprime(last, at)).max() < 1e-4


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GammaPoisson(5), "vb"),
        (GammaPoisson(5, 0.3, 0.1, 0.2), "mm"),
        zoo.slow(GammaPoisson(5), "mm"),
        zoo.slow(GammaPoisson(5, 1, 0.1, 1), "mm"),
        zoo.slow(GammaPoisson(5), "ml"),
        zoo.slow(DirichletMultinomial(5), "vb"),
        zoo.slow(DirichletMultinomial(5), "ml"),
    ],
    ids=repr,
)
def test_the_objective_never_falls(model, method):
    assert never_falls(iterates(model, zoo.awkward(model), method, {}, 300)[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [GammaPoisson(2, 2.0, 1.0, 0.5), DirichletMultinomial(2, 2.0, 0.5)], ids=repr
)
def test_the_bound_stays_below_the_exact_likelihood_of_its_loadings(model):
    X = np.array([[3, 1, 0], [0, 1, 1.0]])
    _, estimate, objective = iterates(model, X, "vb", {}, 200)
    loadings, quantiles = estimate["loadings"], (np.arange(600) + 0.5) / 600
    if model.per_token:
        first = stats.beta(2, 2).ppf(quantiles)
        chances = np.stack([first, 1 - first], axis=1) @ loadings
        rows = [stats.multinomial(int(x.sum()), normalised(chances)).pmf(x) for x in X]
    else:
        scores = np.stack(np.meshgrid(*[stats.gamma(2).ppf(quantiles)] * 2), axis=-1).reshape(-1, 2)
        rows = [stats.poisson(scores @ loadings).pmf(x).prod(axis=1) for x in X]
    exact = np.log(np.mean(rows, axis=1)).sum()
    assert exact - 1 < objective[-1] - 0.5 * np.log(loadings).sum() < exact
    assert objective[-1] < posterior(X, model).log_evidence


@pytest.mark.parametrize("gains", [None, np.float32(rng.random((900, 11)))], ids=["plain", "ahead"])
def test_both_backends_share_the_counts_alike_over_several_blocks_and_threads(gains):
    data = GammaPoisson().encode(rng.poisson(1, (900, 400)) * (np.arange(900) % 50 > 0)[:, None])
    factors = np.float32(rng.random((900, 11))), np.float32(rng.random((400, 11)))
    shared = jax.jit(expected_tally, static_argnums=0)
    ours, theirs = (
        shared(backend, data.counts, *factors, gains=gains) for backend in ("numba", "jax")
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), ours, theirs)


def test_a_cooled_run_parts_components_that_differ_far_less_than_the_others():
    rng = np.random.default_rng(0)
    # Two components have columns of their own, and the other two share theirs.
    true = np.kron([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 3, 2], [0, 0, 2, 3]], np.ones(10))
    true[2:, 20:] **= 2
    true /= true.sum(axis=1, keepdims=True)
    X = rng.poisson(1000 * true[np.arange(80) % 4])
    model = DirichletMultinomial(4)
    kernel = bind(lookup(model, "vb"), model, X)
    found = np.asarray(jax.jit(kernel.short_run)(jax.random.key(0)), float)
    # The data fixes only the mixtures that the loadings must span. Two copies would miss by 0.08.
    assert max(optimize.nnls(found.T, one)[1] for one in true) < 0.01
