"""Keeping compiled programs on disk between runs of the command."""

import os
import platform
import sys
from contextlib import suppress
from pathlib import Path

_MOST_CACHED_BYTES = 2**29


def keep_compiled_code() -> None:
    """Point JAX's compilation cache at a folder in the user's cache, if that can be written to.

    This sets JAX's own environment variables, which JAX reads when it is imported. So it does
    nothing if JAX is already imported, or if the user has chosen a folder through those variables.
    """
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    from platformdirs import user_cache_path

    # Compiled code is for one kind of processor, and a home folder may serve many machines.
    cache = Path(os.environ.get("NBMF_ZOO_CACHE") or user_cache_path("nbmf_zoo")).expanduser()
    folder = cache / "compiled" / platform.node()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MOST_CACHED_BYTES))
