"""Distributions, Gamma Markov chains and fast samplers.

Each sampler takes a JAX key, and works under `jit` and `vmap`. A Gamma distribution is always
written with its shape and its rate.
"""

# Names that are not in `__all__` are re-exported for the package's other folders, and not public.
from nbmf_zoo.distributions import _numpyro  # noqa: F401  (it acts on import)
from nbmf_zoo.distributions._bessel import (
    log_bessel_normaliser as log_bessel_normaliser,
    sample_bessel as sample_bessel,
)
from nbmf_zoo.distributions._beta_prime import (
    BetaPrime,
    log_beta as log_beta,
    of_log_odds as of_log_odds,
)
from nbmf_zoo.distributions._categorical import category_type as category_type, pick as pick
from nbmf_zoo.distributions._censored import (
    CensoredNormal as CensoredNormal,
    standard_below as standard_below,
    uncensored as uncensored,
)
from nbmf_zoo.distributions._gamma import (
    inside_unit_interval as inside_unit_interval,
    normalised as normalised,
    positive_exp as positive_exp,
    sample_beta,
    sample_dirichlet,
    sample_gamma,
    sample_log_beta,
    sample_log_dirichlet,
    sample_log_gamma,
    sample_log_gammas as sample_log_gammas,
)
from nbmf_zoo.distributions._grouped import (
    GroupedDirichlet as GroupedDirichlet,
    GroupedMultinomial as GroupedMultinomial,
    Groups as Groups,
)
from nbmf_zoo.distributions._known_rows import BelowKnownRows as BelowKnownRows
from nbmf_zoo.distributions._noisy_logits import (
    NegativeBinomial as NegativeBinomial,
    NoisyLogit as NoisyLogit,
    noisy_bernoulli as noisy_bernoulli,
)
from nbmf_zoo.distributions._poisson import Poisson as Poisson, sample_poisson as sample_poisson
from nbmf_zoo.distributions._polya_gamma import PolyaGamma
from nbmf_zoo.distributions._polya_gamma_draws import (
    mean_of_unit as mean_of_unit,
    sample_polya_gamma,
)
from nbmf_zoo.distributions._special import (
    digamma_difference as digamma_difference,
    log_gamma_ratio as log_gamma_ratio,
)
from nbmf_zoo.distributions._spike_gamma import SpikeGamma as SpikeGamma
from nbmf_zoo.distributions._tables import expected_tables, sample_tables
from nbmf_zoo.distributions._transposed import Transposed as Transposed
from nbmf_zoo.distributions._truncated_normal import (
    positive_normal_from_uniform as positive_normal_from_uniform,
    positive_normal_log_density as positive_normal_log_density,
    sample_positive_normal,
)
from nbmf_zoo.distributions.chains.bgar import BGAR
from nbmf_zoo.distributions.chains.gamma import (
    HierRateChain,
    HierShapeChain,
    Independent,
    RateChain,
    ShapeChain,
)

__all__ = [
    "BGAR",
    "BetaPrime",
    "HierRateChain",
    "HierShapeChain",
    "Independent",
    "PolyaGamma",
    "RateChain",
    "ShapeChain",
    "expected_tables",
    "sample_beta",
    "sample_dirichlet",
    "sample_gamma",
    "sample_log_beta",
    "sample_log_dirichlet",
    "sample_log_gamma",
    "sample_polya_gamma",
    "sample_positive_normal",
    "sample_tables",
]
