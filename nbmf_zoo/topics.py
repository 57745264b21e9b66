"""Reading a fit of counts as topics: rows are documents, and columns are words."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array
from scipy import sparse

from nbmf_zoo.core.sites import Sites
from nbmf_zoo.data import DataError, as_matrix, count_words
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.encoded.sparse import Entries
from nbmf_zoo.inference.kernels.counts.allocation import expected_tally
from nbmf_zoo.models import Model
from nbmf_zoo.results import Fit, labelled, require_counts

__all__ = ["coherence", "expected_words", "query_log_likelihood", "top_words"]


def top_words(fit: Fit, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
    """The `n` leading columns of each component: a row per component, best first.

    Args:
        fit: The fit.
        n: How many.
        relevance: At 1, words rank by their probability in the component. Towards 0 they rank by
            how far that exceeds their overall probability (Sievert and Shirley 2014).
    """
    words = np.asarray(fit.data.columns)[top_columns(fit, n, relevance)]
    return pd.DataFrame(words).rename_axis(index="component", columns="place")


def coherence(fit: Fit, n: int = 10, *, reference: Any = None) -> xr.DataArray:
    """How much each component's `n` top words occur together, from -1 (never) to 1 (only).

    It is the mean, over their pairs, of the normalised pointwise mutual information of occurring in
    one document of `reference`, which by default is the fitted data.
    """
    if n < 2 or fit.data.shape[1] < 2:
        raise ValueError("Coherence needs at least two words.")
    X = as_matrix(fit.data) if reference is None else fit._with_own_columns(reference)
    cells = X._nonzero()
    present = sparse.csc_array((np.ones(len(cells.rows)), (cells.rows, cells.columns)), X.shape)
    scores = []
    for words in top_columns(fit, n):
        together = (present[:, words].T @ present[:, words]).toarray() / len(X)
        first, second = np.triu_indices(len(words), 1)
        both, apart = together[first, second], together[first, first] * together[second, second]
        with np.errstate(divide="ignore", invalid="ignore"):
            information = np.log(both / apart) / -np.log(both)
        scores.append(np.select([both == 0, both == 1], [-1, 1], information).mean())
    return labelled(np.array(scores), ("component",), fit.data, "coherence")


def expected_words(fit: Fit, X: Any = None) -> xr.DataArray:
    """How many of each document's tokens each component accounts for: the paper's c, on average.

    Args:
        fit: The fit.
        X: New documents; by default the fitted ones.
    """
    require_counts(fit.model)
    data = as_matrix(fit.data) if X is None else fit._with_own_columns(X)
    posterior = fit._posterior if X is None else fit._folded_in(data)
    counts = posterior.average(_tokens_by_row, Entries.of(data._nonzero()))
    return labelled(counts, ("row", "component"), data, "expected_words")


def query_log_likelihood(fit: Fit, query: Any, **options: Any) -> xr.DataArray:
    """For each fitted document, the log probability that its next tokens are those of `query`.

    Args:
        fit: The fit.
        query: A text, whose words outside the vocabulary are dropped, or counts of the columns.
        **options: For a text, those of `count_words`.
    """
    require_counts(fit.model)
    if isinstance(query, str):
        query = count_words([query], vocabulary=map(str, fit.data.columns), **options).values
    elif isinstance(query, pd.Series):
        query = query.to_frame().T
    query = fit._with_own_columns([query] if np.ndim(query) == 1 else query)
    fit.model.check_values(as_matrix(query))
    cells = query._nonzero()
    if len(query) != 1 or not len(cells.values):
        raise DataError("The query must be one document with at least one word of the vocabulary.")
    at: Any = Grid(columns=cells.columns)
    logs = fit._posterior.average(_log_query, fit.model, at, cells.values, logs=True)
    return labelled(logs, ("row",), fit.data, "log_likelihood")


def top_columns(fit: Fit, n: int, relevance: float = 1.0) -> np.ndarray:
    if n < 1 or not 0 <= relevance <= 1:
        raise ValueError("n must be at least 1, and relevance between 0 and 1.")
    loadings = np.abs(fit.loadings.to_numpy()) + np.finfo(float).tiny
    overall = np.abs(fit.scores.to_numpy()).mean(axis=0) @ loadings
    return np.argsort(-loadings / overall ** (1 - relevance), kind="stable")[:, :n]


def _tokens_by_row(sites: Sites, entries: Entries) -> Array:
    factors = sites["scores"], sites["loadings"].T
    return expected_tally("auto", entries, *factors, by_word=False, logs=False)[0].rows


def _log_query(sites: Sites, model: Model, at: Grid, counts: Array) -> Array:
    rates, totals = model.token_rates(sites, at)
    tiny = jnp.finfo(rates.dtype).tiny
    return (counts * jnp.log(jnp.maximum(rates / jnp.maximum(totals, tiny), tiny))).sum(axis=1)
