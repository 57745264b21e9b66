"""Kernels for the models of Buntine and Jakulin, whose equation numbers these files use."""

from nbmf_zoo.inference.kernels.counts import collapsed_gibbs as collapsed_gibbs
from nbmf_zoo.inference.kernels.counts import gibbs as gibbs
from nbmf_zoo.inference.kernels.counts import ml as ml
from nbmf_zoo.inference.kernels.counts import posterior_mode as posterior_mode
from nbmf_zoo.inference.kernels.counts import stochastic as stochastic
from nbmf_zoo.inference.kernels.counts import vb as vb
