import tracemalloc

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.draws.assemble import Run, assemble
from nbmf_zoo.draws.convergence import r_hat
from nbmf_zoo.draws.posterior import Posterior
from nbmf_zoo.inference.runs.records import Record
from nbmf_zoo.models import BetaDir

pytestmark = pytest.mark.xdist_group("beta-dir-collapsed_gibbs-numba")

MODEL = BetaDir(3)
X = pd.DataFrame(zoo.planted(MODEL), [f"r{i}" for i in range(20)], list("abcdefghij"))
TRAIN, TEST = nz.holdout(X, 0.2)


@pytest.fixture(scope="module")
def fit():
    return zoo.quick_fit(MODEL, TRAIN)


@pytest.fixture(scope="module")
def products(fit):
    draws = fit.idata.posterior
    return draws["scores"].to_numpy().astype(float) @ draws["loadings"].to_numpy()


def test_predictions_average_the_product_over_the_draws(fit, products):
    np.testing.assert_allclose(fit.predict(), products.mean(axis=(0, 1)), rtol=1e-5)
    assert np.abs(fit.predict() - fit.scores.to_numpy() @ fit.loadings.to_numpy()).max() > 1e-3
    np.testing.assert_allclose(
        fit.scores, fit.idata.posterior["scores"].mean(("chain", "draw")), rtol=1e-4
    )


def test_some_cells_by_label_position_mask_or_slice(fit):
    expected = fit.predict().sel(row=["r4", "r2"], column=["a", "b"])
    for rows, columns in [
        (["r4", "r2"], ["a", "b"]),
        ([4, 2], slice(2)),
        (slice(4, 1, -2), X.columns < "c"),
    ]:
        xr.testing.assert_allclose(fit.predict(rows=rows, columns=columns), expected)
    with pytest.raises(nz.DataError, match="no row 'r99'"):
        fit.predict(rows="r99")


def test_every_route_to_a_score_gives_the_number_by_hand(fit, products):
    def log_chance(values, chance):
        return np.log(values * chance + (1 - values) * (1 - chance))

    by_hand = log_chance(np.asarray(TEST), products.mean(axis=(0, 1)))
    as_sparse = nz.holdout(sparse.csr_array(X.to_numpy()), 0.2)[1]
    for test in (TEST, np.asarray(TEST), TEST.to_frame().iloc[::-1, ::-1], as_sparse):
        assert fit.log_predictive(test) == pytest.approx(np.nanmean(by_hand), rel=1e-5)
    assert fit.log_predictive(TEST[3:9]) == pytest.approx(np.nanmean(by_hand[3:9]), rel=1e-5)

    pointwise = fit.to_arviz(log_likelihood=True).log_likelihood["obs"]
    expected = log_chance(np.asarray(TRAIN), products)[..., ~np.isnan(TRAIN)]
    np.testing.assert_allclose(pointwise, expected, atol=2e-3)
    np.testing.assert_allclose(
        pointwise.sum("cell"), fit.idata.posterior["total_log_likelihood"], rtol=1e-5
    )


def test_new_data_with_other_columns_lists_the_difference(fit):
    with pytest.raises(nz.DataError, match=r"drop them: 'z'.*add them \(NaN if unknown\): 'a'"):
        fit.transform(X.rename(columns={"a": "z"}))
    with pytest.raises(nz.DataError, match="has 9 columns and the fit has 10"):
        fit.transform(np.zeros((1, 9)))
    with pytest.raises(nz.DataError, match="row 'r0', column 'a' is 2"):
        fit.log_predictive(X + 2 * (X.columns == "a") - X * (X.columns == "a"))


def test_one_new_row_gets_the_scores_that_it_has_among_others(fit):
    np.testing.assert_allclose(fit.transform(X.iloc[[11]]), fit.transform(X)[[11]], atol=0.01)


