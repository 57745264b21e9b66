"""Refusing to compute in a forked process, where JAX would wait for ever on threads that are gone.

The package imports this module at once, so that it hears of every later fork.
"""

import os
import sys

_orphaned = False


def require_unforked() -> None:
    """Raise a `RuntimeError` if this process was forked from one in which JAX was running."""
    if _orphaned:
        raise RuntimeError(
            "This process was forked from one that had used JAX, so it would hang. Start workers "
            "with 'spawn', as in multiprocessing.get_context('spawn'), or use joblib or threads."
        )


def _note_fork() -> None:
    global _orphaned
    # No public function tells whether JAX has started without starting it. If this private
    # dictionary moves, a fork after JAX was imported counts as one after it was used.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _orphaned = bool(getattr(bridge, "_backends", "jax" in sys.modules))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
