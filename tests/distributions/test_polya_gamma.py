import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS
from scipy import integrate, special, stats

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.distributions import PolyaGamma, expected_tables, sample_tables
from nbmf_zoo.distributions._noisy_logits import NoisyLogit
from nbmf_zoo.distributions._polya_gamma_draws import GAMMA_TERMS, NO_TERMS_FROM, remainder
from nbmf_zoo.inference.kernels.factors import strips

SHAPES, TILTS = [0.1, 0.6, 1, 1.1, 2.7, 20, 10_000], [0, -0.5, 3, 8, -20, 100]


def weights(c, terms=100_000):
    return 1 / (2 * np.pi**2 * (np.arange(terms) + 0.5) ** 2 + c**2 / 2)


def exact_mean(b, c):
    return b * (np.tanh(c / 2) / (2 * c) if c else 1 / 4)


def log_laplace(b, c, t):
    def log_cosh(w):
        return w + np.log1p(np.exp(-2 * w))

    return b * (log_cosh(abs(c) / 2) - log_cosh(np.sqrt(c**2 / 4 + t / 2)))


def errors(draws, b, c):
    """Of the mean, the variance and the Laplace transform, each in its exact standard error."""
    mean, variance = exact_mean(b, c), b * (weights(c) ** 2).sum()
    centred = np.asarray(draws, float) - mean
    found = [
        centred.mean() / variance**0.5,
        ((centred**2).mean() - variance)
        / np.sqrt(6 * b * (weights(c) ** 4).sum() + 2 * variance**2),
    ]
    for t in np.array([0.3, 1, 30 if b < 1 and abs(c) < 10 else 1.5]) / variance**0.5:
        once, twice = (np.exp(log_laplace(b, c, s) + s * mean) for s in (t, 2 * t))
        found.append((np.exp(-t * centred).mean() - once) / np.sqrt(twice - once**2))
    return np.abs(found) * np.sqrt(len(centred))


@pytest.mark.parametrize("size", [200_000, zoo.slow(10_000_000)])
def test_moments_and_laplace_transform(size):
    for i, (b, c) in enumerate((b, c) for b in SHAPES for c in TILTS):
        draws = PolyaGamma(float(b), float(c)).sample(root_key(i), (size,))
        assert errors(draws, b, c).max() < MOST_ERRORS, (b, c)


def test_the_compiled_draw_on_and_between_its_tabulated_tilts_and_beyond_them():
    for i, c in enumerate([0, 0.124, -0.5, 3.1, 11.99, 12, -100]):
        drawn = np.zeros(2_000_000, np.float32)
        strips.draw(drawn, np.full_like(drawn, c), np.array([i, 0, 0, 1], np.uint32))
        assert errors(drawn, 1, c).max() < MOST_ERRORS, c
    strips.draw(drawn[:3], np.float32([np.nan, np.inf, 1e30]), np.zeros(4, np.uint32))
    np.testing.assert_allclose(drawn[:3], [np.nan, np.nan, 0.5e-30], rtol=1e-5)


@pytest.mark.thorough
def test_mixed_shapes_under_jit_and_vmap():
    b, c = np.array([1, 1, 0.3, 5]), np.array([0, 4, 1, -2.0])
    draw = jax.jit(jax.vmap(lambda key, b, c: PolyaGamma(b, c).sample(key, (50_000,))))
    for row in zip(draw(jax.random.split(jax.random.key(0), 4), b, c), b, c, strict=True):
        assert errors(*row).max() < MOST_ERRORS
    odd = draw(
        jax.random.split(jax.random.key(0), 4), np.array([0, 1, 1e-20, 3]), c * [1, np.nan, 1, 1e20]
    )
    assert np.isnan(odd[:2]).all()
    assert (odd[2] > 0).all()
    assert odd[3].mean() == pytest.approx(3 / 4e20, rel=1e-3)


