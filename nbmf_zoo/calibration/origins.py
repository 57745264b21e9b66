"""Forecasts, and intervals for hidden steps, that are calibrated on a series' own past.

Real columns drift away from the components, and vary more than the likelihood allows. So the fit
supplies the season, the trend and the loadings, and several guesses supply each column's present
level. They are weighted by their errors from past origins, which also set the intervals.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
import pandas as pd
import scipy  # It imports `special` on first use.

from nbmf_zoo.data import Matrix
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.encoded.periods import DAMPING, named_periods

FEWEST_STEPS = 6

# The weight that a step, or a cycle, keeps when it is one older.
_LAST = 0.001
_OF_STEPS = _LAST, 0.4, 0.6, 0.8, 0.9, 0.96, 0.99
_OF_COMPONENTS = _LAST, 0.5, 0.8
_OF_CYCLES = _LAST, 0.5, 0.8
# A guess that drifts has one such weight for its level, and one for its slope.
_OF_SLOPES = (_LAST, 0.8), (_LAST, 0.95), (0.5, 0.9)
_ORIGINS, _FARTHEST, _HISTORY = 60, 60, 400
# How fast a guess loses weight with its error, and the log odds for the last value beforehand.
_SHARPNESS, _HEAD_START = 1.2, 2.5
_PROJECTIONS = 20
_TINY = 1e-30

# Given some origins and a horizon, a guess returns the value of each column at that horizon.
Guess = Callable[[np.ndarray, int], np.ndarray]


def seen_steps(X: Matrix) -> np.ndarray:
    """Return the positions of the steps that have an observed cell."""
    if X.absent == "missing":
        return np.unique(X._observed().rows)
    return np.flatnonzero(np.bincount(X._stored(np.isnan).rows, minlength=len(X)) < X.shape[1])


def can_calibrate(state: FitState) -> bool:
    """Return whether the fit holds enough of a past to be calibrated on."""
    return state.has_cells and len(seen_steps(state.data)) >= FEWEST_STEPS


def ahead(state: FitState, steps: np.ndarray, tails: list[float]) -> np.ndarray:
    """Return the forecast and its two bounds, for `steps` after the last that is seen."""
    model, means, last = state.model, state.means, int(seen_steps(state.data)[-1])
    calendar, length = model.calendar, len(state.data)
    periods = {round(period) for period in (*calendar.periods, *named_periods(state.data.rows))}
    first = max(0, last + 1 - max(_HISTORY, 4 * max(periods, default=0)))
    values, size = np.asarray(state.data[first : last + 1], float), last + 1 - first
    times = np.arange(first, steps.max() + 1)
    factors = np.exp(calendar.basis(times, length, last) @ calendar.coefficients(means))
    # A column follows the season and the trend of its usual mix of components.
    mix = (means["scores"][first : last + 1] / factors[:size])[-100:].mean(axis=0)
    parts = mix[:, None] * means["loadings"].astype(float) + _TINY
    exposure = _exposure(state, times)
    shapes = factors @ parts / parts.sum(axis=0) * exposure
    cycles = [period for period in sorted(periods) if 2 * period <= size]
    naive = (
        _repeating(_levels(values, exposure, parts, _LAST, n), exposure, n) for n in (1, *cycles)
    )
    guesses = [*naive, *_guesses(values, shapes, parts, cycles)]
    # The season and the trend were fitted to the same steps, and so flatter the past errors.
    flattery = np.sqrt(1 + 2 * len(calendar.deviations) / (last + 1))
    earliest, found = max([2, *cycles]) - 1, []

    @lru_cache(maxsize=1)
    def learned(horizon: int) -> tuple[np.ndarray, np.ndarray]:
        origins = np.arange(max(earliest, size - horizon - _ORIGINS), size - horizon)
        past = np.array([guess(origins, horizon) for guess in guesses])
        weights = _weights(abs((truth := values[origins + horizon]) - past), horizon)
        return weights, _errors(truth, (weights[:, None] * past).sum(axis=0))

    for horizon in steps - last:
        weights, errors = learned(known := min(horizon, _FARTHEST, max(1, (size - earliest) // 3)))
        mean = (weights * [guess(np.array([size - 1]), horizon)[0] for guess in guesses]).sum(0)
        # So do the weights, the more so the fewer whole horizons they rest on.
        errors = errors * flattery * np.sqrt(horizon / known) * (1 + known / len(errors))
        found.append([mean, *_bounds(state, mean, errors, tails, len(errors) / np.sqrt(known))])
    return np.swapaxes(found, 0, 1)


def of_hidden(state: FitState, steps: np.ndarray, tails: list[float]) -> np.ndarray:
    """Return bounds for the values of hidden `steps`, around the fit's prediction.

    They follow the errors at steps that are seen, when those are filled in across the same gap.
    """
    if not can_calibrate(state):
        raise ValueError(f"To be calibrated, the fit must hold {FEWEST_STEPS} observed steps.")
    seen, means, calendar = seen_steps(state.data), state.means, state.model.calendar
    if np.isin(steps, seen).any():
        raise ValueError("Only hidden steps have calibrated intervals. Name some as the rows.")
    times, found = np.arange(len(state.data)), []
    factors = np.exp(calendar.basis(times, len(times)) @ calendar.coefficients(means))
    levels = means["scores"] / factors
    for step, mean in zip(steps, state.predict_at(steps, None), strict=True):
        place = np.searchsorted(seen, step)
        gaps = seen[max(place - 1, 0) : place + 1] - step
        sides = np.sign(gaps) * np.minimum(abs(gaps), len(seen) // 3)
        usable = seen[((at := seen[:, None] + sides) >= 0).all(1) & (at <= seen[-1]).all(1)]
        near = np.sort(usable[np.argsort(abs(usable - step), kind="stable")[:_ORIGINS]])
        filled = np.average(levels[near[:, None] + sides], axis=1, weights=1 / abs(sides))
        past = (filled * factors[near]) @ means["loadings"] * _exposure(state, near)
        errors = _errors(np.asarray(state.data[near], float), past)
        errors *= np.sqrt(abs(gaps).min() / abs(sides).min())
        found.append(_bounds(state, mean, errors, tails, len(near) / np.sqrt(abs(sides).min())))
    return np.swapaxes(found, 0, 1)


def _exposure(state: FitState, steps: np.ndarray) -> np.ndarray:
    """Return the exposure of some steps. Those after the data have that of its last."""
    exposure = np.asarray(state.posterior.constants.get("exposure", [[1.0]]), float)
    return exposure[np.minimum(steps, len(exposure) - 1)]


def _levels(
    values: np.ndarray, shapes: np.ndarray, parts: np.ndarray, kept: float, lag: int = 1
) -> np.ndarray:
    """Return each column's running mean over its shape. Weights fall by `kept` at each `lag`."""
    sums = np.stack([np.nan_to_num(values), ~np.isnan(values) * shapes[: len(values)]], axis=1)
    for step in range(lag, len(sums)):
        sums[step] += kept * sums[step - lag]
    # Until a column is seen, it has the level that the fit gives it.
    return (sums[:, 0] + _TINY * parts.sum(axis=0)) / (sums[:, 1] + _TINY)


