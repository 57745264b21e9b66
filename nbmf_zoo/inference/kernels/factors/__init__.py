"""Kernels for the Gaussian, logistic, negative binomial and collective factor models."""

from nbmf_zoo.inference.kernels.factors import gibbs, ml, stochastic, vb  # noqa: F401  (they register their kernels)
