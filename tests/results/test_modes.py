"""Fits whose chains or searches disagree, made up so that the right answers are known."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.draws.assemble import Run, assemble
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.models import BetaDir, GammaPoisson, GaussianFactor

pytestmark = pytest.mark.xdist_group("beta-dir-collapsed_gibbs-numba")

MODEL = BetaDir(3, 1, 1, 1)
X = nz.as_matrix(pd.DataFrame(zoo.planted(MODEL), columns=list("abcdefghij")))
SETTINGS = {"chains": 4, "draws": 100, "seed": 0, "backend": "auto", "options": {}}
# The component of each row and of each column. The two modes share only component 0, which is the
# largest in the first of them and the second largest in the other.
BEST = np.repeat([0, 1, 2], [9, 7, 4]), np.repeat([0, 1, 2], [4, 3, 3])
OTHER = np.repeat([0, 2, 1], [9, 1, 10]), np.array([0, 0, 0, 0, 1, 2, 1, 1, 1, 1])


def factors(mode):
    return 0.04 + 0.88 * np.eye(3)[mode[0]], 0.04 + 0.9 * np.eye(3)[mode[1]].T


def chain(mode, seed):
    """Draws around a mode's factors, with the components of each draw in a random order."""
    rng, (scores, loadings) = np.random.default_rng(seed), factors(mode)
    orders = rng.permuted(np.tile(np.arange(3), (100, 1)), axis=1)
    draws = scores.T[orders].transpose(0, 2, 1), loadings[orders]
    return [values + rng.uniform(-0.03, 0.03, values.shape) for values in draws]


def sampled(*modes, model=MODEL, signs=1):
    """A fit with a chain in each of these modes. `BEST` has the higher likelihood."""
    chains = [chain(mode, seed) for seed, mode in enumerate(modes)]
    scores, loadings = (signs * np.stack(part) for part in zip(*chains, strict=True))
    heights = np.random.default_rng(0).normal([[-50 * (m is OTHER)] for m in modes], 1, (4, 100))
    cells = (scores @ loadings).reshape(4, 100, -1)
    records = Record({"scores": scores, "loadings": loadings}, heights, cells[..., :64], {})
    fit = nz.Fit(assemble(model, "collapsed_gibbs", X, SETTINGS, Run(records, {})))
    return fit, cells.mean(axis=(0, 1)).reshape(X.shape)


@pytest.fixture(scope="module")
def fit():
    return sampled(OTHER, BEST, BEST, BEST)[0]


@pytest.mark.parametrize("places", [(1, 2, 3), (0, 2), (3,)], ids=str)
def test_the_means_are_the_best_modes_and_predictions_cover_every_chain(places):
    fit, mean_of_all = sampled(*(BEST if c in places else OTHER for c in range(4)))
    scores, loadings = factors(BEST)
    np.testing.assert_allclose(fit.scores, scores, atol=0.01)
    np.testing.assert_allclose(fit.loadings, loadings, atol=0.01)
    np.testing.assert_allclose(fit.stability, [1, len(places) / 4, len(places) / 4])
    sizes = scores.sum(axis=0) * loadings.sum(axis=1)
    for column in ("share_5%", "share", "share_95%"):
        np.testing.assert_allclose(fit.summary()[column], sizes / sizes.sum(), atol=0.02)
    np.testing.assert_allclose(fit.predict(), mean_of_all, rtol=1e-4)
    assert fit.idata.posterior.sizes["chain"] == 4
    assert not fit.converged
    assert "stuck in 2 different modes" in fit.verdict


def test_a_component_that_the_modes_share_has_one_number_and_a_low_r_hat(fit):
    assert fit.summary()["r_hat"][0] <= 1.1
    by_chain = fit.idata.posterior["loadings"].sel(component=0).mean("draw")
    np.testing.assert_allclose(by_chain, [factors(BEST)[1][0]] * 4, atol=0.01)


def test_each_mode_is_a_fit_of_its_own_and_leaves_the_whole_as_it_was(fit):
    before = fit.state.posterior.records.sites["loadings"].copy()
    best, other = fit.modes
    assert [mode.idata.posterior.sizes["chain"] for mode in (best, other)] == [3, 1]
    np.testing.assert_allclose(best.loadings, fit.loadings)
    np.testing.assert_allclose(other.loadings, factors(OTHER)[1][[1, 0, 2]], atol=0.01)
    np.testing.assert_allclose(other.predict(), np.matmul(*factors(OTHER)), atol=0.02)
    assert other.stability.to_numpy().tolist() == [0.25, 1, 0.25]
    assert best.modes == [best]
    assert "This is one mode, with the draws of 3 of them." in repr(best)
    np.testing.assert_array_equal(fit.state.posterior.records.sites["loadings"], before)


def test_chains_that_agree_are_one_mode():
    fit, _ = sampled(BEST, BEST, BEST, BEST)
    assert fit.converged
    assert fit.modes == [fit]
    assert "3 of 3 components were found by every chain (4 were run)." in fit.notes


