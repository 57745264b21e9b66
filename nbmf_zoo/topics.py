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
from nbmf_zoo.draws.labels import labelled, named
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.encoded.sparse import Entries
from nbmf_zoo.fitting.fold_in import fold_in
from nbmf_zoo.inference.kernels.counts.allocation import expected_tally
from nbmf_zoo.models import Model
from nbmf_zoo.results import Fit
from nbmf_zoo.results.new_rows import with_own_columns
from nbmf_zoo.results.scoring import require_counts

__all__ = ["coherence", "expected_words", "query_log_likelihood", "top_words"]


def top_words(fit: Fit, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
    """Return the labels of each component's `n` leading columns: a row per component, best first.

    Args:
        fit: The fit.
        n: The number of words for each component.
        relevance: At 1, words rank by their probability in the component. Towards 0 they rank by
            how far that exceeds their overall probability (Sievert and Shirley 2014).

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> nz.topics.top_words(fit, 2).to_numpy().tolist()
        [['goal', 'team'], ['vote', 'law']]
    """
    words = np.asarray(fit.data.columns)[top_columns(fit, n, relevance)]
    return pd.DataFrame(words, fit.state.components).rename_axis(columns="place")


def coherence(fit: Fit, n: int = 10, *, reference: object = None) -> xr.DataArray:
    """Return how much each component's `n` top words occur together, from -1 (never) to 1 (only).

    The score is the mean, over the pairs of those words, of the normalised pointwise mutual
    information of their occurring in the same document.

    Args:
        fit: The fit.
        n: The number of words for each component, at least 2.
        reference: The documents in which to count, over the fit's columns. By default they are the
            fitted ones.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> nz.topics.coherence(fit, 2).round(2).values.tolist()
        [1.0, 1.0]
    """
    if n < 2 or fit.data.shape[1] < 2:
        raise ValueError("Coherence needs at least two words.")
    X = as_matrix(fit.data) if reference is None else with_own_columns(fit.state, reference)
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
    return fit.state.labelled(np.array(scores), ("component",), "coherence")


def expected_words(fit: Fit, X: object = None) -> xr.DataArray:
    """Return how many of each document's tokens each component is expected to account for.

    The result is rows × components. It is the posterior mean of the counts that Buntine and Jakulin
    call c.

    Args:
        fit: A fit of counts.
        X: New documents. By default the fitted ones are taken.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> nz.topics.expected_words(fit).sel(row=0).round().values.tolist()
        [24.0, 0.0]
    """
    require_counts(fit.model)
    data = as_matrix(fit.data) if X is None else with_own_columns(fit.state, X)
    posterior = (fit.state if X is None else fold_in(fit.state, data)).posterior
    counts = posterior.average(_tokens_by_row, Entries.of(data._nonzero()))
    return named(labelled(counts, ("row", "component"), data, "expected_words"), fit.model)


def query_log_likelihood(fit: Fit, query: object, **options: Any) -> xr.DataArray:
    """Return, for each fitted document, the log probability that its next tokens are `query`.

    Sorting by it ranks the documents by their relevance to the query.

    Args:
        fit: A fit of counts.
        query: A text, whose words outside the vocabulary are dropped, or a count for each column.
        **options: For a text, the options of `count_words`.

    Examples:
        >>> import nbmf_zoo as nz
        >>> X = nz.count_words(["goal goal team " * 8] * 3 + ["vote vote law " * 8] * 2)
        >>> fit = nz.fit(nz.models.GammaPoisson(2), X, "vb", progress=False)
        >>> found = nz.topics.query_log_likelihood(fit, "a vote on the law")
        >>> sorted(found.to_series().nlargest(2).index)
        [3, 4]
    """
    require_counts(fit.model)
    if isinstance(query, str):
        query = count_words([query], vocabulary=map(str, fit.data.columns), **options).values
    elif isinstance(query, pd.Series):
        query = query.to_frame().T
    is_vector = np.ndim(query) == 1  # type: ignore[arg-type]
    document = with_own_columns(fit.state, [query] if is_vector else query)
    fit.model.check_values(as_matrix(document))
    cells = document._nonzero()
    if len(document) != 1 or not len(cells.values):
        raise DataError("The query must be one document with at least one word of the vocabulary.")
    at = Grid(columns=cells.columns)  # type: ignore[arg-type]
    logs = fit.state.posterior.average(_log_query, fit.model, at, cells.values, logs=True)
    return labelled(logs, ("row",), fit.data, "log_likelihood")


def top_columns(fit: Fit, n: int, relevance: float = 1.0) -> np.ndarray:
    """Return the positions of the columns that `top_words` names, as components × `n`."""
    if n < 1 or not 0 <= relevance <= 1:
        raise ValueError("n must be at least 1, and relevance between 0 and 1.")
    loadings = np.abs(fit.loadings.to_numpy()) + np.finfo(float).tiny
    overall = np.abs(fit.scores.to_numpy()).mean(axis=0) @ loadings
    return np.argsort(-loadings / overall ** (1 - relevance), kind="stable")[:, :n]


def _tokens_by_row(sites: Sites, entries: Entries) -> Array:
    """Return the expected number of tokens of each row and component, under one draw."""
    factors = sites["scores"], sites["loadings"].T
    return expected_tally("auto", entries, *factors, by_word=False, logs=False)[0].rows


def _log_query(sites: Sites, model: Model, at: Grid, counts: Array) -> Array:
    """Return each row's log probability of tokens with these `counts`, under one draw."""
    rates, totals = model.token_rates(sites, at)
    tiny = jnp.finfo(rates.dtype).tiny
    return (counts * jnp.log(jnp.maximum(rates / jnp.maximum(totals, tiny), tiny))).sum(axis=1)