# ArviZ's own plots call this method of xarray.
@pytest.mark.filterwarnings("ignore:Dataset.to_array is deprecated:FutureWarning")
def test_arviz_works_on_idata_which_holds_no_draws_by_cells(fit):
    idata = fit.idata
    assert all(not {"row", "column"} <= set(v.dims) for v in idata.posterior.data_vars.values())
    assert "loadings[0, a]" in az.summary(idata, var_names=["loadings"]).index
    assert az.rhat(idata)["scores"].dims == az.ess(idata)["scores"].dims == ("row", "component")
    az.plot_trace(idata, var_names=["total_log_likelihood", "gamma"])
    az.plot_forest(idata, var_names=["scores"], coords={"row": ["r0", "r1"]})
    renamed = fit.to_arviz(column_dim="vote")
    az.plot_forest(renamed, var_names=["loadings"], coords={"vote": ["a", "b"]})
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_and_compare_prefer_the_model_that_sees_the_blocks(fit):
    flat = zoo.quick_fit(BetaDir(3, 50, 50, 50), TRAIN)
    both = {"blocks": fit.to_arviz(log_likelihood=True), "flat": flat.to_arviz(log_likelihood=True)}
    assert az.loo(both["blocks"]).n_data_points == TRAIN.n_observed
    assert list(az.compare(both).index) == ["blocks", "flat"]


def test_idata_can_be_written_as_netcdf(fit, tmp_path):
    fit.idata.to_netcdf(str(tmp_path / "fit.nc"))
    xr.testing.assert_equal(
        az.from_netcdf(str(tmp_path / "fit.nc")).posterior["loadings"],
        fit.idata.posterior["loadings"],
    )


def test_posterior_predictive_draws_follow_the_predictions(fit):
    replicates = fit.to_arviz(posterior_predictive=True).posterior_predictive["obs"]
    assert replicates.dims == ("chain", "draw", "row", "column")
    errors = (replicates.mean(("chain", "draw")) - fit.predict()) / np.sqrt(0.25 / 200)
    assert np.abs(errors).max() < 4.6


def test_the_summary_names_each_components_columns(fit):
    summary = fit.summary()
    assert fit.active_rank == len(summary) == 3
    assert {"share", "r_hat", "ess", "alpha", "gamma"} <= set(summary)
    assert {text[0] in "adgj" for text in summary["top_columns"]} == {True, False}


def test_r_hat_is_arvizs():
    draws = np.random.default_rng(0).poisson([[[1]], [[2]]], (2, 100, 3)).astype(float)
    dataset = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    np.testing.assert_allclose(r_hat(draws), az.rhat(dataset)["x"])


def assembled(model, scores, loadings):
    """A fit from made-up draws, given as chains × draws × ... arrays."""
    cells = (scores @ loadings).reshape(*scores.shape[:2], -1)
    sites = {"scores": scores.copy(), "loadings": loadings.copy()}
    records = Record(sites, cells.sum(axis=-1), cells[..., :64], {})
    settings = {"draws": scores.shape[1]}
    return nz.Fit(assemble(model, "collapsed_gibbs", nz.as_matrix(X), settings, Run(records, {})))


def noisy_blocks(shift=0):
    rng = np.random.default_rng(shift)
    scores = np.eye(3)[np.arange(20) % 3] + rng.uniform(0, 0.2, (200, 20, 3))
    return scores, np.eye(3)[(np.arange(10) + shift) % 3].T + rng.uniform(0, 0.2, (200, 3, 10))


def test_permuted_copies_agree_after_alignment():
    scores, loadings = noisy_blocks()
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(3), (200, 1)), axis=1)
    shuffled = (
        np.take_along_axis(scores, orders[:, None], 2),
        np.take_along_axis(loadings, orders[..., None], 1),
    )
    fit = assembled(
        BetaDir(3, 1, 1, 1), np.stack([scores, shuffled[0]]), np.stack([loadings, shuffled[1]])
    )
    np.testing.assert_array_equal(*fit.idata.posterior["loadings"])
    assert az.rhat(fit.idata)["scores"].max() < 1.03
    assert fit.converged


