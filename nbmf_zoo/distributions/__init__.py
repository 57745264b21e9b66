"""Distributions and fast samplers. Each takes a JAX key and works under `jit` and `vmap`."""

from nbmf_zoo.distributions import _numpyro  # noqa: F401  (it acts on import)
from nbmf_zoo.distributions._beta_prime import BetaPrime
from nbmf_zoo.distributions._gamma import (
    sample_beta,
    sample_dirichlet,
    sample_gamma,
    sample_log_beta,
    sample_log_dirichlet,
    sample_log_gamma,
)
from nbmf_zoo.distributions._polya_gamma import PolyaGamma
from nbmf_zoo.distributions._polya_gamma_draws import sample_polya_gamma
from nbmf_zoo.distributions._tables import expected_tables, sample_tables
from nbmf_zoo.distributions._truncated_normal import sample_positive_normal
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
