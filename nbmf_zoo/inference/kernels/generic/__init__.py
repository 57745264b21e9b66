"""Methods that need only a model's declaration: `map`, `nuts`, `svi` and `gibbs_nuts`."""

from nbmf_zoo.inference.kernels.generic import map as map, nuts as nuts, svi as svi

# `methods` lists kernels in the order of registration. This module imports `nuts`, so it must come
# after `map`.
# isort: split
from nbmf_zoo.inference.kernels.generic import gibbs_nuts as gibbs_nuts
