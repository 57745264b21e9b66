"""Kernels for the models of Buntine and Jakulin, whose equation numbers these files use."""

from nbmf_zoo.inference._counts import collapsed_gibbs as collapsed_gibbs
from nbmf_zoo.inference._counts import gibbs as gibbs
from nbmf_zoo.inference._counts import ml as ml
from nbmf_zoo.inference._counts import mm as mm
from nbmf_zoo.inference._counts import stochastic as stochastic
from nbmf_zoo.inference._counts import vb as vb
