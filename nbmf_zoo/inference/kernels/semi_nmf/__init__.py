"""The kernel of `SemiNMF`. Equation numbers are those of Vilamala, Vellido and Belanche."""

from nbmf_zoo.inference.kernels.semi_nmf import gibbs as gibbs
