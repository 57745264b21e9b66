import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import MOST_ERRORS, errors_from
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import special, stats

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.distributions import (
    BGAR,
    BetaPrime,
    HierRateChain,
    HierShapeChain,
    RateChain,
    ShapeChain,
)
from nbmf_zoo.distributions._bessel import log_bessel_normaliser, sample_bessel

N, FIRST, INITIAL = np.arange(5), 2.0, (3, 1.5)
GROWTH, SPREAD = 0.9 * 14 / 11, 0.81 * 14 * 25 / (121 * 10)
# Each with the paper's marginal mean and variance, and its conditional ones at 3.
CHAINS = [
    (RateChain(9, 10, INITIAL), 2 * 0.9**N, 4 * (0.9**N - 0.81**N), (2.7, 0.81)),
    (
        HierRateChain(12, 9, 14, 10, INITIAL),
        2 * GROWTH**N,
        4 * ((GROWTH**2 + SPREAD) ** N - GROWTH ** (2 * N)),
        (3 * GROWTH, 9 * SPREAD),
    ),
    (ShapeChain(3, 4, INITIAL), 2 * 0.75**N, 0.5 * 0.75**N * (1 - 0.75**N) / 0.25, (2.25, 9 / 16)),
    (HierShapeChain(0.5, 2, INITIAL), 2 + N / 4, 2 * N + N**2 / 8, (3.25, 3.125)),
]


def agrees(draws, mean, variance):
    parts = np.asarray(draws, float), (np.asarray(draws, float).T - mean).T ** 2
    return all(
        (
            np.abs(part.mean(-1) - truth)
            <= MOST_ERRORS * part.std(-1) / part.shape[-1] ** 0.5 + 1e-6
        ).all()
        for part, truth in zip(parts, (mean, variance), strict=True)
    )


@pytest.mark.parametrize(("chain", "mean", "variance", "conditional"), CHAINS)
def test_the_moments_are_the_papers(chain, mean, variance, conditional):
    np.testing.assert_allclose(chain.marginal_mean(5, FIRST), mean, rtol=1e-5)
    np.testing.assert_allclose(chain.marginal_variance(5, FIRST), variance, rtol=1e-5)
    found = chain.conditional_mean(3), chain.conditional_variance(3)
    np.testing.assert_allclose(found, conditional, rtol=1e-5)
    assert agrees(chain.sample(root_key(0), 5, (100_000,), first=FIRST), mean, variance)


def test_bgar_is_marginally_gamma_with_correlation_rho_to_the_r():
    chain = BGAR(2, 0.5, 0.8)
    paths = np.asarray(chain.sample(root_key(0), 6, (100_000,)), float)
    assert stats.kstest(paths[-1], stats.gamma(2, scale=2).cdf).pvalue > 1e-4
    products = (paths[0] - 4) * (paths - 4) / 8
    errors = (products.mean(axis=1) - 0.8 ** np.arange(6)) / products.std(axis=1) * 100_000**0.5
    assert np.abs(errors).max() < MOST_ERRORS
    np.testing.assert_allclose(
        [chain.marginal_mean(3), chain.marginal_variance(3)], [[4] * 3, [8] * 3], rtol=1e-5
    )
    assert chain.conditional_variance(3) == pytest.approx(0.16 / 3 * 9 + 0.4 / 0.25)


