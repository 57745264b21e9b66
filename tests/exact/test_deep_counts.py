"""On deep counts, a run starts without spare components, and the Hamiltonian move travels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from
from scipy import stats

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.counts.hamiltonian import Hamiltonian
from nbmf_zoo.models import GammaPoisson


def planted(seed, noise=0.0, sizes=(1, 1, 1, 1, 1)):
    """Thirty rows of 5,000 to 20,000 counts, with Gamma noise on each rate, and their loadings."""
    rng = np.random.default_rng(seed)
    loadings = rng.dirichlet(np.full(96, 0.5), len(sizes))
    rates = rng.dirichlet(sizes, 30) * rng.uniform(5000, 20_000, (30, 1)) @ loadings
    if noise:
        rates *= rng.gamma(noise**-2, noise**2, rates.shape)
    return rng.poisson(rates).astype(float), loadings


def worst_cosine(truth, found):
    truth, found = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (truth, found))
    return (truth @ found.T).max(axis=1).min()


def likeliest_near(loadings, X):
    """The loadings that EM reaches from these, once it has fitted the scores to them."""
    scores = np.ones((len(X), len(loadings)))
    for iteration in range(2000):
        scores *= X / (scores @ loadings + 1e-12) @ loadings.T / loadings.sum(axis=1)
        if iteration > 500:
            gains = scores.T @ (X / (scores @ loadings + 1e-12))
            loadings = loadings * gains / scores.sum(axis=0)[:, None]
    return loadings


def bound(model, method, X, **settings):
    model = model.for_data(nz.as_matrix(X))
    return bind(nz.inference.lookup(model, method), model, X, **settings)


@jax.jit
def start_of(kernel):
    return kernel.start(root_key(0))


def used_loadings(kernel):
    start = jax.device_get(start_of(kernel))
    return start["loadings"][start["scores"].sum(axis=0) > 1]


def assert_starts_from(loadings, kernel):
    found = used_loadings(kernel)
    assert len(found) == len(loadings)
    assert worst_cosine(loadings, found) > 0.95


@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_start_has_just_the_planted_components(noise):
    X, loadings = planted(0, noise)
    assert_starts_from(loadings, bound(GammaPoisson(), "vb", X))


@pytest.mark.parametrize("sizes", [(2, 2, 2, 0.1), (0.3,) * 12], ids=["one-small", "many"])
def test_the_start_loses_no_component_that_the_data_needs(sizes):
    """The likelihood fixes only the span of components that dominate no row."""
    X, loadings = planted(0, sizes=sizes)
    found = used_loadings(bound(GammaPoisson(), "vb", X))
    assert len(found) == len(loadings)
    # The counts may not pin a small component to the truth, so the nearest optimum stands for it.
    best = likeliest_near(loadings, X)
    assert worst_cosine(best, best @ np.linalg.pinv(found) @ found) > 0.95


@pytest.mark.thorough
def test_the_start_allows_for_missing_cells_and_rows():
    X, loadings = planted(1, noise=0.05)
    X[np.random.default_rng(0).random(X.shape) < 0.2] = X[3] = np.nan
    assert_starts_from(loadings, bound(GammaPoisson(), "gibbs", X, backend="jax"))


@pytest.mark.parametrize(
    ("model", "depth", "fixed"),
    [
        (GammaPoisson(alpha=0.5), 1, {}),
        (GammaPoisson(), 1, {"alpha": np.ones(30)}),
        (GammaPoisson(), 1, {"loadings": np.full((30, 96), 1 / 96)}),
        (GammaPoisson(), 100, {}),
    ],
    ids=["given", "held", "held-loadings", "shallow"],
)
def test_nothing_is_pruned_if_alpha_or_the_loadings_are_known_or_counts_are_few(
    model, depth, fixed
):
    start = {"scores": jnp.ones((30, 30)), "loadings": jnp.full((30, 96), 1 / 96)}
    assert bound(model, "vb", planted(0)[0] // depth, fixed=fixed).pruned(start) is start


def test_a_block_of_a_stream_is_not_pruned():
    kernel = bound(GammaPoisson(), "stochastic_vb", planted(0)[0])
    assert kernel.vb.deep
    assert not kernel.on(Rows(30)).vb.deep


@pytest.mark.parametrize(
    ("method", "depth", "settings"),
    [
        pytest.param("vb", 1, {}, marks=pytest.mark.thorough),
        pytest.param("gibbs", 1, {"chains": 1, "draws": 300}, marks=pytest.mark.slow),
        pytest.param("collapsed_gibbs", 5, {"chains": 1, "draws": 300}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning")
def test_a_fit_keeps_the_planted_components(method, depth, settings):
    X, loadings = planted(0, noise=0.05)
    X = np.random.default_rng(0).binomial(X.astype(int), 1 / depth)
    fit = nz.fit(GammaPoisson(), X, method, progress=False, **settings)
    assert fit.active_rank <= 7
    assert worst_cosine(loadings, fit.loadings.values[: fit.active_rank]) > 0.95


def test_the_forces_are_the_gradient_of_the_density_that_accepts_a_move():
    """Wrong forces would leave the move exact, but hardly ever accepted."""
    rng, X = np.random.default_rng(0), np.array([[40, 7, 0], [np.nan, 9, 12]])
    with jax.enable_x64():
        kernel = bound(GammaPoisson(2, (0.1, 3), (0.5, 0.02), (0.3, 0.6, 2)), "gibbs", X)
        positions = tuple(jnp.asarray(rng.normal(2, 5, (n, 2))) for n in X.shape)

        @jax.jit
        def both(kernel, positions):
            move = Hamiltonian(kernel, kernel.known, (jnp.ones((2, 2)), jnp.ones((3, 2)) / 3))
            return move.forces(positions), jax.grad(move.gain, 1)(positions, positions)

        for found, exact in zip(*both(kernel, positions), strict=True):
            np.testing.assert_allclose(found, exact, rtol=1e-8, atol=1e-10)


@pytest.mark.thorough
def test_the_move_alone_samples_deep_counts_in_float32():
    """With one component, the scores are exactly Gamma and the loadings exactly Dirichlet."""
    X = planted(0)[0][:8, :20]
    kernel = bound(GammaPoisson(1, 0.5, 0.001, 0.5), "gibbs", X, backend="jax")
    of_rows, of_words = X.sum(axis=1) + 0.5, X.sum(axis=0) + 0.5
    exact = stats.gamma(of_rows, scale=1 / 1.001), stats.beta(of_words, of_words.sum() - of_words)

    def step(factors, key):
        return (Hamiltonian(kernel, kernel.known, factors).move(key),) * 2

    first = tuple(jnp.asarray(each.mean()[:, None]) for each in exact)
    chain = jax.lax.scan(step, first, jax.random.split(root_key(0), 3000))[1]
    for draws, each in zip(chain, exact, strict=True):
        standard = (np.asarray(draws, float)[100:, :, 0] - each.mean()) / each.std()
        assert (np.diff(standard[:, 0]) != 0).mean() > 0.5
        assert errors_from(0, standard).max() < MOST_ERRORS
        assert errors_from(1, standard**2).max() < MOST_ERRORS
