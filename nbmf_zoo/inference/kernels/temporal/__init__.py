"""Kernels for temporal NMF."""

from nbmf_zoo.inference.kernels.temporal import gibbs, mm  # noqa: F401  (they register their kernels)
