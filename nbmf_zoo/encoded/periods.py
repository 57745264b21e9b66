"""Deciding which seasons a series has, and whether it has a trend, by what predicts its changes.

The trials are linear regressions on the logarithms of the largest columns, and so take no fit.
"""

import numpy as np
import pandas as pd

from nbmf_zoo.data import Matrix, as_times, column_moments
from nbmf_zoo.encoded.calendar import Calendar

DAMPING = 0.95

_MOST_COLUMNS = 50
_FOLDS = 6
# How many standard errors a gain must reach. A period that was searched for needs the most.
_NAMED, _SEARCHED, _TREND = 2.0, 3.5, 1.5
_DAY, _YEAR = pd.Timedelta(days=1), pd.Timedelta(days=365.25)


def named_periods(labels: pd.Index) -> list[float]:
    """Return the day, the week and the year in steps, as far as the labels span each twice."""
    times = as_times(labels)
    if times is None or len(times) < 4 or times.dtype.kind not in "mMf":
        return []
    step = (times[-1] - times[0]) / (len(times) - 1)
    if times.dtype.kind == "f":
        # R writes the times of a monthly series as 1969.0, 1969.083 and so on.
        found = [1 / step] * bool(times[0] > 1500 and times[-1] < 2500)
    elif step < 27 * _DAY:
        found = [_DAY / step, 7 * _DAY / step, _YEAR / step]
    else:
        found = [12 / round(12 * step / _YEAR)]
    whole = [
        float(round(p)) if p < 30 and abs(p / round(p + 0.1) - 1) < 0.02 else p
        for p in found
        if p > 1.9
    ]
    return [round(p, 4) for p in whole if 2 * p <= len(times) and (p == round(p) or p > 12)]


def seasons(X: Matrix) -> tuple[float, ...]:
    """Return the periods that predict the series better, of the labels' or else of its own."""
    logs, kept = _logs(X), list[float]()
    for period in named_periods(X.rows):
        evidence, rest = _without_season(logs, period)
        if evidence > _NAMED:
            logs, kept = rest, [*kept, period]
    return tuple(kept or (p for p in _peaks(logs) if _without_season(logs, p)[0] > _SEARCHED))


def has_trend(X: Matrix, periods: tuple[float, ...]) -> bool:
    """Return whether the growth so far predicts the next changes, over the last two thirds."""
    logs = _logs(X)
    lag = max(round(min(periods, default=1)), len(logs) // 24)
    for period in periods:
        logs = _without_season(logs, period)[1]
    # Means over blocks of steps have little of the noise that would hide a slow trend.
    blocks = pd.DataFrame(logs[len(logs) % lag :]).groupby(lambda step: step // lag).mean()
    changes = blocks.diff()
    so_far = changes.expanding().mean().shift()
    gains = (changes**2 - (changes - so_far) ** 2) / (changes**2).mean()
    return _in_errors(gains.mean(axis=1).to_numpy()[max(len(gains) // 3, 2) :]) > _TREND


def _logs(X: Matrix) -> np.ndarray:
    """Return the logarithms of the largest columns, up to the last step that is observed."""
    moments = column_moments(X)
    part = X[:, np.argsort(-np.nan_to_num(moments.means), kind="stable")[:_MOST_COLUMNS]]
    values = np.asarray(part, float) / part._cell_facts().get("exposure", 1)
    values = values[: np.flatnonzero(~np.isnan(values).all(axis=1)).max(initial=0) + 1]
    means = pd.DataFrame(values).mean().to_numpy()
    return np.log(values[:, means > 0] / means[means > 0] + 0.05)


def _peaks(logs: np.ndarray) -> list[float]:
    """Return the shortest lag at which the changes repeat nearly as well as at any, if any does."""
    changes = np.nan_to_num(np.diff(logs, axis=0))
    changes /= np.maximum(np.linalg.norm(changes, axis=0), 1e-12)
    lags = np.arange(2, len(changes) // 3 + 1)
    power = (abs(np.fft.rfft(changes, 2 * len(changes) + 2, axis=0)) ** 2).sum(axis=1)
    likeness = np.fft.irfft(power)[lags] if len(lags) else lags
    # A true period repeats at its multiples too, and a chance peak does not.
    repeated = np.array([likeness[lag - 2 :: lag][:4].mean() for lag in lags])
    is_peak = likeness >= np.maximum(np.r_[likeness[1:], 0], np.r_[0, likeness[:-1]])
    good = is_peak & (repeated > 0.7 * (is_peak * repeated).max(initial=0))
    return [float(lag) for lag in lags[good][:1]]


def _without_season(logs: np.ndarray, period: float) -> tuple[float, np.ndarray]:
    """Return the evidence for a season, in standard errors, and the series without that season.

    Each stretch's changes, over a quarter of the period, are predicted from the other stretches'.
    """
    lag, calendar = max(1, int(period / 4)), Calendar((period,))
    waves = calendar.basis(np.arange(len(logs)), len(logs))
    changes, terms = logs[lag:] - logs[:-lag], waves[lag:] - waves[:-lag]
    seen, changes = ~np.isnan(changes), np.nan_to_num(changes)
    # The ridge grows with the harmonic, so that a smooth season costs few degrees of freedom.
    ridge = np.diag(0.1 * lag * calendar.waves[1] ** 2)

    def fitted(rows: np.ndarray) -> np.ndarray:
        own = terms[rows & seen.any(axis=1)]
        return np.linalg.solve(own.T @ own + ridge, terms[rows].T @ changes[rows])

    folds = np.arange(len(changes)) * _FOLDS // max(len(changes), 1)
    predicted = np.concatenate([terms[folds == f] @ fitted(folds != f) for f in range(_FOLDS)])
    gains = seen * (changes**2 - (changes - predicted) ** 2)
    gains = (gains / np.maximum((changes**2).sum(axis=0), 1e-12)).sum(axis=1)
    by_block = np.bincount(np.arange(len(gains)) // lag, gains)
    return _in_errors(by_block), logs - waves @ fitted(folds >= 0)


def _in_errors(gains: np.ndarray) -> float:
    """Return the mean of the gains over its standard error, or 0 if there are too few."""
    gains = gains[np.isfinite(gains)]
    if len(gains) < 4 or not gains.any():
        return 0.0
    return float(gains.mean() * np.sqrt(len(gains)) / max(gains.std(ddof=1), 1e-12))
