"""What every folder needs, and what knows nothing of models.

This file imports nothing, so that the command's `--help` need not wait for JAX.
"""
