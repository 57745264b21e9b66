import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpyro.distributions.transforms import biject_to
from scipy import special, stats

import nbmf_zoo as nz
from nbmf_zoo import distributions as nd
from nbmf_zoo.distributions import _truncated_normal
from nbmf_zoo.distributions._categorical import pick
from nbmf_zoo.distributions._grouped import GroupedDirichlet, GroupedMultinomial, Groups
from nbmf_zoo.distributions._poisson import large_quantile, sample_poisson
from nbmf_zoo.distributions._special import log_gamma_ratio
from nbmf_zoo.distributions._spike_gamma import SpikeGamma
from nbmf_zoo.distributions._threefry import counted_uniforms, threefry, words_of
from nbmf_zoo.encoded.places import Grid

KEY, SIZE, LEVEL = jax.random.key(0), 200_000, 1e-4


def fits(draws, cdf):
    return stats.kstest(np.asarray(draws, float), cdf).pvalue > LEVEL


@pytest.mark.parametrize("shape", [1e-4, 0.01, 0.3, 0.999, 1, 2.5, 40, 1e6])
def test_log_gamma_fits(shape):
    draws = nd.sample_log_gamma(KEY, jnp.full(SIZE, shape, float))
    assert fits(draws, stats.loggamma(shape).cdf)
    assert not fits(draws + 0.02 * draws.std(), stats.loggamma(shape).cdf)


def test_the_counted_uniforms_are_jaxs_threefry_and_differ_by_number():
    words, counts = words_of(KEY), jnp.arange(64, dtype=jnp.uint32) * 77_777_777
    np.testing.assert_array_equal(
        jnp.concatenate(threefry(words, *jnp.split(counts, 2))), threefry_2x32(words, counts)
    )
    for dtype in (jnp.float32, jnp.float64):
        with jax.enable_x64(dtype == jnp.float64):
            one, other = (np.asarray(counted_uniforms(words, n, (SIZE,), dtype)) for n in (0, 1))
        assert one.dtype == dtype
        assert (one / np.finfo(dtype).eps % 2).any()
        assert fits(one, "uniform")
        assert stats.pearsonr(one, other).pvalue > LEVEL


def test_each_entry_gets_its_own_shape_and_neighbours_are_independent():
    shapes = np.exp(np.random.default_rng(0).uniform(-4, 6, SIZE))
    uniform = stats.loggamma(shapes).cdf(np.asarray(nd.sample_log_gamma(KEY, shapes), float))
    assert fits(uniform, "uniform")
    assert stats.pearsonr(uniform[1:], uniform[:-1]).pvalue > LEVEL


def test_gamma_under_vmap_and_in_float64():
    with jax.enable_x64():
        draws = jax.vmap(lambda key: nd.sample_gamma(key, 0.7, 3))(jax.random.split(KEY, SIZE))
    assert draws.dtype == np.float64
    assert fits(draws, stats.gamma(0.7, scale=1 / 3).cdf)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.7), (1, 1), (0.2, 30), (500, 80)])
def test_beta_fits(a, b):
    assert fits(nd.sample_beta(KEY, float(a), float(b), (SIZE,)), stats.beta(a, b).cdf)


def test_log_beta_is_accurate_in_both_tails():
    log_x, log_rest = nd.sample_log_beta(KEY, 0.1, 0.1, (SIZE,))
    assert fits(
        log_x - log_rest,
        lambda t: np.where(
            t < 0,
            special.betainc(0.1, 0.1, special.expit(t)),
            special.betaincc(0.1, 0.1, special.expit(-t)),
        ),
    )


def test_dirichlet_marginals_fit():
    concentration = np.array([0.3, 1, 4])
    draws = nd.sample_dirichlet(KEY, concentration, (SIZE,))
    for a, values in zip(concentration, draws.T, strict=True):
        assert fits(values, stats.beta(a, concentration.sum() - a).cdf)


@pytest.mark.parametrize("concentration", [0.01, 0.0001])
def test_small_concentrations_give_corners_not_nan(concentration):
    draws = np.asarray(nd.sample_dirichlet(KEY, np.full(5, concentration), (SIZE,)))
    assert draws.dtype == np.float32
    assert ((draws > 0) & (draws < 1)).all()
    np.testing.assert_allclose(draws.sum(axis=1), 1, atol=1e-6)
    chance = 5 * stats.beta(concentration, 4 * concentration).sf(0.99)
    assert stats.binomtest(int((draws > 0.99).sum()), SIZE, chance).pvalue > LEVEL


def test_an_invalid_shape_gives_nan_and_no_endless_loop():
    assert np.isnan(nd.sample_log_gamma(KEY, np.array([0, -1, np.nan, np.inf]))).all()


