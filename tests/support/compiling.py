"""A pytest plugin. Compiling takes most of the tests' time, so it is made cheap and is shared."""

import os
from pathlib import Path

import jax
import platformdirs

OWN = Path(__file__).parents[2] / ".pytest_cache"
# Every checkout on the machine shares this folder, so a new clone compiles only what has changed.
KEPT = platformdirs.user_cache_path("nbmf_zoo-tests")


def pytest_configure():
    """This runs before JAX first computes. The tests' subprocesses inherit the settings.

    Setting `XLA_FLAGS`, even to nothing, gives the fully optimised code that users run.
    """
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ >= (0, 12):
        flags.append("--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    os.environ["NBMF_ZOO_CACHE"] = str(OWN)
    # A program is filed under a hash of its text, the flags and the versions, so none goes stale.
    settings = {
        "jax_compilation_cache_dir": str(KEPT),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
        # With a limit, JAX locks the folder, and no worker reads a file that is half written.
        "jax_compilation_cache_max_size": 2**32,
    }
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)
