"""Kernels for `BetaDir`, `DirBeta` and `DirDir`. Equation numbers are those of Lumbreras et al."""

from nbmf_zoo.inference.kernels.binary import (
    beta_dir_gibbs as beta_dir_gibbs,
    cvb0 as cvb0,
    dir_dir_gibbs as dir_dir_gibbs,
    ml as ml,
    stochastic as stochastic,
    vb as vb,
)
