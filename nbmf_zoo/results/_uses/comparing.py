"""How the components differ between groups of rows."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nbmf_zoo.data import DataError, listed, match, quoted
from nbmf_zoo.results._uses.proportions import as_proportions

if TYPE_CHECKING:
    from nbmf_zoo.results._result import Fit

_REPLICATES = 1000
_REST = "the rest"


def compare(
    self: "Fit",
    groups: object,
    *,
    reference: Hashable = None,
    level: float = 0.9,
    proportions: bool = False,
) -> pd.DataFrame:
    """Return how each active component's mean score differs between groups of rows.

    The table has a line for each component and comparison: `group`, `versus`, `difference`,
    its bounds `lower` and `upper`, and `chance_positive`. The interval allows both for the
    posterior's uncertainty about the scores, and for the rows being a sample of their groups.

    Args:
        groups: Each row's group: a list, or a Series that is matched by label. A row whose
            group is missing is left out.
        reference: The group with which the others are compared. By default that is the first
            of two, and with more each is compared with all the rest.
        level: The probability of the central interval.
        proportions: Whether to compare the `proportions` in place of the scores, as counts
            need if their totals differ for no reason of interest.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> table = fit.compare(["games"] * 3 + ["news"] * 2)
        >>> table["group"].tolist(), table["chance_positive"].round().tolist()
        (['news', 'news'], [0.0, 1.0])
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    return _differences(self, groups, reference, level, proportions)


def _differences(
    fit: "Fit", groups: object, reference: Hashable, level: float, proportions: bool
) -> pd.DataFrame:
    """Return the table of `Fit.compare`.

    Each replicate takes one of the posterior's draws, and weighs the rows by a Bayesian bootstrap.
    """
    codes, names = _numbered(fit, groups)
    contrasts = _contrasts(names, reference)
    members = [np.flatnonzero(codes == group) for group in range(len(names))]
    rng, draws = np.random.default_rng(fit.settings["seed"]), fit._posterior.records.sites["scores"]
    order = [(chain, draw) for chain in fit._best_chains for draw in range(draws.shape[1])]

    def differences(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        scores = as_proportions(fit, scores) if proportions else scores
        sums = np.array([weights[rows] @ scores[rows] for rows in members])
        sizes = np.array([weights[rows].sum() for rows in members])
        means = [[sums[side].sum(axis=0) / sizes[side].sum() for side in two] for two in contrasts]
        return np.array([own - other for own, other in means])[:, fit._active].T.ravel()

    found = np.array(
        [
            differences(
                draws[order[i * len(order) // _REPLICATES]], rng.exponential(size=len(codes))
            )
            for i in range(_REPLICATES)
        ]
    )
    lower, upper = np.quantile(found, [(1 - level) / 2, (1 + level) / 2], axis=0)
    table = {
        "group": [names[own[0]] for own, _ in contrasts] * fit.active_rank,
        "versus": [_REST if other[1:] else names[other[0]] for _, other in contrasts]
        * fit.active_rank,
        "difference": differences(fit._means["scores"], np.ones(len(codes))),
        "lower": lower,
        "upper": upper,
        "chance_positive": (found > 0).mean(axis=0),
    }
    return pd.DataFrame(table, fit._component_index[fit._active].repeat(len(contrasts)))


def _numbered(fit: "Fit", groups: object) -> tuple[np.ndarray, list[Hashable]]:
    """Return each row's group as a number, or -1 if it has none, and the groups' names."""
    if isinstance(groups, pd.DataFrame) and groups.shape[1] == 1:
        groups = groups.iloc[:, 0]
    if isinstance(groups, str) or not (isinstance(groups, dict) or np.ndim(groups) == 1):  # type: ignore[arg-type]
        raise DataError("groups must give each row's group: a list, or a Series by row label.")
    series = pd.Series(groups.to_pandas() if hasattr(groups, "to_pandas") else groups)
    series = series.iloc[match(series.index, fit.data, "row", subset=True, owner="list of groups")]
    found = series.astype("category").cat.remove_unused_categories().cat
    if not 1 < len(found.categories) <= len(series) // 2:
        raise DataError(
            f"The {len(series):,} rows fall into {len(found.categories):,} groups. A comparison "
            "needs at least two, with several rows in each."
        )
    return found.codes.to_numpy(), found.categories.tolist()


def _contrasts(names: list[Hashable], reference: Hashable) -> list[tuple[list[int], list[int]]]:
    """Return the numbers of the groups on each side of each comparison."""
    every = range(len(names))
    if reference is None and len(names) > 2:
        return [([group], [other for other in every if other != group]) for group in every]
    if reference is not None and reference not in names:
        raise DataError(f"There is no group {quoted(reference)}. There are: {listed(names)}.")
    base = 0 if reference is None else names.index(reference)
    return [([group], [base]) for group in every if group != base]
