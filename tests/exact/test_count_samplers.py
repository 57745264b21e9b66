import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_counts import posterior
from scipy import stats
from scipy.special import gammaln, softmax

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.kernels.counts import hamiltonian
from nbmf_zoo.inference.kernels.counts.allocation import draw_tally
from nbmf_zoo.inference.kernels.counts.collapsed_gibbs import ConditionalCollapsed
from nbmf_zoo.inference.kernels.counts.row_priors import GammaRows, SpikeGammaRows
from nbmf_zoo.inference.kernels.counts.sweeps import token_lists, token_strands
from nbmf_zoo.models import (
    BernoulliPoisson,
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
)

nan = np.nan
WHOLE, GAPPED = np.array([[3, 1, 0], [0, 1, 1.0]]), np.array([[2, 1, 0], [nan, 1, 1]])
ALPHA, BETA, GAMMA = (0.4, 1.5), (3.0, 5.0), (0.3, 0.6, 1.2)

PROBLEMS = {
    "poisson": (GammaPoisson(3, (0.4, 1.5, 0.1), (0.5, 2, 1), GAMMA), WHOLE),
    "poisson-missing": (GammaPoisson(2, ALPHA, BETA, GAMMA), GAPPED),
    "conditional": (ConditionalGammaPoisson(2, ALPHA, (0.5, 1), (0.3, 0.7), GAMMA), WHOLE),
    "conditional-missing": (ConditionalGammaPoisson(2, ALPHA, BETA, (0.6, 0.2), GAMMA), GAPPED),
    "multinomial": (DirichletMultinomial(2, ALPHA, GAMMA), WHOLE),
    # More components than one block of the compiled search.
    "multinomial-wide": (
        DirichletMultinomial(10, np.linspace(0.05, 0.6, 10), 0.2),
        np.array([[2, 0], [1, 1.0]]),
    ),
    # Several rows, some of which want the same word at once.
    "tall": (
        DirichletMultinomial(2, ALPHA, GAMMA),
        np.array([[1, 1, 0], [1, 0, 1], [0, 2, 0], [0, 0, 1.0]]),
    ),
    "multinomial-groups": (
        DirichletMultinomial(2, ALPHA, (0.3, 0.6, 1.2, 0.2), list("abab")),
        np.array([[2, 0, 0, 1], [1, nan, 1, nan], [0, 1, 1, 0]]),
    ),
    "bernoulli": (BernoulliPoisson(2, ALPHA, BETA, (0.3, 1.2)), np.array([[1, 0], [nan, 1]])),
}
QUICK = [
    "conditional-missing-collapsed_gibbs-numba",
    "multinomial-groups-collapsed_gibbs-jax",
    "multinomial-wide-collapsed_gibbs-numba",
    "bernoulli-gibbs-numba",
]


def every_sampler(models):
    for name, model in models.items():
        for method in sorted({"collapsed_gibbs", "gibbs"} & set(nz.methods(model))):
            for backend in ("jax", "numba"):
                label = f"{name}-{method}-{backend}"
                marks = [] if label in QUICK else pytest.mark.thorough
                yield pytest.param(name, method, backend, id=label, marks=marks)


def exact_errors(name, method, backend, **settings):
    model, X = PROBLEMS[name]
    draws = raw_draws(model, X, method, backend, draws=6000, thin=1, **settings)
    return errors_from(posterior(X, model).moments, moments(draws["scores"], draws["loadings"]))


@pytest.mark.parametrize(
    ("name", "method", "backend"), list(every_sampler({n: p[0] for n, p in PROBLEMS.items()}))
)
def test_the_enumerated_posterior(name, method, backend):
    assert exact_errors(name, method, backend).max() < MOST_ERRORS


