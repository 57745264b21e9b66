"""Fast exact samplers. Each takes a JAX key and works under `jit` and `vmap`."""

from nbmf_zoo.distributions._gamma import (
    sample_beta,
    sample_dirichlet,
    sample_gamma,
    sample_log_beta,
    sample_log_dirichlet,
    sample_log_gamma,
)
from nbmf_zoo.distributions._truncated_normal import sample_positive_normal

__all__ = [
    "sample_beta",
    "sample_dirichlet",
    "sample_gamma",
    "sample_log_beta",
    "sample_log_dirichlet",
    "sample_log_gamma",
    "sample_positive_normal",
]
