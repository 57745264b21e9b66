"""Methods that need only a model's declaration: `nuts`, `svi` and `map`."""

from nbmf_zoo.inference.kernels.generic import map as map, nuts as nuts, svi as svi
