"""Methods that need only a model's declaration: `nuts`, `svi` and `map`."""

from nbmf_zoo.inference.kernels.generic import map as map
from nbmf_zoo.inference.kernels.generic import nuts as nuts
from nbmf_zoo.inference.kernels.generic import svi as svi
