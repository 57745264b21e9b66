import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from checks import iterates, never_falls
from numpyro.infer.util import log_density
from scipy import optimize, sparse, special, stats

import nbmf_zoo as nz
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.models import BGAR, HierRateChain, Independent, RateChain, ShapeChain, TemporalNMF

LIVE, RANK, STEPS = 5, 2, 3
CHAINS = [
    BGAR(8, 1.5, 0.7),
    RateChain(3, 2.5, "flat"),
    HierRateChain(4, 3, 2, 2.5, (2, 0.5)),
    ShapeChain(1.5, 2, "flat"),
    Independent(1.5, 0.3),
]


def problem(gaps):
    rng = np.random.default_rng(0)
    X = rng.poisson(4, (LIVE + 2, 4)) + 1.0
    X[2], X[LIVE:] = np.nan, np.nan
    if gaps:
        X[[0, 3], [1, 2]] = np.nan
    return X, {
        "scores": rng.uniform(3, 9, (len(X), RANK)),
        "loadings": rng.dirichlet([5] * 4, RANK),
    }


def gamma(x, shape, rate):
    return np.sum(
        shape * np.log(rate) + (shape - 1) * np.log(x) - rate * x - special.gammaln(shape)
    )


def log_prior(c, h, z):
    """Of one path. `z[n]` lies before step n."""
    first = getattr(c, "initial", None) or (c.alpha, c.beta)
    later = {
        "independent": lambda: gamma(h[1:], c.alpha, c.beta),
        "rate": lambda: gamma(h[1:], c.alpha, c.beta / h[:-1]),
        "hier_rate": lambda: (
            gamma(z[1:], c.alpha_z, c.beta_z * h[:-1]) + gamma(h[1:], c.alpha_h, c.beta_h * z[1:])
        ),
        "shape": lambda: gamma(h[1:], c.alpha * h[:-1], c.beta),
        "bgar": lambda: (
            stats.beta.logpdf(z[1:], c.alpha * c.rho, c.alpha * (1 - c.rho)).sum()
            + gamma(h[1:] - z[1:] * h[:-1], c.alpha * (1 - c.rho), c.beta)
        ),
    }[c.name]()
    return later + (0 if first == "flat" else gamma(h[0], *first))


def naive(model, X, first):
    """Each variable in turn is set to the numerical maximum of the paper's auxiliary function."""
    chain, poisson, bgar = model.chain, model.likelihood == "poisson", model.chain.name == "bgar"
    M, V = ~np.isnan(X[:LIVE]), np.nan_to_num(X[:LIVE])
    first = first.point
    H, W = first.levels[:LIVE].copy(), first.loadings
    Z = np.ones_like(H) if first.auxiliary is None else first.auxiliary[:LIVE].copy()

    def maximise(array, n, k, bounds, p=0, q=0):
        def loss(x):
            array[n, k] = x
            return (
                q * x + (-p * np.log(x) if poisson else p / x) - log_prior(chain, H[:, k], Z[:, k])
            )

        loss(optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).x)

    def terms(factor, product):
        Y = H @ W
        return (
            (factor * product(V / Y), product(1.0 * M))
            if poisson
            else (factor**2 * product(V / Y**2), product(M / Y))
        )

    for _ in range(STEPS):
        p, q = terms(H, lambda cells: cells @ W.T)  # noqa: B023
        for k in range(RANK):
            for n in [*range(0, LIVE, 2), *range(1, LIVE, 2)]:
                low = Z[n, k] * H[n - 1, k] if bgar and n else 0
                high = H[n + 1, k] / Z[n + 1, k] if bgar and n < LIVE - 1 else 100
                maximise(H, n, k, (low, high), p[n, k], q[n, k])
            for n in range(1, LIVE) if first.auxiliary is not None else ():
                maximise(Z, n, k, (0, min(1, H[n, k] / H[n - 1, k]) if bgar else 10))
        rows = []
        for p, q in zip(*terms(W, lambda cells: H.T @ cells), strict=True):

            def entries(t, p=p, q=q):
                return (p / (q - q.min() + t)) ** (1 if poisson else 0.5)

            rows.append(entries(optimize.brentq(lambda t: entries(t).sum() - 1, 1e-9, 1e4)))
        W = np.array(rows)
    cells = stats.poisson.logpmf(V, H @ W) if poisson else stats.expon.logpdf(V, scale=H @ W)
    return H, W, cells[M].sum() + sum(log_prior(chain, H[:, k], Z[:, k]) for k in range(RANK))


CASES = [
    (
        pytest.param
        if (chain.name, likelihood, gaps)
        in [("bgar", "poisson", True), ("rate", "exponential", True), ("shape", "poisson", False)]
        else zoo.slow
    )(TemporalNMF(RANK, chain, likelihood), gaps, id=f"{chain.name}-{likelihood}-{gaps}")
    for chain in CHAINS
    for likelihood, gaps in [("poisson", False), ("poisson", True), ("exponential", True)]
]


