"""Calling Numba from JAX, and the parts that the Numba loops share."""
