"""The kernel contract, the registry, and the base classes of kernels."""
