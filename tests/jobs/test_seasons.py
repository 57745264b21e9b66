"""Seasons, trends, calibrated forecasts and backtests, as a user meets them."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import nbmf_zoo as nz
from nbmf_zoo.cli import main
from nbmf_zoo.encoded.periods import named_periods
from nbmf_zoo.models import TemporalNMF

RNG, STEPS = np.random.default_rng(0), np.arange(132)[:, None]
SEASON = 0.5 * np.sin(np.pi * STEPS / 6 + [0, 2])
LOADINGS = np.kron(np.eye(2), np.full(6, 0.16)) + 0.04 / 12
RATES = np.exp(SEASON + [0.012, 0] * STEPS) * [900, 600] @ LOADINGS
MONTHS = pd.period_range("2010-01", periods=132, freq="M")
# The counts vary several times as much as the model allows.
SERIES = pd.DataFrame(RNG.poisson(RATES * RNG.gamma(50, 1 / 50, RATES.shape)), MONTHS, dtype=float)
HIDDEN = list(range(30, 115, 7))
PAST = SERIES[:120].copy()
PAST.iloc[HIDDEN] = np.nan

pytestmark = pytest.mark.xdist_group("seasons")


@pytest.fixture(scope="module")
def fit():
    return nz.fit(TemporalNMF(2), PAST, progress=False)


def chosen(X, rows=None):
    model = TemporalNMF().for_data(nz.as_matrix(X, rows=rows))
    return model.season, model.trend


def test_each_component_gets_its_own_season_and_growth(fit):
    assert (fit.model.season, fit.model.trend, fit.converged) == ((12,), 0.95, True)
    # A chain's typical path sinks, which both growths make up for alike. The prior shrinks them.
    growing, flat = fit.means["growth"].values
    kept = 1 / (1 + 119 / float(fit.means["alpha"][0]) / 2**2)
    assert growing - flat == pytest.approx(kept * 0.012 * 119, rel=0.15)
    curves = [line.get_ydata() for line in nz.plot.seasons(fit).axes[0].lines[:2]]
    np.testing.assert_allclose(np.log(curves).T, SEASON[:12], atol=0.08)
    plt.close("all")


def test_the_forecast_follows_them_and_its_intervals_hold(fit):
    found, own = fit.forecast(12), fit.forecast(12, calibrated=False)
    assert (found.basis, own.basis) == ("origins", "posterior")
    for one in (found, own):
        assert abs(one / RATES[120:] - 1).mean() < 0.08
    assert (
        0.8
        < ((found.lower <= SERIES.values[120:]) & (SERIES.values[120:] <= found.upper)).mean()
        < 0.97
    )
    np.testing.assert_allclose(fit.forecast(3).upper, found.upper[:3])
    assert np.isfinite(fit.forecast(300).upper).all()


def test_hidden_steps_have_intervals(fit):
    lower, upper = fit.interval(0.9, HIDDEN).values
    assert 0.8 < ((lower <= SERIES.values[HIDDEN]) & (SERIES.values[HIDDEN] <= upper)).mean() < 0.97
    with pytest.raises(ValueError, match="Only hidden steps"):
        fit.interval(0.9, 0)


def test_new_rows_may_begin_in_any_month(fit):
    found = fit.transform(SERIES[5:29])
    assert abs(found.values / fit.scores[5:29].values - 1).mean() < 0.06


def test_a_backtest_is_scored_on_what_it_has_not_seen():
    table = nz.backtest(TemporalNMF(2), SERIES[:120], 6, origins=2)
    assert table.attrs["origins"] == [MONTHS[107], MONTHS[113]]
    values = SERIES.values
    for name, guess in {
        "last_value": lambda t, o: values[o],
        "seasonal_naive": lambda t, o: values[t - 12],
    }.items():
        errors = [[abs(values[o + h] - guess(o + h, o)) for h in range(1, 7)] for o in (107, 113)]
        np.testing.assert_allclose(table[name], np.mean(errors, axis=(0, 2)))
    assert table["error"].mean() < 0.8 * table["seasonal_naive"].mean()
    jumped = SERIES[:120] + 1e4 * (STEPS[:120] >= 114)
    assert nz.backtest(TemporalNMF(2), jumped, 6, origins=1)["error"].min() > 9e3


def test_assess_doubts_a_model_that_loses_to_last_year(fit):
    assert nz.assess(fit).loc["Held-out error", "outcome"] == "passed"
    # A timetable repeats exactly, and any mean of guesses blurs it.
    timetable = pd.DataFrame(np.tile(SERIES[:12], (10, 1)), MONTHS[:120])
    exact = nz.fit(TemporalNMF(2), timetable, progress=False)
    outcome, finding = nz.assess(exact).loc["Held-out error"]
    assert outcome == "doubt"
    assert "Repeating the last cycle gives" in finding


def test_a_column_s_own_cycle_and_drift_are_followed_without_the_components():
    rates = np.c_[np.full(120, 500.0), 200 + 3 * STEPS[:120], 300 + 200 * (STEPS[:120] % 12 == 3)]
    X = pd.DataFrame(np.random.default_rng(0).poisson(rates), MONTHS[:120])
    fit = nz.fit(TemporalNMF(1, season=None, trend=None), X[:108], progress=False)
    np.testing.assert_allclose(fit.forecast(6), rates[108:114], rtol=0.1)


def test_a_season_is_found_without_dates_and_none_in_noise():
    assert chosen(SERIES.values)[0] == (12,)
    rng, found = np.random.default_rng(0), []
    for walk in [0, 0.05] * 20:
        X = rng.poisson(50 * np.exp(rng.normal(0, walk, (132, 1)).cumsum(0)), (132, 8))
        found += [chosen(X), chosen(X, MONTHS)]
    assert np.mean([[bool(one) for one in pair] for pair in found], axis=0).max() < 0.06


@pytest.mark.parametrize(
    ("labels", "periods"),
    [
        (pd.date_range("2020", periods=400, freq="h"), [24, 168]),
        (pd.date_range("2020", periods=800), [7, 365.25]),
        (pd.date_range("2020", periods=20), [7]),
        (pd.date_range("2020", periods=100, freq="B"), [5]),
        (pd.date_range("2020", periods=110, freq="W"), [52.1786]),
        (pd.Index(1969 + np.arange(30) / 12), [12]),
        (pd.Index([f"{year} Q{n}" for year in (2001, 2002) for n in "1234"]), [4]),
        (pd.date_range("1990", periods=30, freq="YS"), []),
        (pd.RangeIndex(50), []),
    ],
)
def test_the_labels_name_their_periods(labels, periods):
    assert named_periods(labels) == periods


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TemporalNMF(season=1), "periods of at least 2 steps"),
        (lambda: TemporalNMF(season="yearly"), "season must be"),
        (lambda: TemporalNMF(trend=2), "a damping up to 1"),
        (lambda: nz.backtest(TemporalNMF(), SERIES[:15]), "6 observed steps, and 12 more"),
        (lambda: nz.backtest(nz.models.GammaPoisson(), SERIES), "knows nothing of time"),
        (lambda: nz.compare_chains(TemporalNMF(), SERIES, "rate"), "at least two"),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.thorough
def test_the_chain_that_made_the_data_ranks_first():
    rng = np.random.default_rng(0)
    X = rng.poisson(40 * np.exp(rng.normal(0, 0.15, (60, 1)).cumsum(0)), (60, 4))
    table = nz.compare_chains(TemporalNMF(1), X, ["independent", "rate"])
    assert table.index.tolist() == ["rate", "independent"]
    assert table["difference"].iloc[1] < -2 * table["error"].iloc[1] < 0


@pytest.mark.thorough
def test_the_command_has_it_all(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SERIES[:120].add_prefix("c").to_csv("x.csv")
    words = ["--rank=2", "--season", "12,4", "--trend", "none", "--out", "r"]
    assert main(["fit", "x.csv", *words]) == 0
    assert (nz.load("r/fit.nc").model.season, nz.load("r/fit.nc").model.trend) == ((4, 12), None)
    page = (tmp_path / "r" / "report.html").read_text()
    assert all(part in page for part in ("<h2>Seasons", "<h2>Forecast", "From past origins"))
    capsys.readouterr()
    for line, columns in {
        "forecast --interval=0.8": "upper",
        "backtest --origins=2": "coverage",
    }.items():
        assert main([*line.split(), "r"]) == 0
        assert (pd.read_csv(io.StringIO(capsys.readouterr().out))[columns] > 0.5).all()