@pytest.mark.parametrize("size", [5, 13, 97])
def test_pick_follows_the_weights_and_never_takes_a_zero(size):
    weights = np.float32(np.arange(size) % 4 * (np.arange(size) // 10 != 3))
    uniforms = np.float32(np.r_[(np.arange(20_000) + 0.5) / 20_000, 0, 1 - 2**-24])
    picks = np.asarray(jax.jit(pick)(uniforms, np.tile(weights, (len(uniforms), 1))))
    assert weights[picks].all()
    counts = np.bincount(picks[:-2], minlength=size)
    np.testing.assert_allclose(counts, 20_000 * weights / weights.sum(), atol=1)


def test_log_gamma_ratio_keeps_its_precision_in_float32():
    x = np.float32([1e-9, 1e-3, 0.5, 3, 1e3, 1e6, 2, 1e-3])
    step = np.float32([1, 1e-4, -0.4, 0, 0.01, 0.3, 1e6, 1e6])
    exact = special.gammaln(x.astype(float) + step) - special.gammaln(x.astype(float))
    np.testing.assert_allclose(log_gamma_ratio(x, step), exact, rtol=1e-5, atol=1e-6)


def test_a_positive_poisson_count_fits():
    counts = np.asarray(sample_poisson(KEY, jnp.full(SIZE, 0.8), positive=True), int)
    chances = np.r_[stats.poisson(0.8).pmf([1, 2, 3, 4]), stats.poisson(0.8).sf(4)]
    found = np.bincount(np.minimum(counts, 5))
    assert found[0] == 0
    assert stats.chisquare(found[1:], SIZE * chances / chances.sum()).pvalue > LEVEL


def test_spike_gamma_fits():
    draws = np.asarray(SpikeGamma(0.3, 0.6, 2.0).sample(KEY, (SIZE,)))
    assert stats.binomtest(int((draws == 0).sum()), SIZE, 0.3).pvalue > LEVEL
    assert fits(draws[draws > 0], stats.gamma(0.6, scale=0.5).cdf)


GROUPS = Groups(np.array([0, 1, 0, 1, 0]))


def test_the_grouped_dirichlet_fits_and_its_map_from_the_real_line_is_right():
    distribution = GroupedDirichlet(jnp.array([0.5, 1, 2, 3, 4]), GROUPS)
    draws = distribution.sample(KEY, (SIZE,))
    assert fits(draws[:, 0], stats.beta(0.5, 6).cdf)
    assert fits(draws[:, 3], stats.beta(3, 1).cdf)

    onto, free = biject_to(distribution.support), jnp.array([0.3, -1, 0.5])
    np.testing.assert_allclose(onto.inv(onto(free)), free, rtol=1e-5)
    jacobian = np.linalg.slogdet(jax.jacobian(onto)(free)[2:])[1]
    assert onto.log_abs_det_jacobian(free, onto(free)) == pytest.approx(jacobian, rel=1e-5)


def test_the_grouped_multinomial_fits():
    chances = jnp.array([0.2, 0.9, 0.5, 0.1, 0.3])
    distribution = GroupedMultinomial(jnp.array([3.0, 1]), chances, GROUPS)
    outcomes, found = np.unique(distribution.sample(KEY, (SIZE,)), axis=0, return_counts=True)
    expected = stats.multinomial(3, [0.2, 0.5, 0.3]).pmf(outcomes[:, ::2]) * np.where(
        outcomes[:, 1], 0.9, 0.1
    )
    np.testing.assert_allclose(np.exp(distribution.log_prob(outcomes)), expected, rtol=1e-5)
    assert stats.chisquare(found, SIZE * expected).pvalue > LEVEL


@pytest.mark.parametrize("mean", [8, 0.5, -2, -4.9, -5.1, -10, -60, -1e4])
def test_the_positive_normal_fits_far_into_the_tail(mean):
    exact = stats.truncnorm(-mean, np.inf, loc=mean)
    draws = nd.sample_positive_normal(KEY, float(mean), 1.0, (SIZE,))
    assert fits(draws, exact.cdf)
    assert mean != -10 or draws.mean() == pytest.approx(0.098, abs=1e-3)
    with jax.enable_x64():
        found = _truncated_normal.positive_normal_log_density(
            *map(jnp.float64, (exact.median(), mean, 1))
        )
    assert float(found) == pytest.approx(exact.logpdf(exact.median()), abs=1e-6)


def test_the_positive_normal_becomes_exponential_without_precision():
    draws = _truncated_normal.positive_normal_from_uniform(
        jax.random.uniform(KEY, (SIZE,)), jnp.array(-3.0), 0.0
    )
    assert fits(draws, stats.expon(scale=1 / 3).cdf)


@pytest.mark.parametrize("rate", [1e3, 1e4, 1e6])
def test_the_expansion_of_the_poisson_quantile_gives_the_distribution_function(rate):
    counts = np.round(rate + np.sqrt(rate) * np.linspace(-5, 5, 41))
    with jax.enable_x64(True):
        # A count is exceeded from the level at which the quantile reaches the next one.
        normal = stats.norm.ppf(stats.poisson.cdf(counts, rate))
        reached = np.asarray(large_quantile(np.float64(rate), normal))
    assert (np.abs(reached - counts - 1) * stats.poisson.pmf(counts, rate)).max() < 1e-7


@pytest.mark.parametrize(("rate", "wide"), [(999, False), (1e5, False), (1e8, False), (1e13, True)])
def test_poisson_draws_have_their_mean_and_variance_at_large_rates(rate, wide):
    size, key = 100_000, jax.random.key(0)
    with jax.enable_x64(wide):
        sites = {"scores": jnp.full((size, 1), float(rate)), "loadings": jnp.ones((1, 1))}
        cells = nz.models.GammaPoisson(1).observation(sites, Grid())
        for draws in (cells.sample(key), sample_poisson(key, cells.rate)):
            standard = (np.asarray(draws, float) - rate) / np.sqrt(rate)
            assert abs(standard.mean()) < 4 * np.sqrt(1 / size)
            assert abs(standard.var() - 1) < 4 * np.sqrt(2 / size)
