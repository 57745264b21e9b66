"""Mathematics that several families of kernels share, as plain functions."""
