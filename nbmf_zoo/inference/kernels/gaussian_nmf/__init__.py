"""The kernels of `GaussianNMF`, which build on those of its sibling in `semi_nmf`."""

from nbmf_zoo.inference.kernels.gaussian_nmf import gibbs as gibbs, ml as ml
