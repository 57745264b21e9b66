"""Pictures of a fit. Each function returns a Matplotlib figure."""

from nbmf_zoo.plot._factors import loadings, scores
from nbmf_zoo.plot._reconstruction import reconstruction

__all__ = ["loadings", "reconstruction", "scores"]