LEARNING = {
    "poisson-learning": GammaPoisson(2, scale=2.0),
    "conditional-learning": ConditionalGammaPoisson(2, scale=3.0),
    "multinomial-learning": DirichletMultinomial(2, groups=list("abab")),
    "bernoulli-learning": BernoulliPoisson(2, beta=0.3),
}
OBSERVED = np.array([[1, 1, 1, 1], [1, 0, 1, 0], [1, 1, 1, 1]], bool)


def on_alternate_backends(cases):
    """The backends share the hyperparameters' updates, so CI gives each sampler one of them."""
    for number, case in enumerate(cases):
        model, method, backend = number // 4, number // 2 % 2, number % 2
        in_ci = not case.marks or (model + method + backend) % 2
        yield case if in_ci else pytest.param(*case.values, id=case.id, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "method", "backend"), list(on_alternate_backends(every_sampler(LEARNING)))
)
def test_geweke(name, method, backend):
    totals = {"totals": 2} if LEARNING[name].per_token else {}
    # Learned shapes mix slowly, and short batches would understate their standard errors. A
    # learned rho is slower still.
    rounds = 18_000 if name == "conditional-learning" else 6000
    errors = geweke_errors(LEARNING[name], OBSERVED, method, backend, rounds=rounds, **totals)
    assert errors.max() < MOST_ERRORS


LOOPS = pytest.mark.parametrize("loop", ["token_strands", "token_lists"])


def in_loop(model, loop):
    """The model's collapsed sampler, with the sweep of large data or of high ranks."""

    class InLoop(nz.inference.lookup(model, "collapsed_gibbs")):
        fewest_for_strands, rank_for_lists = (0, 0, 0), 0 if loop == "token_lists" else 99

        def __init__(self, model, data, **settings):
            super().__init__(model, data, **settings)
            assert self.loop == loop

    return InLoop


@pytest.mark.parametrize(
    "name",
    ["multinomial-wide", *map(zoo.thorough, ["multinomial", "poisson", "poisson-missing", "tall"])],
)
@LOOPS
def test_the_faster_sweeps_reach_the_enumerated_posterior(name, loop):
    kind = in_loop(PROBLEMS[name][0], loop)
    assert exact_errors(name, None, "numba", kind=kind).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "shape", "settings"),
    [
        # A learned shape wanders for thousands of rounds, which short batches would not allow for.
        (GammaPoisson(2, scale=2.0), (3, 4), {"rounds": 18_000}),
        # The totals are far above their floors' margin here, as they are on large data.
        (DirichletMultinomial(2, 5, 8), (10, 12), {"totals": 20}),
    ],
    ids=["learning", "many-tokens"],
)
@LOOPS
def test_geweke_with_the_faster_sweeps(model, shape, settings, loop):
    settings = {"kind": in_loop(model, loop), "rounds": 6000, **settings}
    assert geweke_errors(model, np.ones(shape, bool), None, "numba", **settings).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(("tilt", "is_exact"), [(1, True), (1.1, False)])