def test_chains_in_different_modes_are_not_aligned_into_agreement():
    fit = assembled(
        BetaDir(3, 1, 1, 1), *map(np.stack, zip(noisy_blocks(), noisy_blocks(1), strict=True))
    )
    assert not fit.converged
    assert "stuck in 2 different modes" in fit.verdict


def test_a_drifting_chain_is_not_blamed_on_modes():
    scores, loadings = noisy_blocks()
    fit = assembled(
        BetaDir(3, 1, 1, 1), scores[None] * np.linspace(1, 2, 200)[:, None, None], loadings[None]
    )
    assert "still drifting" in fit.verdict
    assert "modes" not in fit.verdict


def test_components_with_different_priors_keep_their_numbers():
    scores, loadings = noisy_blocks()
    fit = assembled(BetaDir(3, 1, 1, (1, 2, 2)), scores[None] * [1, 2, 4], loadings[None])
    np.testing.assert_allclose(fit.loadings, loadings.mean(axis=0)[[0, 2, 1]])


def test_the_pictures_show_the_fit(fit):
    image = nz.plot.loadings(fit, sort=False).axes[0]
    np.testing.assert_array_equal(image.images[0].get_array(), fit.loadings)
    assert [label.get_text() for label in image.get_xticklabels()] == list(X.columns)

    image = nz.plot.scores(fit, groups=np.arange(20) % 3).axes[0]
    labels = [label.get_text() for label in image.get_yticklabels()]
    np.testing.assert_array_equal(image.images[0].get_array(), fit.scores.sel(row=labels))
    assert [int(label[1:]) % 3 for label in labels] == sorted(np.arange(20) % 3)

    data, predicted = (
        axes.images[0].get_array() for axes in nz.plot.reconstruction(fit, sort=False).axes[:2]
    )
    np.testing.assert_array_equal(data.filled(np.nan), TRAIN)
    np.testing.assert_allclose(predicted, fit.predict())
    with pytest.raises(ValueError, match="does not hold the 10 columns"):
        nz.plot.loadings(fit, image_shape=(3, 3))
    plt.close("all")


def test_intervals_are_quantiles_of_the_product(fit, products):
    expected = np.quantile(products, [0.1, 0.9], axis=(0, 1))
    np.testing.assert_allclose(fit.interval(0.8), expected, rtol=1e-4)
    np.testing.assert_allclose(
        fit.interval(0.8, "r3").sel(bound="upper"), expected[1, [3]], rtol=1e-4
    )


def test_a_default_index_is_matched_by_label_and_an_array_by_position():
    frame = pd.DataFrame(np.asarray(TRAIN))
    shuffled = frame.iloc[::-1, ::-1]
    fit = zoo.quick_fit(MODEL, shuffled)
    assert fit.log_predictive(frame) == pytest.approx(fit.log_predictive(shuffled.to_numpy()))
    assert fit.log_predictive(frame[:5]) == pytest.approx(fit.log_predictive(shuffled[-5:]))


def test_a_labelled_start_is_matched_by_label(fit):
    start = {"scores": fit.scores, "loadings": fit.loadings}
    frame = TRAIN.to_frame()
    same, turned = (
        zoo.quick_fit(MODEL, X, "ml", start=start, max_iter=1)
        for X in (frame, frame.iloc[::-1, ::-1])
    )
    assert turned.objective == pytest.approx(same.objective)


def test_summing_over_large_draws_takes_less_memory_than_they_do():
    sites = {"scores": np.ones((1, 50, 100_000, 10), "f4"), "loadings": np.ones((1, 50, 10, 3))}
    posterior = Posterior(Record(sites, None, None, {}), {})
    tracemalloc.start()
    shares = posterior.shares(nz.models.GammaPoisson(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(shares, 0.1)
    assert peak < sites["scores"].nbytes
