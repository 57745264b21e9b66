"""Kernels for `BetaDir`, `DirBeta` and `DirDir`. Equation numbers are those of Lumbreras et al.

Importing this package registers the methods: `collapsed_gibbs` (in `beta_dir_gibbs` and
`dir_dir_gibbs`), `gibbs` (in `direct`), `cvb0`, `vb`, `ml` and `stochastic_vb`. Begin with
`aspects`, which defines the counts that they work on. `inference/binary-nmf/README.md` has the
update equations.
"""

from nbmf_zoo.inference.kernels.binary import (
    beta_dir_gibbs as beta_dir_gibbs,
    cvb0 as cvb0,
    dir_dir_gibbs as dir_dir_gibbs,
    direct as direct,
    ml as ml,
    stochastic as stochastic,
    vb as vb,
)
