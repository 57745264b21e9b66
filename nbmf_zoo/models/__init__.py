"""The models, declared in NumPyro. No inference code lives here."""

from nbmf_zoo.core.fields import number
from nbmf_zoo.core.sites import Sites
from nbmf_zoo.distributions import (
    BGAR,
    HierRateChain,
    HierShapeChain,
    Independent,
    RateChain,
    ShapeChain,
)
from nbmf_zoo.encoded.covariates import (
    TREND_SPREAD as TREND_SPREAD,
    Prevalence as Prevalence,
    Terms as Terms,
)
from nbmf_zoo.encoded.encoding import Encoding
from nbmf_zoo.encoded.places import Place
from nbmf_zoo.models._anchors import AnchoredModel as AnchoredModel, Anchors as Anchors
from nbmf_zoo.models._binary import BetaDir, DirBeta, DirDir
from nbmf_zoo.models._count_likelihood import (
    depth_vote as depth_vote,
    effect_hyperprior as effect_hyperprior,
)
from nbmf_zoo.models._counts import (
    LONG_ROWS as LONG_ROWS,
    BernoulliPoisson,
    ComponentModel as ComponentModel,
    ConditionalGammaPoisson,
    FractionalGammaPoisson as FractionalGammaPoisson,
    GammaPoisson,
    tokens_are_few as tokens_are_few,
)

# The catalogue lists the models in the order of these imports.
# isort: split
from nbmf_zoo.encoded.units import Units as Units
from nbmf_zoo.models._collective import Collective
from nbmf_zoo.models._dispersed import NegBinomialNMF
from nbmf_zoo.models._factor_model import (
    AXES as AXES,
    BIASES as BIASES,
    FactorModel as FactorModel,
    Link as Link,
)
from nbmf_zoo.models._factors import GaussianFactor, LogisticFactor, NegBinomialFactor
from nbmf_zoo.models._gaussian_nmf import GaussianNMF
from nbmf_zoo.models._hyperparameters import Hyperparameters
from nbmf_zoo.models._latent import latent
from nbmf_zoo.models._model import (
    Frames as Frames,
    Model,
    catalogue,
    require_model as require_model,
)
from nbmf_zoo.models._multinomial import DirichletMultinomial
from nbmf_zoo.models._semi_nmf import SemiNMF
from nbmf_zoo.models._support import BINARY, COUNTS, POSITIVE, REAL, Support
from nbmf_zoo.models._temporal import CHAINS as CHAINS, TemporalNMF
from nbmf_zoo.models._traits import Traits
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
    "Encoding",
    "GammaPoisson",
    "GaussianFactor",
    "GaussianNMF",
    "HierRateChain",
    "HierShapeChain",
    "Hyperparameters",
    "Independent",
    "LogisticFactor",
    "Model",
    "NegBinomialFactor",
    "NegBinomialNMF",
    "Place",
    "RateChain",
    "SemiNMF",
    "ShapeChain",
    "Sites",
    "Support",
    "TemporalNMF",
    "Traits",
    "View",
    "catalogue",
    "latent",
    "number",
]
