import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import MOST_ERRORS, errors_from, geweke_errors, moments, raw_draws
from exact_counts import posterior
from scipy import stats

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.inference.kernels.counts.allocation import draw_tally
from nbmf_zoo.inference.kernels.counts.collapsed_gibbs import ConditionalCollapsed
from nbmf_zoo.inference.kernels.counts.row_priors import GammaRows, SpikeGammaRows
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


@pytest.mark.parametrize(("name", "method", "backend"), list(every_sampler(LEARNING)))
def test_geweke(name, method, backend):
    totals = {"totals": 2} if LEARNING[name].per_token else {}
    # Learned shapes mix slowly, and short batches would understate their standard errors.
    errors = geweke_errors(LEARNING[name], OBSERVED, method, backend, rounds=6000, **totals)
    assert errors.max() < MOST_ERRORS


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