def test_the_densities_are_the_papers():
    h, z, b = np.array([1.2, 2.5, 1.9]), np.array([3.0, 1.0]), np.array([0.9, 0.4])

    def gamma(x, shape, rate):
        return stats.gamma.logpdf(x, shape, scale=1 / rate).sum()

    rate, hier_rate, shape, hier_shape = (chain for chain, *_ in CHAINS)
    cases = [
        (rate, None, gamma(h[1:], 9, 10 / h[:-1])),
        (hier_rate, None, stats.betaprime.logpdf(h[1:], 14, 12, scale=0.9 * h[:-1]).sum()),
        (hier_rate, z, gamma(z, 12, 9 * h[:-1]) + gamma(h[1:], 14, 10 * z)),
        (shape, None, gamma(h[1:], 3 * h[:-1], 4)),
        (hier_shape, None, stats.ncx2.logpdf(h[1:], 1, 4 * h[:-1], scale=1 / 4).sum()),
        (hier_shape, z, stats.poisson.logpmf(z, 2 * h[:-1]).sum() + gamma(h[1:], 0.5 + z, 2)),
        (
            BGAR(3, 1.5, 0.6),
            b,
            stats.beta.logpdf(b, 1.8, 1.2).sum() + gamma(h[1:] - b * h[:-1], 1.2, 1.5),
        ),
    ]
    for chain, auxiliary, later in cases:
        found = jax.jit(type(chain).log_prob)(chain, h, auxiliary)
        assert found == pytest.approx(gamma(h[0], *INITIAL) + later, rel=1e-4), chain


def test_the_bessel_distribution():
    z, (rates, shapes) = (
        np.arange(3000)[:, None],
        np.array([[1e-3, 4, 300, 2e6, 900], [0.05, 0.5, 1, 3, 80]]),
    )
    logs = z * np.log(rates) - special.gammaln(z + 1) - special.gammaln(z + shapes)
    chances = special.softmax(logs, axis=0)
    with jax.enable_x64():
        found = jax.jit(log_bessel_normaliser)(np.log(rates), shapes)
        draws = jax.jit(sample_bessel)(
            root_key(0), np.log(rates)[:, None] + np.zeros(20_000), shapes[:, None]
        )
    np.testing.assert_allclose(found, special.logsumexp(logs, axis=0), atol=1e-7)
    mean = (z * chances).sum(axis=0)
    assert agrees(draws, mean, ((z - mean) ** 2 * chances).sum(axis=0))


def test_beta_prime():
    law, plain = BetaPrime(2.5, 4.0, 2.0, 3.0), stats.betaprime(2.5, 4)
    assert law.log_prob(1.5) == pytest.approx(plain.logpdf(0.25) + np.log(2 * 1.5 / 9), rel=1e-5)
    draws = law.sample(root_key(0), (50_000,))
    assert stats.kstest((np.asarray(draws) / 3) ** 2, plain.cdf).pvalue > 1e-4
    assert agrees(draws, float(law.mean), float(law.variance))


def test_a_chain_is_a_prior_in_any_model_with_traced_hyperparameters():
    def model():
        RateChain(numpyro.sample("a", dist.Gamma(5, 1)), initial=dist.Gamma(3, 1.5))("h", 3)

    h = np.array([1.2, 2.5, 1.9])
    found = jax.jit(lambda sites: log_density(model, (), {}, sites)[0])({"a": 4.0, "h": h})
    assert found == pytest.approx(
        stats.gamma.logpdf(4, 5) + float(RateChain(4, 4, INITIAL).log_prob(h)), rel=1e-5
    )


@pytest.mark.slow
def test_nuts_samples_bgar_within_its_constraints():
    run = MCMC(
        NUTS(lambda: BGAR(6, 2, 0.6)("h", 4, (2,))),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    run.run(jax.random.key(0))
    h = np.asarray(run.get_samples()["h"]) - 3
    found = np.c_[h[:, -1], h[:, -1] ** 2, h[:, 1] * h[:, 2]]
    assert errors_from(np.repeat([0, 1.5, 0.6 * 1.5], 2), found).max() < MOST_ERRORS


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BGAR(2, 1, 1.0), "rho must be a number from 0 and below 1"),
        (lambda: RateChain(2, initial=3), "initial must be"),
        (lambda: RateChain().conditional_mean(1), "Give RateChain its alpha"),
        (lambda: RateChain(2, 2, "flat").sample(root_key(0), 3), "flat initial prior"),
        (lambda: BGAR(2, 1, 0.5).log_prob([1, 1]), "needs its auxiliary"),
    ],
)
def test_misuse_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