def test_a_component_that_the_data_leaves_vague_makes_no_modes():
    rng = np.random.default_rng(0)
    scores, loadings = (np.stack([[values] * 100] * 4) for values in factors(BEST))
    scores, loadings = (v + rng.uniform(-0.03, 0.03, v.shape) for v in (scores, loadings))
    # A few draws are so large that they decide each chain's mean.
    loadings[:, :, 2] = rng.gamma(0.005, 10, (4, 100, 10))
    sites = {"scores": scores, "loadings": loadings}
    records = Record(sites, np.ones((4, 100)), np.ones((4, 100, 1)), {})
    fit = nz.Fit(assemble(GammaPoisson(3, (1, 2, 3)), "gibbs", X, SETTINGS, Run(records, {})))
    assert (fit.summary()["stability"] < 1).tolist() == [False, False, True]
    assert len(fit.modes) == 1


def test_gaussian_factors_of_opposite_signs_are_one_mode():
    signs = np.array([1, -1, 1, -1])[:, None, None, None]
    fit, _ = sampled(BEST, BEST, BEST, BEST, model=GaussianFactor(3, bias=None), signs=signs)
    assert len(fit.modes) == 1
    assert fit.stability.to_numpy().tolist() == [1, 1, 1]
    product = fit.scores.to_numpy() @ fit.loadings.to_numpy()
    np.testing.assert_allclose(product, np.matmul(*factors(BEST)), atol=0.02)


def test_new_rows_are_scored_by_the_best_mode(fit):
    rows = np.eye(3)[BEST[1]].T
    scores = fit.transform(rows)
    assert scores.argmax("component").to_numpy().tolist() == [0, 1, 2]
    np.testing.assert_allclose(scores, fit.modes[0].transform(rows), atol=1e-6)


@pytest.mark.parametrize("which", ["whole", "mode"])
def test_modes_and_stability_survive_saving_and_pickling(fit, which, tmp_path):
    fit = fit if which == "whole" else fit.modes[1]
    fit.save(tmp_path / "fit.nc")
    for back in (nz.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(back) == repr(fit)
        pd.testing.assert_frame_equal(back.summary(), fit.summary())
        for ours, theirs in zip(back.modes, fit.modes, strict=True):
            assert ours.loadings.identical(theirs.loadings)
            assert ours.stability.identical(theirs.stability)


def test_the_plots_mark_what_is_unstable_and_draw_the_best_modes_bands(fit):
    def texts(labels):
        return [label.get_text() for label in labels]

    marked = ["0", "1 (0.75)", "2 (0.75)"]
    assert texts(nz.plot.loadings(fit).axes[0].get_yticklabels()) == marked
    assert texts(nz.plot.scores(fit).axes[0].get_xticklabels()) == marked
    assert nz.plot.memberships(fit).axes[0].get_legend_handles_labels()[1] == marked
    words, curves = nz.plot.top_words(fit).axes[:3], nz.plot.sources(fit).axes
    for captions in ([a.get_title() for a in words], [a.get_ylabel() for a in curves]):
        assert ["stability 0.75" in caption for caption in captions] == [False, True, True]
    for axes in words:
        assert np.ptp(np.array(axes.collections[0].get_segments())[..., 0], axis=1).max() < 0.06
    for axes in curves:
        band = pd.DataFrame(axes.collections[0].get_paths()[0].vertices)
        assert band.groupby(0)[1].agg(np.ptp).max() < 0.06
    plt.close("all")


def test_the_report_gives_each_stability(fit):
    page = nz.report(fit, checks=False)
    assert "1 of 3 components was found by at least 80% of the 4 independent searches." in page
    cells = re.findall(r'<td class="(\w*)" data-title="Stability">([\d.]+)</td>', page)
    assert cells == [("", "1.00"), ("doubt", "0.75"), ("doubt", "0.75")]


def test_an_optimisers_stability_counts_its_searches_whatever_their_numbering():
    def estimate(mode, order):
        scores, loadings = factors(mode)
        return {"scores": scores[:, order], "loadings": loadings[order]}

    means = estimate(BEST, [2, 0, 1])
    sites = {name: mean[None, None].copy() for name, mean in means.items()}
    records = Record(sites, np.zeros((1, 1)), np.zeros((1, 1, 64)), {})
    rivals = estimate(OTHER, [0, 1, 2]), estimate(BEST, [1, 0, 2]), estimate(OTHER, [2, 1, 0])
    fit = nz.Fit(assemble(MODEL, "ml", X, {}, Run(records, {}, means, np.zeros(1), True, rivals)))
    assert fit.summary()["stability"].tolist() == [1, 0.5, 0.5]
    assert "1 of 3 components was found by every search (4 were run)." in fit.notes
    assert fit.modes == [fit]


@pytest.mark.parametrize("method", ["vb", "ml"])
def test_every_search_finds_planted_components(method):
    model = GammaPoisson(3)
    fit = zoo.quick_fit(model, zoo.awkward(model), method, effort="normal")
    assert "3 of 3 components were found by every search (4 were run)." in fit.notes


def test_components_of_pure_noise_are_not_stable():
    noise = np.random.default_rng(0).poisson(1, (20, 40))
    fit = zoo.quick_fit(GammaPoisson(8), noise, "ml", effort="normal")
    assert fit.stability.mean() < 0.8
