"""The result of a fit: aligned components, predictions, diagnostics and ArviZ export."""

from nbmf_zoo.results._collective import CollectiveFit
from nbmf_zoo.results._convergence import ConvergenceWarning
from nbmf_zoo.results._loading import load
from nbmf_zoo.results._result import Fit

__all__ = ["CollectiveFit", "ConvergenceWarning", "Fit", "load"]
