"""The kernels of `NegBinomialNMF`, against sums and loops that are written from its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from checks import (
    MOST_ERRORS,
    errors_from,
    geweke_errors,
    iterates,
    moments,
    never_falls,
    raw_draws,
)
from scipy import sparse, stats
from scipy.special import digamma, gammaln, logsumexp

import nbmf_zoo as nz
from nbmf_zoo.encoded import every_cell
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.counts import hamiltonian
from nbmf_zoo.inference.kernels.counts.dispersed.gibbs import NegBinomialGibbs
from nbmf_zoo.inference.kernels.counts.hamiltonian import Hamiltonian
from nbmf_zoo.models import NegBinomialNMF

X = np.array([[9, 1, 0], [np.nan, 2, 4]])
PRIORS = {"alpha": (0.6, 1.5), "beta": (0.3, 0.5), "gamma": (0.3, 0.6, 1.2)}
OBSERVED = np.array([[1, 1, 1, 1], [1, 0, 1, 0], [1, 1, 1, 1]], bool)


def log_likelihood(X, means, r):
    return np.nansum(stats.nbinom.logpmf(X, r, r / (r + means)), axis=(-2, -1))


@pytest.fixture(scope="module")
def exact():
    """The posterior's moments with their errors, and the log evidence, by weighing prior draws."""
    rng, count = np.random.default_rng(0), 1_000_000
    scores = rng.gamma(PRIORS["alpha"], 1 / np.array(PRIORS["beta"]), (count, 2, 2))
    loadings, r = rng.dirichlet(PRIORS["gamma"], (count, 2)), 1 / rng.gamma(2, 1, (count, 1, 1))
    logs = log_likelihood(X, scores @ loadings, r)
    weights, values = (
        np.exp(logs - logsumexp(logs)),
        np.c_[moments(scores, loadings), np.log(r[:, 0])],
    )
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2), logsumexp(logs) - np.log(count)


def exact_errors(exact, backend, kind=None):
    draws = raw_draws(NegBinomialNMF(2, **PRIORS), X, "gibbs", backend, 8000, 2, kind)
    found = np.c_[moments(draws["scores"], draws["loadings"]), np.log(draws["dispersion"])]
    return errors_from(exact[0], found, exact[1])


class Travelling(NegBinomialGibbs):
    """The sampler with the Hamiltonian move, whatever the depth of the counts."""

    _pads = True

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.deep = True


class DoublesTheCounts(NegBinomialGibbs):
    """Broken: a cell's factor is drawn as if its count were twice as large."""

    def over_cells(self, of_block, *rest):
        return super().over_cells(lambda n, counts, *r: of_block(n, 2 * counts, *r), *rest)


