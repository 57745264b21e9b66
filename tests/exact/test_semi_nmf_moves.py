"""The semi-NMF sampler's moves for alike sources, each on its own and then on smooth spectra."""

import jax
import numpy as np
import pytest
from checks import MOST_ERRORS

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.encoded.rows import AXIS, Rows, Share
from nbmf_zoo.inference.kernels.semi_nmf import collinear, ridges, slices

COUNT = 20_000
HYPER = {
    "mixing_rate": np.array([1, 2.5, 0.7, 1.5]),
    "source_mean": np.array([0.3, -0.2, 0.6, 0]),
    "source_var": np.array([1, 0.5, 2, 0.3]),
}


@pytest.fixture(params=[False, True], ids=["as written", "too wide"])
def broken(request, monkeypatch):
    """Whether the moves' slice step has been given half of its curvature."""

    def too_wide(uniforms, rise, curvature, back, forth):
        return slices.slice_step(uniforms, rise, curvature / 2, back, forth)

    if request.param:
        for module in (collinear, ridges):
            monkeypatch.setattr(module, "slice_step", too_wide)
    return request.param


def drift(before, after):
    """The largest change in a mean or a mean square over paired draws, in standard errors."""
    changes = np.hstack([(after**p - before**p).reshape(len(after), -1) for p in (1, 2)])
    return (np.abs(changes.mean(axis=0)) / changes.std(axis=0) * len(changes) ** 0.5).max()


def test_scores_that_move_together_keep_their_conditional_and_forget_their_place(broken):
    rng, rate = np.random.default_rng(0), HYPER["mixing_rate"][:3]
    gram, centre = 2000 + 10 * np.eye(3), np.array([1, 0.7, 0.1])
    draws = rng.multivariate_normal(centre, np.linalg.inv(gram), 2 * COUNT)
    before = draws[(draws > 0).all(axis=1)][:COUNT]
    slope = np.broadcast_to(gram @ centre, before.shape)
    # JAX would reuse the program of a function that it has seen, whatever was patched since.
    move = jax.jit(lambda *arguments: collinear.along_conjugate_directions(*arguments))
    after = np.asarray(move(rng.random((3, 2, COUNT)), 0, before, slope, gram[None], rate))
    assert (after > 0).all()
    assert (drift(before, after) > MOST_ERRORS) == broken
    if broken:
        return
    # Drawing one score at a time would leave these above 0.98.
    kept = np.diag(np.corrcoef(before.T, after.T), 3)
    assert np.abs(kept[:2]).max() < 0.2
    # Zero cuts the last score's slices short, so it keeps what a slice step on its marginal does.
    last, variance = before[:, 2], np.linalg.inv(gram)[2, 2]
    reach = np.sqrt((last - centre[2]) ** 2 + 2 * variance * rng.exponential(size=COUNT))
    alone = rng.uniform(np.maximum(centre[2] - reach, 0), centre[2] + reach)
    assert abs(kept[2] - np.corrcoef(last, alone)[0, 1]) < MOST_ERRORS * (2 / COUNT) ** 0.5


def from_the_prior(count, rows=5):
    rng = np.random.default_rng(0)
    mean, variance = (HYPER[name][:, None] for name in ("source_mean", "source_var"))
    scores = rng.exponential(1 / HYPER["mixing_rate"], (count, rows, 4))
    return scores, rng.normal(mean, variance**0.5, (count, 4, 3))


def tilted(key, factors, rows):
    return ridges.tilt(key, factors, jax.tree.map(jax.numpy.asarray, HYPER), rows)


def test_a_tilt_keeps_the_product_and_the_prior(broken):
    before, keys = from_the_prior(COUNT), jax.random.split(root_key(0), COUNT)
    after = jax.device_get(jax.jit(jax.vmap(lambda *two: tilted(*two, Rows(5))))(keys, before))
    np.testing.assert_allclose(np.matmul(*after), np.matmul(*before), atol=1e-4)
    # A slice step is never refused, so every component moves by more than rounding.
    assert (np.abs(after[0] - before[0]).max(axis=1) > 1e-5).mean() > 0.99
    assert (max(map(drift, before, after)) > MOST_ERRORS) == broken


@pytest.mark.thorough
def test_a_tilt_is_the_same_when_the_rows_are_split_and_padded():
    (scores,), (loadings,) = from_the_prior(1, rows=6)
    # The sixth row is padding. If it counted, it would leave no room to move.
    scores[5] = 1e-6, 50, 1e-6, 50

    def of_share(scores, real):
        return tilted(root_key(0), (scores, loadings), Share(3, real, 0, 5))

    real = np.arange(6).reshape(2, 3) < 5
    split = jax.jit(jax.vmap(of_share, axis_name=AXIS))(scores.reshape(2, 3, 4), real)
    whole = jax.jit(tilted)(root_key(0), (scores[:5], loadings), Rows(5))
    np.testing.assert_allclose(split[0].reshape(6, 4)[:5], whole[0], atol=1e-5)
    np.testing.assert_allclose(split[1], [whole[1]] * 2, atol=1e-5)


def spectra(seed):
    """215 × 100: a baseline of varying offset and slope, two bands, and faint smooth remainders."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 100)

    def band(centre, width):
        return np.exp(-(((x - centre) / width) ** 2) / 2)

    fat = rng.beta(1.3, 3.5, (215, 1))
    X = 1.74 + 0.156 * x + 0.55 * band(0.63, 0.15)
    X = X + (rng.gamma(4, 0.24, fat.shape) + 0.6 * fat) * (1 + 0.15 * x)
    X += rng.normal(0, 0.13, fat.shape) * (x - 0.5)
    X += fat * (0.5 * band(0.4, 0.06) - 0.4 * band(0.63, 0.13))
    for centre in (0.1, 0.3, 0.5, 0.7, 0.9):
        X += rng.normal(0, 0.012, fat.shape) * band(centre, 0.1)
    return rng.normal(X, 1e-4)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning")
def test_the_chains_agree_on_smooth_and_strongly_correlated_spectra():
    model, settings = nz.models.SemiNMF(3), {"chains": 2, "warmup": 500, "draws": 500}
    tables = [
        nz.fit(model, spectra(seed), progress=False, **settings).diagnostics() for seed in range(5)
    ]
    assert max(table["r_hat"][:2].max() for table in tables) < 1.02
    # The sources can have several modes, so it is the typical one that must mix.
    assert np.median([table["ess"][2:] for table in tables]) > 100
