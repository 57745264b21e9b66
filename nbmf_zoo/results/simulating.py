"""The predictive check: summaries of the data, beside those of matrices simulated from the fit."""

import numpy as np

from nbmf_zoo.core.keys import root_key
from nbmf_zoo.draws.state import FitState, once_per_state
from nbmf_zoo.encoded.places import Grid

LEVELS = np.linspace(0, 1, 101)

_SIMULATIONS = 100
_MOST_CELLS, _FEWEST_ROWS, _MOST_COLUMNS = 200_000, 40, 200
# A summary is missed if its line lies outside the band by this share of its range, on average.
# With enough data every model leaves the band somewhere, so only a gap that shows is counted.
_WIDEST_GAP = 0.1

# For each summary, by name: the data's value, and the band's two bounds, at each of the `LEVELS`.
Bands = dict[str, np.ndarray]


def checked_rows(shape: tuple[int, int]) -> np.ndarray:
    """Return the positions of the rows to simulate: all, or an even sample of a large matrix."""
    count = min(shape[0], max(_MOST_CELLS // shape[1], _FEWEST_ROWS))
    return np.linspace(0, shape[0] - 1, count).astype(int)


@once_per_state
def simulated_bands(state: FitState) -> Bands:
    """Return each summary of the data, with the band that holds 90% of the fit's simulations."""
    rows, kind = checked_rows(state.data.shape), state.model.support.name
    values = np.asarray(state.data[rows], float)
    at = Grid() if len(rows) == len(state.data) else Grid(rows)  # type: ignore[arg-type]
    key, seen = root_key(state.settings["seed"], stream=4), ~np.isnan(values)
    limits = _limits(values, state.data[rows].censored)
    simulated = [
        _summaries(np.maximum(np.asarray(one, float), limits), seen, kind)
        for one in state.posterior.simulations(state.model, at, key, _SIMULATIONS)
    ]
    return {
        name: np.vstack([line, np.quantile([one[name] for one in simulated], [0.05, 0.95], axis=0)])
        for name, line in _summaries(values, seen, kind).items()
    }


def _limits(values: np.ndarray, censored: np.ndarray | None) -> np.ndarray | float:
    """Return the detection limit of each cell. One above it is taken to have its column's least."""
    if censored is None:
        return -np.inf
    least = np.fmin.reduce(np.where(censored, values, np.nan))
    return np.where(censored, values, np.where(np.isnan(least), -np.inf, least))


def missed(bands: Bands) -> list[str]:
    """Return the names of the summaries that lie well outside their band, the extremes aside."""
    found = []
    for name, curves in bands.items():
        line, lower, upper = curves = curves[:, 5:-5]
        gap = np.abs(line - np.clip(line, lower, upper)).mean()
        if gap > _WIDEST_GAP * np.ptp(curves) + 1e-6 * np.abs(curves).max():
            found.append(name)
    return found


def _summaries(values: np.ndarray, seen: np.ndarray, kind: str) -> dict[str, np.ndarray]:
    """Return the percentiles of each summary of the cells that are `seen`, by the summary's name.

    `kind` is the name of the model's support. The correlations use at most 200 columns.
    """

    def mean(cells: np.ndarray, axis: int = 0) -> np.ndarray:
        return np.sum(cells, axis, where=seen) / seen.sum(axis)

    with np.errstate(divide="ignore", invalid="ignore"):
        means = mean(values)
        variances = mean((values - means) ** 2)
        some = slice(None, None, -(-values.shape[1] // _MOST_COLUMNS))
        standard = (values[:, some] - means[some]) / np.sqrt(variances[some])
        standard = np.where(seen[:, some] & np.isfinite(standard), standard, 0)
        counted = seen[:, some].astype(float)
        correlations = standard.T @ standard / (counted.T @ counted)
        found = {
            "row means": mean(values, axis=1),
            "column means": means,
            "column correlations": correlations[np.triu_indices(len(correlations), 1)],
        }
        if kind == "count":
            found["columns' share of zeros"] = mean(values == 0)
            found["columns' variance / mean"] = variances / means
        elif kind != "binary":
            found["cells"] = values[seen]
    known = {name: part[np.isfinite(part)] for name, part in found.items()}
    return {name: np.quantile(part if part.size else [0], LEVELS) for name, part in known.items()}