@pytest.mark.thorough
def test_the_distribution_function_above_one_is_within_its_bound():
    """By Fourier inversion. Ten million draws resolve about 4e-4."""
    worst = 0
    for c in (0, 2, 5, 8, 11.9, 12, 20, 40, 100):
        with jax.enable_x64():
            shift, mean, variance = map(float, remainder(jnp.array(float(c))))
        for b in (1, 2.7, 20, 10_000):
            deviation = np.sqrt(b * (weights(c) ** 2).sum())
            u = (np.arange(3000) + 0.5) * 0.1 / deviation
            ours = (
                -np.log1p(-1j * np.outer(u, weights(c, GAMMA_TERMS * (c < NO_TERMS_FROM)))).sum(
                    axis=1
                )
                + 1j * u * shift
            )
            ours += mean**2 / variance * (1 - np.sqrt(1 - 2j * u * variance / mean))
            gap = np.exp(b * ours) - np.exp(log_laplace(b, c, -1j * u))
            x = exact_mean(b, c) + deviation * np.linspace(-3, 3, 61)
            worst = max(
                worst,
                np.abs((np.exp(-1j * np.outer(x, u)) @ (gap / u)).imag).max() * 2 * u[0] / np.pi,
            )
    assert 0 < worst < 5e-5


@pytest.mark.thorough
def test_the_density_and_the_stated_moments():
    with jax.enable_x64():
        for b, c in [(0.1, 0), (1, 2), (2.7, -30), (300, 1)]:
            law = PolyaGamma(b, c)
            logs = np.log(exact_mean(b, c)) + np.linspace(-9, 7, 4000) / max(b, 1) ** 0.5
            x = np.exp(logs)
            mass = np.exp(law.log_prob(x)) * x
            powers = [
                integrate.trapezoid(mass * f, logs) for f in (1, x, (x - law.mean) ** 2, np.exp(-x))
            ]
            expected = [1, law.mean, law.variance, law.laplace_transform(1.0)]
            np.testing.assert_allclose(powers, expected, rtol=1e-5)


def test_table_counts():
    chances = np.ones(1)
    for n in range(40):
        chances = np.convolve(chances, [n / (n + 2.5), 2.5 / (n + 2.5)])
    customers, r = (
        np.array([[40], [0], [1], [1e6], [50]]),
        np.array([[2.5], [1], [1e-9], [3], [1e9]]),
    )
    draws = np.asarray(sample_tables(root_key(0), customers, r, (5, 50_000)))
    counts = np.bincount(draws[0].astype(int).clip(2, 14))[2:]
    expected = np.bincount(np.arange(41).clip(2, 14), chances)[2:] * counts.sum()
    assert stats.chisquare(counts, expected).pvalue > 1e-4
    means = [(q / (q + np.arange(n))).sum() for n, q in np.c_[customers, r]]
    np.testing.assert_allclose(expected_tables(customers, r).ravel(), means, rtol=1e-5)
    error = draws.std(axis=1) / 50_000**0.5 + 1e-5
    assert (np.abs(draws.mean(axis=1) - means) < MOST_ERRORS * error).all()


def test_a_noisy_logit_against_quadrature():
    cases = np.array(
        [[0.5, 1, 1, 1], [-6, 0.2, 1, 1], [2, 1, 0, 5], [-1, 2, 900, 930], [3, 0.5, 2, 500]]
    )
    logit = NoisyLogit(*jnp.asarray(cases.T[..., None]))
    grid = np.linspace(-25, 25, 50_001)
    centre, precision, a, b = cases.T[..., None]
    logs = stats.norm.logpdf(grid, centre, precision**-0.5) + a * grid - b * np.logaddexp(0, grid)
    truth = special.logsumexp(logs, axis=1) + np.log(1e-3)
    np.testing.assert_allclose(jax.jit(NoisyLogit.log_normaliser)(logit).ravel(), truth, atol=1e-3)
    draws = jax.jit(NoisyLogit.sample)(logit._replace(a=logit.a * np.ones(5000)), root_key(0))
    for row, density in zip(np.asarray(draws), special.softmax(logs, axis=1), strict=True):
        assert stats.kstest(np.interp(row, grid, density.cumsum()), "uniform").pvalue > 1e-4