@pytest.mark.parametrize("loop", [token_strands, token_lists], ids=["strands", "lists"])
def test_a_long_run_has_the_moments_of_the_enumerated_tokens(tilt, is_exact, loop):
    """With 80 tokens, a floor is sometimes the prior's sum and sometimes follows its total."""
    rows, columns = np.int32([0, 0, 1, 2, 2]), np.int32([0, 1, 1, 0, 2])
    values, alpha, scale = np.array([20, 14, 16, 12, 18]), np.array([6, 4]), np.array([0.7, 0.9])
    gamma, of_row, of_word = np.array([3, 5, 4]), np.eye(3)[rows], np.eye(3)[columns]

    def statistics(by_row, by_word):
        return np.c_[by_row, by_word, by_row**2, by_word**2, by_row * by_word]

    # Each line has the number of every cell's tokens that are in the first component.
    first = np.indices(values + 1).reshape(len(values), -1).T
    logs = -(gammaln(first + 1) + gammaln(values - first + 1)).sum(axis=1)
    for k, held in enumerate([first, values - first]):
        logs += gammaln(held @ of_row + alpha[k]).sum(axis=1) + held.sum(axis=1) * np.log(scale[k])
        logs += gammaln(held @ of_word + gamma).sum(axis=1) - gammaln(
            held.sum(axis=1) + gamma.sum()
        )
    exact = softmax(logs) @ statistics(first @ of_row, first @ of_word)

    tokens, (by_row, by_word) = np.zeros(values.sum(), np.int8), np.zeros((2, 3, 8), np.float32)
    by_row[:, 0], by_word[:, 0] = values @ of_row, values @ of_word
    read = np.float32(values), *np.float32(np.pad([alpha, scale], [(0, 0), (0, 6)]))
    read, draws = (*read, np.float32(gamma * tilt)), np.empty((2, 200_000, 3))
    for n in range(draws.shape[1]):
        seeds = np.uint32([1, 2, 5 * n, 5 * n + 5])
        loop.sweeps(tokens, by_row, by_word, rows, columns, *read, seeds)
        draws[:, n] = by_row[:, 0], by_word[:, 0]
    means = statistics(*draws).reshape(100, -1, len(exact)).mean(axis=1)
    errors = np.abs(means.mean(axis=0) - exact) / stats.sem(means)
    assert (errors.max() < MOST_ERRORS) == is_exact


class ForgetsTheSpike(ConditionalCollapsed):
    """Broken: an empty component has the weight that it has under plain Gamma-Poisson."""

    class row_prior(SpikeGammaRows):
        def token_weights(self):
            return GammaRows(self.hyper, self.exposure).token_weights()


@pytest.mark.thorough
def test_both_checks_catch_a_broken_update():
    assert exact_errors("conditional", None, "numba", kind=ForgetsTheSpike).max() > MOST_ERRORS
    model = ConditionalGammaPoisson(3, 2.0, 0.5, 0.6, 2.0)
    assert geweke_errors(model, OBSERVED, None, "numba", kind=ForgetsTheSpike).max() > MOST_ERRORS


@pytest.fixture
def travelling(monkeypatch):
    """Gives a model's direct sampler with a short Hamiltonian move in every sweep, on any data."""
    monkeypatch.setattr(hamiltonian, "_SHARE", 1.0)
    monkeypatch.setattr(hamiltonian, "_LEAPS", 4)

    def kind(model):
        class Travelling(nz.inference.lookup(model, "gibbs")):
            _pads = True

            def __init__(self, *arguments, **settings):
                super().__init__(*arguments, **settings)
                self.deep = True

        return Travelling

    return kind


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        pytest.param("poisson-missing", "numba", marks=pytest.mark.thorough),
        pytest.param("conditional", "jax", marks=pytest.mark.slow),
    ],
)
def test_the_hamiltonian_move_keeps_the_enumerated_posterior(name, backend, travelling):
    kind = travelling(PROBLEMS[name][0])
    assert exact_errors(name, None, backend, kind=kind).max() < MOST_ERRORS


@pytest.mark.parametrize(
    ("model", "backend", "rounds"),
    [
        pytest.param(GammaPoisson(2, ALPHA, BETA, 0.5), "jax", 1500, marks=pytest.mark.thorough),
        pytest.param(LEARNING["poisson-learning"], "jax", 6000, marks=pytest.mark.slow),
        pytest.param(LEARNING["conditional-learning"], "numba", 6000, marks=pytest.mark.slow),
    ],
)
def test_geweke_with_the_hamiltonian_move(model, backend, rounds, travelling):
    errors = geweke_errors(model, OBSERVED, None, backend, rounds, travelling(model))
    assert errors.max() < MOST_ERRORS


