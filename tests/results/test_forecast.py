import datetime

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.data._steps import following
from nbmf_zoo.models import BGAR, TemporalNMF


def dates(*texts):
    return pd.to_datetime(list(texts))


@pytest.mark.parametrize(
    ("labels", "after"),
    [
        (range(3), [3, 4]),
        ([1990, 1995], [2000, 2005]),
        ([0.0, 0.33, 0.67, 1.0], [4 / 3, 5 / 3]),
        (dates("2020-01-31", "2020-02-29", "2020-03-31"), dates("2020-04-30", "2020-05-31")),
        (dates("2020-01-15", "2020-02-15", "2020-03-15"), dates("2020-04-15", "2020-05-15")),
        (dates("2024-01-04", "2024-01-05", "2024-01-08"), dates("2024-01-09", "2024-01-10")),
        (
            pd.period_range("2020Q1", periods=3, freq="Q"),
            pd.period_range("2020Q4", periods=2, freq="Q"),
        ),
        (
            [datetime.date(2020, 1, 1), datetime.date(2020, 1, 8)],
            [datetime.date(2020, 1, d) for d in (15, 22)],
        ),
        (["2020-11", "2020-12"], ["2021-01", "2021-02"]),
        (["202011", "202012", "202101"], ["202102", "202103"]),
        (["10/01/2020", "11/01/2020", "12/01/2020", "13/01/2020"], ["14/01/2020", "15/01/2020"]),
        (["Oct 2020", "Nov 2020", "Dec 2020"], ["Jan 2021", "Feb 2021"]),
        (["1999", "2000"], ["2001", "2002"]),
        (["spring", "summer"], ["+1", "+2"]),
    ],
)
def test_labels_go_on(labels, after):
    found = list(following(pd.Index(labels), 2))
    assert found == (pytest.approx(after) if isinstance(after[0], float) else list(after))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (
            dates("2020-01-02", "2020-01-01", "2020-01-03"),
            "in order, but '2020-01-01' follows '2020-01-02'",
        ),
        (
            ["2020-01", "2020-02", "2020-03", "2020-05"],
            "evenly spaced in time, but '2020-05' follows '2020-03'",
        ),
        ([2001, 2002, 2002], "in order"),
        ([2001, 2002, 2004], "'2004' follows '2002'"),
    ],
)
def test_disordered_times_are_refused(labels, message):
    with pytest.raises(nz.DataError, match=message):
        nz.fit(TemporalNMF(), pd.DataFrame(np.ones((len(labels), 2)), labels))


def test_held_out_steps_are_whole_and_apart():
    train, test = map(np.asarray, nz.holdout(np.ones((50, 3)), 0.2, by="steps"))
    held = np.flatnonzero(np.isnan(train).all(axis=1))
    assert 9 <= len(held) <= 11
    assert min(held[0], np.diff(held).min() - 1) > 0
    np.testing.assert_array_equal(np.isnan(train), ~np.isnan(test))


@pytest.mark.xdist_group("temporal-nmf-mm-jax")
@pytest.mark.thorough
@pytest.mark.versions
def test_a_forecast_is_what_hidden_last_steps_get():
    model = TemporalNMF(3, season=None, trend=None)
    X = zoo.awkward(model).set_axis(pd.date_range("2020-01-01", periods=20, freq="MS"))
    X.iloc[-1] = np.nan
    fit = zoo.quick_fit(model, X, backend="jax")
    found = fit.forecast(2, calibrated=False)
    assert list(found.indexes["row"]) == list(dates("2021-09-01", "2021-10-01"))
    assert "lower" not in found.coords
    np.testing.assert_allclose(found, fit.predict()[[-2, -1]], rtol=1e-5)
    hidden = nz.plot.activations(fit).axes[0].lines[1].get_xdata()
    np.testing.assert_array_equal(hidden, X.index[[zoo.MISSING_ROW, -1]])
    plt.close("all")


@pytest.mark.slow
def test_forecast_intervals_cover_what_comes():
    rng, chain, covered = np.random.default_rng(0), BGAR(4, 0.02, 0.7), []
    for seed in range(20):
        scores = np.asarray(chain.sample(root_key(seed), 33, (2,)))
        X = rng.poisson(scores @ rng.dirichlet(np.ones(12), 2))
        fit = zoo.quick_fit(TemporalNMF(2, chain), X[:30], "gibbs", draws=300)
        found = fit.forecast(3, 0.8, calibrated=False)
        covered.append(((found.lower <= X[30:]) & (X[30:] <= found.upper)).mean())
    # Counts are whole numbers, so their intervals cover a little more than their level.
    assert abs(np.mean(covered) - 0.82) < 3 * np.std(covered) / 20**0.5
