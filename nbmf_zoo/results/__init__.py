"""What users ask of a fit: `Fit`, and the functions of its state that answer for it."""

from nbmf_zoo.draws.convergence import ConvergenceWarning
from nbmf_zoo.results._loading import load
from nbmf_zoo.results._matching import as_known as as_known, match
from nbmf_zoo.results._result import Fit
from nbmf_zoo.results._views import CollectiveFit, as_fit as as_fit

__all__ = ["CollectiveFit", "ConvergenceWarning", "Fit", "load", "match"]
