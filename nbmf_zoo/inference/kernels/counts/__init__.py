"""Kernels for the count models of Buntine and Jakulin, whose equation numbers these files use.

A count is a number of tokens, each of which belongs to one component. Every method alternates
between sharing the tokens among the components (`allocation`) and updating the factors from the
resulting tally. Importing this package registers the kernels.
"""

# `methods` lists the kernels in the order of their registration.
from nbmf_zoo.inference.kernels.counts import gibbs as gibbs

# isort: split
from nbmf_zoo.inference.kernels.counts import (
    collapsed_gibbs as collapsed_gibbs,
    dispersed as dispersed,
    ml as ml,
    piloted_mode as piloted_mode,
    posterior_mode as posterior_mode,
    stochastic as stochastic,
    vb as vb,
)
