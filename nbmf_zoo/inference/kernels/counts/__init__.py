"""Kernels for the models of Buntine and Jakulin, whose equation numbers these files use."""

from nbmf_zoo.inference.kernels.counts import (
    collapsed_gibbs as collapsed_gibbs,
    gibbs as gibbs,
    ml as ml,
    posterior_mode as posterior_mode,
    stochastic as stochastic,
    vb as vb,
)