def _repeating(levels: np.ndarray, shapes: np.ndarray, lag: int = 1) -> Guess:
    """Return the guess that a level is what it was a whole number of lags before."""
    return lambda origins, horizon: levels[origins - -horizon % lag] * shapes[origins + horizon]


def _guesses(
    values: np.ndarray, shapes: np.ndarray, parts: np.ndarray, cycles: list[int]
) -> Iterator[Guess]:
    """Yield the guesses: a column's level, that with a drift, its components', and its phase's."""
    level = partial(_levels, values, shapes, parts)

    def drifting(
        near: np.ndarray, slopes: np.ndarray, origins: np.ndarray, horizon: int
    ) -> np.ndarray:
        reach = np.sum(DAMPING ** np.arange(1, horizon + 1))
        return np.maximum(near[origins] + reach * slopes[origins], 0) * shapes[origins + horizon]

    for kept in _OF_STEPS:
        yield _repeating(level(kept), shapes)
    for memory, kept in _OF_SLOPES:
        near = level(memory)
        slopes = pd.DataFrame(near).diff().fillna(0).ewm(alpha=1 - kept).mean().to_numpy()
        yield partial(drifting, near + slopes * memory / (1 - memory), slopes)
    for kept in _OF_COMPONENTS:
        recent = (levels := level(kept))[-_ORIGINS - _FARTHEST :]
        scores = np.ones((len(recent), len(parts)))
        for _ in range(_PROJECTIONS):
            scores *= (recent / (scores @ parts + _TINY)) @ parts.T / parts.sum(axis=1)
        recent[:] = scores @ parts
        yield _repeating(levels, shapes)
    for lag in cycles:
        for kept in _OF_CYCLES:
            yield _repeating(level(kept, lag), shapes, lag)


def _errors(values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return the errors on the scale of square roots, where counts vary alike at any size."""
    return abs(np.sqrt(values) - np.sqrt(predicted))


def _weights(errors: np.ndarray, horizon: int) -> np.ndarray:
    """Return each guess's weight in each column, from errors by guess, origin and column.

    A column's own errors count as far as the two halves of the origins agree on how it differs from
    the others. The first guess, the last value, has a head start.
    """
    least = 1e-9 * np.nanmax(errors, initial=_TINY)
    whole, *halves = (np.nansum(e, 1) + least for e in (errors, *np.array_split(errors, 2, 1)))
    own, early, late = (np.log(e / e.sum(axis=1, keepdims=True)) for e in (whole, *halves))
    early, late = ((e - e.mean(axis=0)) * np.sqrt(whole.mean(axis=0)) for e in (early, late))
    agreement = max((early * late).sum(), 0) / (
        np.linalg.norm(early) * np.linalg.norm(late) + _TINY
    )
    logs = np.log(whole.sum(axis=1, keepdims=True)) + (2 * agreement / (1 + agreement)) ** 2 * own
    # The errors of neighbouring origins overlap, the more so the farther they look.
    merits = -_SHARPNESS * errors.shape[1] / horizon**0.75 * logs
    merits[0] += _HEAD_START
    return scipy.special.softmax(merits, axis=0)


def _bounds(
    state: FitState, mean: np.ndarray, errors: np.ndarray, tails: list[float], freedom: float
) -> np.ndarray:
    """Return the bounds around `mean`, from past errors that are origins × columns.

    Each column has its own size of error, and all share the shape of its distribution.
    """
    counts, sums = np.isfinite(errors).sum(axis=0), np.nansum(errors, axis=0)
    roots = np.sqrt(mean)
    # A column with few errors leans on the others', in proportion to its size.
    leaning = sums.sum() / max(counts @ roots, _TINY) * roots
    sizes = (sums + leaning) / (counts + 1) + _TINY
    ratios = (errors / sizes)[np.isfinite(errors) & (sums > 0)]
    widening = scipy.special.stdtrit(max(freedom, 2), tails[1]) / scipy.special.ndtri(tails[1])
    reach = np.quantile(ratios if len(ratios) else 0, tails[1] - tails[0]) * widening * sizes
    bounds = np.maximum([roots - reach, roots + reach], 0) ** 2
    if state.model.likelihood != "poisson":
        return bounds
    return np.array([np.minimum(bounds[0].round(), mean), np.maximum(bounds[1].round(), mean)])
