"""What every model owes whatever its data looks like: one answer in any unit, order or container.

A kernel is tested here by being registered. The fits share their programs with the contract's.
"""

import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.models import Collective, GammaPoisson, TemporalNMF

UNITS = 1e-6, 1e6


def predicted(case, X, **settings):
    return zoo.quick_fit(case.model, X, case.method, backend=case.backend, **settings).predict()


def gap(found, expected):
    """The mean distance between two sets of predictions, as a share of their spread."""
    found, expected = np.asarray(found)[9:], np.asarray(expected)[9:]
    return np.abs(found - expected).mean() / expected.std()


def noise(case):
    """The gap that another seed makes, which is all that may part two fits of the same data."""
    X = zoo.awkward(case.model)
    return gap(predicted(case, X, seed=1), zoo.awkward_fit(case).predict())


@zoo.cases(lambda case: case.model.support.name == "real", in_ci=zoo.is_distinct)
def test_a_change_of_unit_changes_only_the_unit(case):
    fit, allowed = zoo.awkward_fit(case), 2 * noise(case) + 0.002
    for unit in UNITS:
        other = zoo.quick_fit(
            case.model, zoo.awkward(case.model) * unit, case.method, backend=case.backend
        )
        assert gap(other.predict() / unit, fit.predict()) < allowed
        assert other.active_rank == fit.active_rank or fit.uncertainty == "sampled"


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GammaPoisson(3), "ml"),
        zoo.thorough(GammaPoisson(3), "mm"),
        zoo.thorough(TemporalNMF(3, likelihood="exponential"), "mm"),
        zoo.thorough(TemporalNMF(3, "shape", "exponential", season=None), "map"),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_so_it_does_for_amounts_and_powers(model, method):
    X = np.random.default_rng(0).gamma(20, zoo.planted(GammaPoisson(), (20, 40)) + 0.5)
    fit = zoo.quick_fit(model, X, method)
    for unit in UNITS:
        other = zoo.quick_fit(model, X * unit, method)
        assert gap(other.predict() / unit, fit.predict()) < 0.002
        assert gap(other.transform(X * unit) / unit, fit.transform(X)) < 0.002


@pytest.mark.thorough
def test_each_view_of_a_collective_may_have_a_unit_of_its_own():
    X, model = zoo.planted(nz.models.GaussianFactor(), (20, 40)), Collective.cca(rank=3)
    fit = zoo.quick_fit(model, {"x": X[:, :20], "y": X[:, 20:]})
    other = zoo.quick_fit(model, {"x": X[:, :20] * UNITS[0], "y": X[:, 20:] * UNITS[1]})
    for view, unit in zip("xy", UNITS, strict=True):
        assert gap(other.predict(view=view) / unit, fit.predict(view=view)) < 0.002


@zoo.cases(zoo.is_default)
def test_the_order_of_the_rows_and_columns_changes_nothing(case):
    X, rng = zoo.awkward(case.model), np.random.default_rng(0)
    # The order of a time series is part of its data.
    rows = np.arange(20) if case.model.holdout_unit == "steps" else rng.permutation(20)
    columns = rng.permutation(40)
    back = predicted(case, X.iloc[rows, columns])[np.argsort(rows), np.argsort(columns)]
    assert list(back.column) == list(X.columns)
    assert gap(back, zoo.awkward_fit(case).predict()) < 2 * noise(case) + 0.002


@zoo.cases(zoo.is_default)
def test_nor_does_the_container(case):
    X, expected = zoo.awkward(case.model).to_numpy(), zoo.awkward_fit(case).predict()
    seen = ~np.isnan(X)
    listed = sparse.coo_array((X[seen], np.nonzero(seen)), X.shape)
    for form in (X, sparse.csr_array(X), nz.as_matrix(listed, absent="missing")):
        np.testing.assert_allclose(predicted(case, form), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", zoo.CASES, ids=lambda case: case.name)
def test_a_setting_that_the_method_has_no_use_for_is_refused(case):
    model, method, _ = case
    kind = nz.inference.lookup(model, method)
    idle = {"max_iter": 5, "tol": 0.1}
    if issubclass(kind, nz.inference.Optimiser):
        idle = {"chains": 3, "warmup": 5, "thin": 2} | ({"draws": 5} if kind.point_estimate else {})
    for name, value in (idle | {"checkpoint_every": 1, "rank": 2, "new": 1}).items():
        with pytest.raises((TypeError, ValueError), match=name):
            nz.fit(model, zoo.awkward(model), method, **{name: value})


@pytest.mark.parametrize(
    ("call", "settings", "name"),
    [
        (nz.fit, {"method": "stochastic_vb", "effort": "thorough"}, "thorough"),
        (nz.evidence, {"method": "chib", "particles": 32}, "particles"),
        (nz.evidence, {"method": "annealing", "draws": 50}, "draws"),
        (nz.select_rank, {"criterion": "evidence", "folds": 3}, "folds"),
        (nz.select_rank, {"symmetry": "none"}, "symmetry"),
        (nz.select_rank, {"method": "vb", "chains": 3}, "chains"),
    ],
)
def test_so_is_one_that_another_argument_leaves_idle(call, settings, name):
    with pytest.raises(ValueError, match=name):
        call(GammaPoisson(2), zoo.planted(GammaPoisson()), progress=False, **settings)


@pytest.mark.parametrize("kind", zoo.MODELS, ids=lambda kind: kind.name)
def test_data_with_nothing_in_it_gives_no_components(kind):
    for value in (0, 1) if kind(3).support.name == "binary" else (0,):
        X = np.full((8, 6), value)
        for form in (X, sparse.csr_array(X), pd.DataFrame(X)):
            with pytest.raises(nz.DataError, match="no components to find"):
                nz.fit(kind(3), form)