@pytest.fixture
def short_moves(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_SHARE", 1.0)
    monkeypatch.setattr(hamiltonian, "_LEAPS", 4)


@pytest.mark.thorough
@pytest.mark.usefixtures("short_moves")
@pytest.mark.parametrize(("backend", "kind"), [("numba", None), ("jax", Travelling)])
def test_the_sampler_has_the_exact_posterior(exact, backend, kind):
    assert exact_errors(exact, backend, kind).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.usefixtures("short_moves")
@pytest.mark.parametrize(("backend", "kind"), [("jax", None), ("numba", Travelling)])
def test_geweke_with_everything_learned(backend, kind):
    model = NegBinomialNMF(2, scale=3.0)
    assert geweke_errors(model, OBSERVED, "gibbs", backend, 6000, kind).max() < MOST_ERRORS


@pytest.mark.slow
def test_both_checks_catch_a_broken_update(exact):
    assert exact_errors(exact, "numba", DoublesTheCounts).max() > MOST_ERRORS
    model = NegBinomialNMF(2, 2.0, alpha=2, beta=1, gamma=1)
    assert geweke_errors(model, OBSERVED, None, "numba", kind=DoublesTheCounts).max() > MOST_ERRORS


def test_the_forces_are_the_gradient_of_the_density_that_accepts_a_move():
    rng, model = np.random.default_rng(0), NegBinomialNMF(2, 3.0, **PRIORS)
    with jax.enable_x64():
        positions = tuple(jnp.asarray(rng.normal(2, 5, (n, 2))) for n in X.shape)

        @jax.jit
        def both(kernel, positions):
            move = Hamiltonian(kernel, kernel.known, (jnp.ones((2, 2)), jnp.ones((3, 2)) / 3))
            return move.forces(positions), jax.grad(move.gain, 1)(positions, positions)

        for found, wanted in zip(*both(bind(NegBinomialGibbs, model, X), positions), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)


def test_sparse_counts_in_many_blocks_have_the_likelihood_of_every_cell(monkeypatch):
    monkeypatch.setattr(every_cell, "_CELLS_AT_ONCE", 1)
    monkeypatch.setattr(every_cell, "_ENTRIES_AT_ONCE", 50)
    rng, model = np.random.default_rng(0), NegBinomialNMF(2, 1.5)
    sites = {"scores": rng.gamma(1, 8, (53, 2)), "loadings": rng.dirichlet(np.ones(21), 2)}
    values = rng.poisson(means := sites["scores"] @ sites["loadings"]).astype(float)
    values[rng.random(values.shape) < 0.1] = np.nan
    found = jax.jit(model.log_likelihood)(sites, model.encode(sparse.csr_array(values)))
    assert found == pytest.approx(log_likelihood(values, means, 1.5), rel=1e-5)


def coordinate_ascent(X, r, alpha, beta, gamma, scores, loadings):
    """The means and the bound at which plain mean-field updates come to rest."""
    seen, X, shapes = ~np.isnan(X), np.nan_to_num(X), np.ones_like(scores)
    for _ in range(5000):
        weights = np.exp(digamma(shapes)) * scores / shapes
        shares = weights[:, :, None] * loadings
        tokens, factors = X[:, None] * shares / (weights @ loadings)[:, None], (r + X) * seen
        factors /= r + scores @ loadings
        shapes = alpha + tokens.sum(axis=2)
        scores = shapes / (beta + factors @ loadings.T)
        # Cells beyond those seen make every column's cost the same, and the update a normalisation.
        costs = scores.T @ factors
        gains = tokens.sum(axis=0) + gamma + loadings * (costs.max(axis=1, keepdims=True) - costs)
        loadings = gains / gains.sum(axis=1, keepdims=True)
    cells = X * np.log(weights @ loadings) - (X + r) * np.log(r + scores @ loadings) + r * np.log(r)
    cells += gammaln(X + r) - gammaln(r) - gammaln(X + 1)
    of_scores = (
        alpha * np.log(beta) - gammaln(alpha) + (alpha - 1) * np.log(weights) - beta * scores
    )
    of_scores += stats.gamma(shapes, scale=scores / shapes).entropy()
    return scores, loadings, cells[seen].sum() + of_scores.sum() + (gamma * np.log(loadings)).sum()


def test_vb_rests_where_plain_coordinate_ascent_does():
    values, rng = zoo.planted(NegBinomialNMF(), (12, 9)) * 3, np.random.default_rng(0)
    values[2, 3] = np.nan
    start = {"scores": rng.gamma(9, 2, (12, 3)), "loadings": rng.dirichlet(np.full(9, 5), 3)}
    model = NegBinomialNMF(3, 4.0, alpha=1.2, beta=0.1, gamma=0.5)
    _, found, objective = iterates(model, values, "vb", start, 400)
    scores, loadings, bound = coordinate_ascent(values, 4, 1.2, 0.1, 0.5, *map(found.get, start))
    assert never_falls(objective)
    assert objective[-1] == pytest.approx(bound, rel=1e-7)
    np.testing.assert_allclose(found["scores"], scores, rtol=1e-3)
    np.testing.assert_allclose(found["loadings"], loadings, rtol=1e-3)


def test_the_bound_is_below_the_evidence_of_held_loadings():
    rng, loadings = np.random.default_rng(0), np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    scores = rng.gamma(PRIORS["alpha"], 1 / np.array(PRIORS["beta"]), (200_000, 2, 2))
    evidence = logsumexp(log_likelihood(X, scores @ loadings, 2.0)) - np.log(len(scores))
    model = NegBinomialNMF(2, 2.0, **PRIORS)
    objective = iterates(model, X, "vb", {}, 100, fixed={"loadings": loadings})[2]
    assert evidence - 2 < objective[-1] < evidence


def test_vb_learns_the_likeliest_dispersion():
    rng = np.random.default_rng(0)
    values = rng.negative_binomial(3, 3 / (3 + np.outer(rng.gamma(4, 5, 60), rng.gamma(2, 1, 30))))
    _, found, objective = iterates(NegBinomialNMF(1, scale=1000), values, "vb", {}, 200)
    grid = np.linspace(2, 5, 601)
    logs = log_likelihood(values, found["scores"] @ found["loadings"], grid[:, None, None])
    assert never_falls(objective)
    best = grid[np.argmax(logs + stats.invgamma(2).logpdf(grid) + np.log(grid))]
    assert found["dispersion"] == pytest.approx(best, abs=0.01)


@pytest.mark.thorough
def test_new_rows_and_known_components_of_deep_counts_are_recovered():
    rng = np.random.default_rng(0)
    scores, loadings = rng.gamma(2, 5000, (40, 3)), rng.dirichlet(np.full(60, 0.3), 3)
    values = rng.negative_binomial(20, 20 / (20 + scores @ loadings))
    fit = nz.fit(NegBinomialNMF(), values[:20], known=loadings, progress=False)
    found = np.vstack([fit.scores, fit.transform(values[20:])])
    order = (loadings @ fit.loadings.values.T).argmax(axis=1)
    assert np.median(abs(np.log(found[:, order] / scores))) < 0.08
    assert float(fit.means["dispersion"]) == pytest.approx(20, rel=0.2)
