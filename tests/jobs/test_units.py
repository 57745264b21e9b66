"""Data whose values are far from 1, whose columns are in mixed units, or that holds a wild cell."""

import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import sparse, stats

import nbmf_zoo as nz
from nbmf_zoo.models import Collective, GammaPoisson, GaussianFactor, GaussianNMF, SemiNMF

RNG = np.random.default_rng(0)
SIGNAL = RNG.gamma(2, size=(120, 2)) @ RNG.gamma(2, size=(2, 14))
UNITS = np.logspace(-3, 3, 14)
TABLE = RNG.normal(SIGNAL, 0.5) * UNITS

pytestmark = pytest.mark.xdist_group("units")


def errors(predicted):
    """Each column's distance from the planted signal, where that of its mean is 1."""
    return np.sqrt(np.mean((np.asarray(predicted) / UNITS - SIGNAL) ** 2, axis=0)) / SIGNAL.std(0)


@pytest.mark.parametrize("method", ["ml", zoo.thorough("mm")])
def test_kl_nmf_parts_the_components_of_small_amounts(method):
    X = (np.kron(np.eye(2), np.ones((5, 5))) + 0.01) * 0.01
    fit = nz.fit(GammaPoisson(2), X, method, progress=False)
    np.testing.assert_allclose(fit.predict(), X, atol=1e-5)


@pytest.mark.thorough
def test_kl_nmf_recovers_proportions():
    X = RNG.dirichlet(np.ones(3), 60) @ RNG.dirichlet(np.ones(1000), 3)
    fit = nz.fit(GammaPoisson(3), X, "ml", progress=False)
    assert np.linalg.norm(fit.predict() - X) < 0.01 * np.linalg.norm(X)


@pytest.mark.parametrize("form", ["sparse", "mostly missing"])
def test_mixed_units_are_noticed_however_the_table_is_held(form):
    hidden = np.random.default_rng(1).random(TABLE.shape) < 0.55
    X = sparse.csr_array(TABLE) if form == "sparse" else np.where(hidden, np.nan, TABLE)
    assert errors(zoo.quick_fit(GaussianFactor(), X).predict()).max() < 0.25


def test_one_column_in_a_tiny_unit_is_noticed():
    X = nz.as_matrix(TABLE / UNITS * np.r_[1e-6, np.ones(13)])
    assert GaussianFactor().for_data(X).units is not None


@pytest.mark.parametrize("model", [GaussianNMF(2), zoo.thorough(SemiNMF(2))], ids=["nmf", "semi"])
def test_a_mixture_fits_every_column_and_keeps_the_datas_units(model, tmp_path):
    fit = zoo.quick_fit(model, TABLE)
    assert errors(fit.predict()).max() < 0.15
    assert errors(fit.scores @ fit.loadings).max() < 0.15
    assert errors(fit.transform(TABLE) @ fit.loadings).max() < 0.15
    draw = fit.idata.posterior.isel(chain=0, draw=0)
    deviations = np.sqrt(float(draw["noise_var"])) * fit.model.units.deviations
    logs = stats.norm.logpdf(TABLE, draw["scores"] @ draw["loadings"], deviations)
    assert float(draw["total_log_likelihood"]) == pytest.approx(logs.sum(), rel=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert nz.load(tmp_path / "fit.nc").predict().identical(fit.predict())


@pytest.mark.thorough
def test_so_does_a_view_of_a_collective():
    fit = zoo.quick_fit(Collective.cca(rank=4), {"x": TABLE, "y": RNG.normal(SIGNAL, 0.5)})
    assert errors(fit.predict(view="x")).max() < 0.15
    assert errors(fit.predict(view="x", given={"x": TABLE})).max() < 0.15
    # A new column brings a unit of its own.
    new = fit.transform({"x": TABLE[:, 3:6] * 1000}, "x")
    np.testing.assert_allclose(new, fit.factors["x"][3:6], atol=0.05)


def test_spectra_sparse_weights_and_least_squares_keep_one_unit():
    peaks = np.exp(-((np.arange(80) - np.array([[20], [30]])) ** 2) / 8)
    spectra = RNG.normal(RNG.exponential(size=(60, 2)) @ peaks, 0.01)
    weights = np.abs(TABLE) * (RNG.random(TABLE.shape) < 0.2)
    for X in (spectra, weights, sparse.csr_array(weights)):
        assert GaussianNMF(2).for_data(nz.as_matrix(X)).units is None
    with pytest.raises(ValueError, match="plain squared error"):
        nz.fit(GaussianNMF(2, standardize=True), TABLE, "ml")


@pytest.mark.parametrize(
    ("model", "X", "wild"),
    [
        (GammaPoisson(3), zoo.planted(GammaPoisson(), (20, 40)), {(4, 7): 1e6}),
        (GaussianFactor(), TABLE, {(4, 7): -9999, (9, 7): -9998}),
        (GaussianFactor(), TABLE, {(4, 7): 1e6, (0, 0): 50}),
    ],
    ids=["a count", "a code for missing", "in a small column"],
)
def test_assess_names_a_wild_cell(model, X, wild):
    X = pd.DataFrame(X.copy()).add_prefix("r", axis=0).add_prefix("c", axis=1)
    assert "Wild cells" not in nz.assess(zoo.quick_fit(model, X, "vb")).index
    for cell, value in wild.items():
        X.iloc[cell] = value
    outcome, finding = nz.assess(zoo.quick_fit(model, X, "vb")).loc["Wild cells"]
    assert outcome == "doubt"
    assert "at row 'r4', column 'c7'" in finding
    assert ("1 more" in finding) == (len(wild) > 1)
