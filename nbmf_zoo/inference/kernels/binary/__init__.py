"""Kernels for `BetaDir`, `DirBeta` and `DirDir`. Equation numbers are those of Lumbreras et al."""

from nbmf_zoo.inference.kernels.binary import beta_dir_gibbs as beta_dir_gibbs
from nbmf_zoo.inference.kernels.binary import cvb0 as cvb0
from nbmf_zoo.inference.kernels.binary import dir_dir_gibbs as dir_dir_gibbs
from nbmf_zoo.inference.kernels.binary import ml as ml
from nbmf_zoo.inference.kernels.binary import stochastic as stochastic
from nbmf_zoo.inference.kernels.binary import vb as vb
