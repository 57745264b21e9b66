"""The algorithms that fit the models, and what you need to add one of your own.

An algorithm is a kernel: a subclass of `Sampler` or `Optimiser` that defines `init` and `step`.
`register` makes it a method of a model, and `fit` then supplies the chains, compilation, progress,
stopping and storage. `kernel` and `conjugate` put the zoo's samplers to work inside NumPyro.
"""

from nbmf_zoo.encoded.rows import Rows
from nbmf_zoo.inference.base.contract import Facts, Kernel, Optimiser, Sampler
from nbmf_zoo.inference.base.offers import Block, Blocked, Bridge, Bridged, Searching, Temperable
from nbmf_zoo.inference.base.registry import lookup, methods, register, registered
from nbmf_zoo.inference.base.row_kernel import RowKernel
from nbmf_zoo.inference.drivers.numpyro_mcmc import kernel
from nbmf_zoo.inference.kernels import (  # noqa: F401  (they register their kernels)
    binary,
    counts,
    factors,
    gaussian_nmf,
    generic,
    semi_nmf,
    temporal,
)
from nbmf_zoo.inference.kernels.generic.gibbs_nuts import conjugate

__all__ = [
    "Block",
    "Blocked",
    "Bridge",
    "Bridged",
    "Facts",
    "Kernel",
    "Optimiser",
    "RowKernel",
    "Rows",
    "Sampler",
    "Searching",
    "Temperable",
    "conjugate",
    "kernel",
    "lookup",
    "methods",
    "register",
    "registered",
]
