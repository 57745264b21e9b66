"""The models, declared in NumPyro. No inference code lives here."""

from nbmf_zoo.distributions import (
    BGAR,
    HierRateChain,
    HierShapeChain,
    Independent,
    RateChain,
    ShapeChain,
)
from nbmf_zoo.models._binary import BetaDir, DirBeta, DirDir
from nbmf_zoo.models._collective import Collective
from nbmf_zoo.models._counts import BernoulliPoisson, ConditionalGammaPoisson, GammaPoisson
from nbmf_zoo.models._factors import GaussianFactor, LogisticFactor, NegBinomialFactor
from nbmf_zoo.models._model import Model, catalogue, latent
from nbmf_zoo.models._multinomial import DirichletMultinomial
from nbmf_zoo.models._semi_nmf import SemiNMF
from nbmf_zoo.models._support import BINARY, COUNTS, POSITIVE, REAL, Support
from nbmf_zoo.models._temporal import TemporalNMF
from nbmf_zoo.models._views import View

__all__ = [
    "BGAR",
    "BINARY",
    "COUNTS",
    "POSITIVE",
    "REAL",
    "BernoulliPoisson",
    "BetaDir",
    "Collective",
    "ConditionalGammaPoisson",
    "DirBeta",
    "DirDir",
    "DirichletMultinomial",
    "GammaPoisson",
    "GaussianFactor",
    "HierRateChain",
    "HierShapeChain",
    "Independent",
    "LogisticFactor",
    "Model",
    "NegBinomialFactor",
    "RateChain",
    "SemiNMF",
    "ShapeChain",
    "Support",
    "TemporalNMF",
    "View",
    "catalogue",
    "latent",
]