@pytest.mark.parametrize(("model", "gaps"), CASES)
def test_against_a_naive_loop(model, gaps):
    X, start = problem(gaps)
    first, found, objective = iterates(model, X, "mm", start, STEPS)
    H, W, value = naive(model, X, first)
    seen = [0, 1, 3, 4] if model.chain.name == "independent" else range(LIVE)
    np.testing.assert_allclose(found["scores"][seen], H[seen], rtol=1e-5)
    np.testing.assert_allclose(found["loadings"], W, rtol=1e-5)
    assert objective[-1] == pytest.approx(value, rel=1e-6)
    scores = found["scores"]
    if model.chain.name == "independent":
        np.testing.assert_allclose(
            scores[[2, 5, 6]], [scores[[1, 3]].mean(axis=0), scores[4], scores[4]]
        )
    else:
        np.testing.assert_allclose(
            scores[LIVE:], model.chain.conditional_mean(scores[LIVE - 1 : -1]), rtol=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize(("model", "gaps"), CASES)
def test_the_objective_never_falls(model, gaps):
    X, start = problem(gaps)
    X[1, :3] = 0
    assert never_falls(iterates(model, X, "mm", start, 300)[2])


@pytest.mark.parametrize(
    ("chain", "likelihood"),
    [
        ("rate", "poisson"),
        zoo.thorough(BGAR(8, 1.5, 0.7), "exponential"),
        zoo.thorough(Independent(1.5, 0.3), "poisson"),
        zoo.slow(ShapeChain(1.5, 2), "poisson"),
    ],
)
def test_season_and_trend_climb_to_a_mode_of_the_declaration(chain, likelihood):
    rng = np.random.default_rng(0)
    X = rng.poisson(np.outer(np.tile([2, 9, 5], 4) * np.linspace(1, 3, 12), [1, 2, 3])) + 1.0
    X[7, 1] = np.nan
    # Without a chain, a hidden step is interpolated, and so is not at the mode.
    X[4] *= 1 if isinstance(chain, Independent) else np.nan
    model = TemporalNMF(1, chain, likelihood, season=3, trend=True, scale=30)
    _, found, objective = iterates(model, X, "mm", {}, 500)
    assert never_falls(objective)
    with jax.enable_x64():

        def density(moved):
            # The mode is that of the scores' logarithms, which have this Jacobian.
            return log_density(model, (X,), {}, found | moved)[0] + jnp.log(moved["scores"]).sum()

        slopes = jax.grad(density)({n: found[n] for n in ("seasonal", "growth", "scores")})
    assert found["growth"] > 0.3
    assert max(abs(np.asarray(slope)).max() for slope in slopes.values()) < 1e-3


def test_sparse_input_stays_sparse():
    X = sparse.random_array((300, 5000), density=0.002, rng=0).ceil()
    kernel = bind(nz.inference.lookup(TemporalNMF()), TemporalNMF(), nz.holdout(X, by="steps")[0])
    assert max(leaf.size for leaf in jax.tree.leaves(kernel) if np.ndim(leaf)) < 2 * X.nnz


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (
            TemporalNMF(2, BGAR(5, 1, 0.9)),
            "mm",
            "alpha must be above 10; at this alpha, rho must lie between 0.2 and 0.8",
        ),
        (TemporalNMF(2, RateChain(1)), "mm", "alpha above 1"),
        (TemporalNMF(2, HierRateChain(alpha_h=0.5)), "mm", "alpha_h to be at least 1"),
        (TemporalNMF(2, gamma=0.5), "mm", "gamma to be at least 1"),
        (TemporalNMF(2, "hier_shape"), "mm", "gibbs only. Choose from: gibbs."),
        (TemporalNMF(2, likelihood="exponential"), "gibbs", "needs the Poisson likelihood"),
        (TemporalNMF(2, RateChain(2, 2, "flat")), "gibbs", "is no distribution.* Choose from: mm."),
    ],
)
def test_what_is_inadmissible_is_explained(model, method, message):
    with pytest.raises(ValueError, match=message):
        nz.fit(model, np.ones((4, 3)), method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rank", "validation", "test", "theirs"),
    [
        (
            "nips",
            3,
            [6, 15, 22],
            [10, 19],
            {"rate": (63_453, 99_491), "hier_rate": (63_974, 521_493), "bgar": (64_227, 130_784)},
        ),
        (
            "lastfm_monthly",
            5,
            [5, 14, 24, 33, 44],
            [9, 19, 29, 39],
            {"rate": (12_322, 7823), "shape": (13_590, 21_234)},
        ),
    ],
)
def test_chains_by_name_match_the_authors_errors(real_data, name, rank, validation, test, theirs):
    X = np.asarray(real_data(name))
    train = X.copy()
    train[[*validation, *test, -1]] = np.nan
    for chain, (smoothing, forecast) in theirs.items():
        errors = special.kl_div(
            X,
            zoo.quick_fit(TemporalNMF(rank, chain, season=None, trend=None), train)
            .predict()
            .to_numpy(),
        )
        assert errors[test].sum() < 1.03 * smoothing
        assert errors[-1].sum() < 1.03 * forecast
