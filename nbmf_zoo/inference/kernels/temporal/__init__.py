"""Kernels for the temporal NMF of Filstroff et al., whose equation numbers these files use.

A row of the data is a time step. `mm` finds the posterior mode, with an update for each chain in
`modes`, and `gibbs` samples, with a sampler for each chain in `paths`. Both rest on `passes`.
"""

from nbmf_zoo.inference.kernels.temporal import gibbs, mm  # noqa: F401  (they register their kernels)
