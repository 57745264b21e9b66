"""Pictures of a fit.

Each function returns the Matplotlib figure that it drew on: a new one, unless it is given `figure`.
"""

from nbmf_zoo.plot._activations import activations
from nbmf_zoo.plot._checks import predictive_check
from nbmf_zoo.plot._factors import loadings, scores
from nbmf_zoo.plot._forecasts import forecast, seasons
from nbmf_zoo.plot._heatmap import colours as colours
from nbmf_zoo.plot._reconstruction import reconstruction
from nbmf_zoo.plot._sources import sources
from nbmf_zoo.plot._studies import biplot, effects
from nbmf_zoo.plot._topics import memberships, top_words
from nbmf_zoo.plot._variance import variance_explained

__all__ = [
    "activations",
    "biplot",
    "effects",
    "forecast",
    "loadings",
    "memberships",
    "predictive_check",
    "reconstruction",
    "scores",
    "seasons",
    "sources",
    "top_words",
    "variance_explained",
]
