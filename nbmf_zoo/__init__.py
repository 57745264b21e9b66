"""Bayesian matrix factorization: NumPyro models, hand-written JAX kernels, ArviZ results.

A model approximates a matrix `X`, whose rows are the samples, by `link(scores @ loadings)`. Take
the data from `read` or `datasets`, choose a model from `models`, and pass both to `fit`. The result
is a `Fit`, which holds the labelled factors, predicts cells and scores new rows. `holdout`,
`select_rank` and `evidence` compare models, and `inference` is for writing your own algorithms.

Examples:
    >>> import nbmf_zoo as nz
    >>> import numpy as np
    >>> X = np.kron(np.eye(2), np.ones((6, 4)))  # Two groups of rows, each with its own columns.
    >>> fit = nz.fit(nz.models.BetaDir(2), X, "vb", progress=False)
    >>> fit.scores.shape, fit.loadings.shape
    ((12, 2), (2, 8))
    >>> np.array_equal(fit.predict().round(), X)
    True
"""

from typing import TYPE_CHECKING, Any

from nbmf_zoo.core import forks as _forks  # noqa: F401  (it listens for forks)
from nbmf_zoo.core.imports import import_quickly as _import_module
from nbmf_zoo.store.old_names import accept_old_module_names as _accept_old_module_names

if TYPE_CHECKING:
    from nbmf_zoo import datasets, distributions, inference, models, plot, testing, topics
    from nbmf_zoo.call import fit
    from nbmf_zoo.data import (
        DataError,
        Matrix,
        Stream,
        as_matrix,
        count_words,
        holdout,
        read,
        stream,
    )
    from nbmf_zoo.estimator import Factorizer
    from nbmf_zoo.fitting.resolve_model import explain
    from nbmf_zoo.inference import methods
    from nbmf_zoo.reporting.page import report
    from nbmf_zoo.results import ConvergenceWarning, Fit, load, match
    from nbmf_zoo.selection import (
        assess,
        backtest,
        bayes_factor,
        compare_chains,
        evidence,
        select_rank,
    )

__version__ = "0.3.0"

_accept_old_module_names()

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Factorizer",
    "Fit",
    "Matrix",
    "Stream",
    "as_matrix",
    "assess",
    "backtest",
    "bayes_factor",
    "compare_chains",
    "count_words",
    "datasets",
    "distributions",
    "evidence",
    "explain",
    "fit",
    "holdout",
    "inference",
    "load",
    "match",
    "methods",
    "models",
    "plot",
    "read",
    "report",
    "select_rank",
    "stream",
    "testing",
    "topics",
]

# The module that defines each public name other than a submodule. Names are imported on first use,
# so that the command's --help does not wait for JAX.
_HOMES = {
    "ConvergenceWarning": "results",
    "DataError": "data",
    "Factorizer": "estimator",
    "Fit": "results",
    "load": "results",
    "match": "results",
    "report": "reporting.page",
    "Matrix": "data",
    "as_matrix": "data",
    "count_words": "data",
    "assess": "selection",
    "backtest": "selection",
    "bayes_factor": "selection",
    "compare_chains": "selection",
    "evidence": "selection",
    "select_rank": "selection",
    "explain": "fitting.resolve_model",
    "fit": "call",
    "holdout": "data",
    "methods": "inference",
    "read": "data",
    "stream": "data",
    "Stream": "data",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
