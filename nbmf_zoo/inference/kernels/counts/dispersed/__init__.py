"""Kernels for `NegBinomialNMF`. Importing this package registers them.

A negative binomial count is a Poisson one whose rate is multiplied by a *factor* of its own, which
is Gamma(r, r) for the dispersion r. Given the count x and its mean μ, the factor is Gamma(r + x,
r + μ), and the tokens are shared among the components just as Poisson ones are.
"""

from nbmf_zoo.inference.kernels.counts.dispersed import (
    gibbs as gibbs,
    stochastic as stochastic,
    vb as vb,
)
