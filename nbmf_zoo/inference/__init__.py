"""The kernel contract, the registry, the drivers and the NumPyro adapter."""

from nbmf_zoo.inference import _binary, _counts, _factors, _generic, _semi_nmf, _temporal  # noqa: F401  (they register their kernels)
from nbmf_zoo.inference._conjugate import conjugate
from nbmf_zoo.inference.base.contract import Block, Bridge, Kernel, Optimiser, Sampler
from nbmf_zoo.inference.base.registry import lookup, methods, register, registered
from nbmf_zoo.inference.drivers.numpyro_mcmc import kernel

__all__ = [
    "Block",
    "Bridge",
    "Kernel",
    "Optimiser",
    "Sampler",
    "conjugate",
    "kernel",
    "lookup",
    "methods",
    "register",
    "registered",
]
