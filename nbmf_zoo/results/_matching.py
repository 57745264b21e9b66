"""`match`: pairing a fit's components with those of another fit, or with a catalogue's."""

import numpy as np
import pandas as pd
import scipy  # It imports `optimize`, which is slow, on first use.

from nbmf_zoo.data import DataError, as_matrix, in_column_order
from nbmf_zoo.draws.similarity import cosines
from nbmf_zoo.results._result import Fit
from nbmf_zoo.results._views import CollectiveFit

_MEASURES = ("cosine", "correlation")


def match(fit: Fit, reference: object, *, measure: str = "cosine") -> pd.DataFrame:
    """Pair each active component of a fit with the most similar one of another fit or a table.

    The pairs are one to one, and have the highest total similarity. Only the loadings are compared,
    so the other fit may be of other rows. For Gaussian factors, whose signs are arbitrary, the
    similarity is the absolute value.

    Args:
        fit: The fit. For a `Collective`, pass one of its views.
        reference: Another `Fit`, of which the active components count, or a table of components ×
            columns whose row labels name the components. Columns are matched by label.
        measure: `"cosine"`, as is usual for mutational signatures, or `"correlation"`, which is
            the stricter where all components share a baseline.

    Returns:
        A table with a row for each active component, and the columns `partner` and `similarity`.
        Both are missing for the components that are left over if `reference` has fewer.

    Raises:
        DataError: If `reference` has other columns than the fit, or has missing values.

    Examples:
        >>> import nbmf_zoo as nz
        >>> import pandas as pd
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> words = {"vote": [2, 0], "law": [1, 0], "goal": [0, 2], "team": [0, 1]}
        >>> catalogue = pd.DataFrame(words, ["politics", "sport"])
        >>> nz.match(fit, catalogue).round(2)  # doctest: +NORMALIZE_WHITESPACE
                    partner  similarity
        component
        0             sport         1.0
        1          politics         1.0
    """
    if measure not in _MEASURES:
        raise ValueError(f"measure must be {' or '.join(map(repr, _MEASURES))}, not {measure!r}.")
    if not isinstance(fit, Fit):
        raise TypeError(f"The first argument must be a Fit, not {type(fit).__name__}.")
    own = _active_loadings(fit)
    reference = as_known(reference)
    table = as_matrix(reference, long=False, transpose=False)
    if table.shape[1] != own.shape[1] and table.shape[0] == own.shape[1]:
        raise DataError("The reference must be components × columns. Pass its transpose.")
    first, second = own.to_numpy(), np.asarray(in_column_order(fit.data.columns, table), float)
    if np.isnan(second).any():
        raise DataError("The reference has missing values. Fill them, or drop those components.")
    if measure == "correlation":
        first, second = (rows - rows.mean(axis=1, keepdims=True) for rows in (first, second))
    alike = cosines(first, second)
    alike = np.abs(alike) if fit.model.symmetry == "rotation" else alike
    ours, theirs = scipy.optimize.linear_sum_assignment(alike, maximize=True)
    # As objects, whole-number labels stay whole beside a missing one.
    pairs = {"partner": table.rows[theirs].astype(object), "similarity": alike[ours, theirs]}
    return pd.DataFrame(pairs, own.index[ours]).reindex(own.index)


def as_known(components: object) -> object:
    """Return a `Fit` as the table of its active components, and anything else as it is."""
    return _active_loadings(components) if isinstance(components, Fit) else components


def _active_loadings(fit: Fit) -> pd.DataFrame:
    if isinstance(fit, CollectiveFit):
        raise ValueError("A Collective has loadings for each view. Pass view(name).")
    components = fit.state.components[fit.state.active]
    return pd.DataFrame(fit.state.means["loadings"][fit.state.active], components, fit.data.columns)