@pytest.mark.slow
def test_both_checks_catch_a_hamiltonian_move_without_its_jacobian(travelling, monkeypatch):
    def without_jacobian(before, after, shape):
        return 2 * (shape - 1) * jnp.log(jax.nn.softplus(after / 2) / jax.nn.softplus(before / 2))

    monkeypatch.setattr(hamiltonian, "_shape_gain", without_jacobian)
    model = PROBLEMS["poisson-missing"][0]
    kind = travelling(model)
    assert exact_errors("poisson-missing", None, "numba", kind=kind).max() > MOST_ERRORS
    assert geweke_errors(model, np.ones((2, 3), bool), None, "numba", kind=kind).max() > MOST_ERRORS


def test_lemma_1_equal_betas_make_the_two_models_agree():
    poisson, multinomial = GammaPoisson(2, ALPHA, 0.7, GAMMA), PROBLEMS["multinomial"][0]
    exact = posterior(WHOLE, multinomial)
    totals = stats.nbinom(sum(ALPHA), 0.7 / 1.7).logpmf(WHOLE.sum(axis=1)).sum()
    assert posterior(WHOLE, poisson).log_evidence == pytest.approx(exact.log_evidence + totals)
    draws = raw_draws(poisson, WHOLE, "collapsed_gibbs", draws=6000, thin=1)
    shares = draws["scores"] / draws["scores"].sum(axis=-1, keepdims=True)
    assert errors_from(exact.moments, moments(shares, draws["loadings"])).max() < MOST_ERRORS


@pytest.mark.parametrize("backend", [pytest.param("jax", marks=pytest.mark.thorough), "numba"])
def test_a_large_count_is_split_by_the_right_multinomial(backend):
    data, chances = GammaPoisson().encode([[100_000]]), np.array([[0.1, 0.6, 0, 0.3]])

    def split(key):
        return draw_tally(key, backend, data.counts, jnp.asarray(chances), jnp.ones((1, 4))).rows[0]

    splits = np.asarray(jax.lax.map(split, jax.random.split(root_key(0), 1500)), float)
    assert (splits.sum(axis=1) == 100_000).all()
    assert not splits[:, 2].any()
    for k in (0, 1, 3):
        assert stats.kstest(splits[:, k], stats.binom(100_000, chances[0, k]).cdf).pvalue > 1e-4


def test_components_that_expect_less_than_a_token_get_their_share_of_a_large_count():
    data = GammaPoisson().encode(np.full((4000, 1), 100))
    chances = np.array([0.002, 0.7, 0, 0.008, 0.285, 0.005])
    scores = jnp.tile(chances, (4000, 1))
    splits = np.asarray(
        draw_tally(root_key(0), "numba", data.counts, scores, jnp.ones((1, 6))).rows
    )
    assert (splits.sum(axis=1) == 100).all()
    assert not splits[:, 2].any()
    used, exact = splits[:, chances > 0], stats.binom(100, chances[chances > 0])
    assert errors_from(exact.mean(), used).max() < MOST_ERRORS
    assert errors_from(exact.var(), (used - exact.mean()) ** 2).max() < MOST_ERRORS


@pytest.mark.parametrize(
    ("name", "method", "backend"), list(every_sampler({"rows": GammaPoisson(2)}))
)
def test_the_update_of_the_rows_matches_quadrature(name, method, backend):
    model, loadings = (
        GammaPoisson(2, (1.2, 2), (0.5, 1), 1),
        np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]),
    )
    draws = raw_draws(
        model, GAPPED, method, backend, 4000, 1, fixed={"loadings": jnp.asarray(loadings)}
    )
    axis = (np.arange(400) + 0.5) / 16
    scores = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    prior = stats.gamma(model.alpha, scale=1 / np.array(model.beta)).pdf(scores).prod(axis=1)
    weights = prior * np.nanprod(stats.poisson(scores @ loadings).pmf(GAPPED[:, None]), axis=2)
    exact = weights @ scores / weights.sum(axis=1, keepdims=True)
    assert errors_from(exact, draws["scores"], truth_error=1e-3).max() < MOST_ERRORS
