"""Tables in mixed units, rotations, and the columns that describe a component."""

import anndata
import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import sparse, stats
from sklearn.datasets import load_digits, load_wine
from sklearn.decomposition import NMF
from sklearn.impute import KNNImputer

import nbmf_zoo as nz
from nbmf_zoo.draws.orthomax import orthomax
from nbmf_zoo.models import GammaPoisson, GaussianFactor, GaussianNMF
from nbmf_zoo.results.telling import telling_columns

WINE = load_wine(as_frame=True).data
TRAIN, TEST = nz.holdout(WINE, 0.1)

pytestmark = pytest.mark.xdist_group("tables")


@pytest.fixture(scope="module")
def fit():
    return zoo.quick_fit(GaussianFactor(), TRAIN)


def test_mixed_units_get_their_own_scale_and_beat_nearest_neighbours(fit):
    def error(predicted):
        return np.sqrt(np.nanmean(((predicted - TEST.values) / WINE.std().values) ** 2))

    assert "its own scale and noise" in repr(fit)
    assert fit.means["noise_precision"].dims == ("column",)
    standard = (TRAIN.values - WINE.mean().values) / WINE.std().values
    neighbours = KNNImputer().fit_transform(standard) * WINE.std().values + WINE.mean().values
    assert error(fit.predict().values) < 1.03 * error(neighbours)


def test_a_column_in_another_unit_changes_only_that_column(fit, tmp_path):
    unit = np.where(WINE.columns == "hue", 1024.0, 1)
    other = zoo.quick_fit(GaussianFactor(), TRAIN.to_frame() * unit)
    np.testing.assert_allclose(other.predict() / unit, fit.predict(), rtol=1e-2)
    other.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").predict().identical(other.predict())


def test_the_recorded_likelihood_is_in_the_units_of_the_data(fit):
    draw, (centres, deviations) = (
        fit.idata.posterior.isel(chain=0, draw=0),
        vars(fit.model.units).values(),
    )
    mean = centres + deviations * (draw["scores"] @ draw["loadings"] + draw["column_bias"]).values
    logs = stats.norm.logpdf(
        TRAIN.values, mean, deviations / np.sqrt(draw["noise_precision"].values)
    )
    assert float(draw["total_log_likelihood"]) == pytest.approx(np.nansum(logs), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "X", "expected"),
    [
        (GaussianFactor(), WINE, True),
        (GaussianFactor(), load_digits().data, False),
        (GaussianFactor(standardize=True), load_digits().data, True),
        (GaussianFactor(standardize=False), WINE, False),
        (GaussianFactor(noise="shared"), WINE, False),
        (GaussianFactor(noise_precision=1.0), WINE, False),
    ],
)
def test_only_mixed_units_are_standardised_unasked(model, X, expected):
    settled = model.for_data(nz.as_matrix(X))
    assert (settled.units is not None) == expected
    assert settled.for_data(nz.as_matrix(X)) == settled


def test_a_rotation_keeps_the_predictions_and_simplifies_the_loadings(fit):
    turned = fit.rotated()
    np.testing.assert_allclose(turned.predict(), fit.predict(), rtol=1e-4)
    np.testing.assert_allclose(turned.interval(rows=0), fit.interval(rows=0), rtol=1e-3, atol=1e-3)
    before, after = (float((f.loadings**2).var("column").sum()) for f in (fit, turned))
    assert after > before
    assert (np.diff(turned.shares) <= 1e-12).all()
    assert np.abs(turned.transform(TRAIN) - turned.scores).mean() < 0.05


def test_varimax_finds_a_simple_structure_that_was_turned_away():
    simple = np.kron(np.diag([3.0, 2.0, 1.0]), np.ones((4, 1)))
    hidden = simple @ stats.ortho_group.rvs(3, random_state=0)
    found = np.abs(hidden @ orthomax(hidden, 1.0))
    np.testing.assert_allclose(found[:, np.argsort(-found.max(axis=0))], simple, atol=1e-6)


def test_a_column_that_is_common_everywhere_describes_one_component_at_most():
    loadings = np.c_[[50, 51, 49], 10 * np.eye(3) + 1]
    assert [list(own) for own in telling_columns(loadings, False, 2)] == [[1], [2, 0], [3]]


def test_a_layer_goes_in_and_proportions_come_out():
    counts = zoo.planted(GammaPoisson(), (20, 40))
    adata = anndata.AnnData(np.log1p(counts), layers={"counts": sparse.csr_matrix(counts)})
    fit = zoo.quick_fit(GammaPoisson(3), nz.as_matrix(adata, layer="counts"), "vb")
    fit.to_anndata(adata)
    scores = adata.obsm["X_nbmf"]
    expected = scores / scores.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(adata.obsm["X_nbmf_proportions"], expected, rtol=1e-4)
    with pytest.raises(nz.DataError, match=r"no layer 'spliced'. It has: 'counts'"):
        nz.as_matrix(adata, layer="spliced")
    with pytest.raises(ValueError, match="Only Gaussian factors can be rotated"):
        fit.rotated()


@pytest.mark.parametrize("layout", [sparse.csr_array, zoo.thorough(np.asarray)])
def test_least_squares_nmf_reaches_the_error_of_scikit_learn(layout):
    X = load_digits().data[:300]
    theirs = NMF(6, max_iter=2000, random_state=0).fit(X).reconstruction_err_
    fit = nz.fit(GaussianNMF(6), layout(X), "ml", progress=False)
    assert fit.data.is_sparse == (layout is not np.asarray)
    assert min(fit.scores.min(), fit.loadings.min()) >= 0
    assert np.linalg.norm(fit.predict() - X) < 1.002 * theirs
    assert float(fit.means["noise_var"]) == pytest.approx(
        np.mean((fit.predict().values - X) ** 2), 1e-3
    )


@pytest.mark.thorough
def test_mm_takes_fractions():
    weights = pd.DataFrame(zoo.planted(GammaPoisson(), (20, 40)) * 3.3)
    fit = zoo.quick_fit(GammaPoisson(3), weights, "mm")
    assert np.corrcoef(fit.predict().values.ravel(), weights.values.ravel())[0, 1] > 0.8


def test_a_turned_component_is_as_stable_as_those_that_it_is_made_of():
    rng = np.random.default_rng(0)
    X = rng.normal(np.repeat(rng.normal(size=(200, 2)) * [2, 1], 3, axis=1), 0.1)
    fit = nz.fit(nz.models.GaussianFactor(2), X, progress=False)
    fit.state.agreement.found[:] = [[True, True], [True, False]]
    assert fit.rotated().stability.values.tolist() == [1, 0.5]
