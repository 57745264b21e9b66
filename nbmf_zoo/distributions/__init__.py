"""Fast exact samplers. Each takes a JAX key and works under `jit` and `vmap`."""

from nbmf_zoo.distributions._gamma import (
    sample_beta,
    sample_dirichlet,
    sample_gamma,
    sample_log_beta,
    sample_log_dirichlet,
    sample_log_gamma,
)

__all__ = [
    "sample_beta",
    "sample_dirichlet",
    "sample_gamma",
    "sample_log_beta",
    "sample_log_dirichlet",
    "sample_log_gamma",
]
