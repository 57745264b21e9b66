"""Compiled programs that outlive the process.

`program.Compiled` takes the place of `jax.jit` for the package's larger functions. `identity` says
when two programs are the same, and `store` keeps them on disk. No setting of JAX's is changed.
"""
