"""A pytest plugin. Compiling takes most of the tests' time, so it is made cheap and is shared."""

import gc
import os
from contextlib import suppress
from pathlib import Path

import platformdirs
import pytest

OWN = Path(__file__).parents[2] / ".pytest_cache"
# Every checkout on the machine shares this folder, so a new clone compiles only what has changed.
KEPT = platformdirs.user_cache_path("nbmf_zoo-tests")
MOST_BYTES = 2**32

# Importing and tracing make millions of objects that are not garbage, so Python looks less often.
gc.set_threshold(50_000, 20, 20)
# Each core has a worker, and the idle threads of BLAS would spin. NumPy reads this on import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """This runs before JAX first computes. The tests' subprocesses inherit the settings.

    Setting `XLA_FLAGS`, even to nothing, gives the fully optimised code that users run.
    """
    import jax

    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ >= (0, 12):
        flags.append("--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    os.environ["NBMF_ZOO_CACHE"] = str(OWN)
    # A program is filed under a hash of its text, the flags and the versions, so none goes stale.
    settings = {
        "jax_compilation_cache_dir": str(KEPT),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }
    for name, value in settings.items():
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)
    # A worker that finds a program which another is still writing compiles that program itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
    if not hasattr(config, "workerinput"):
        _trim()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Put the tests of each `xdist_group` together, so that their programs stay in memory."""
    groups = {}
    for item in items:
        marker = item.get_closest_marker("xdist_group")
        groups.setdefault(marker.args if marker else item, []).append(item)
    items[:] = [item for group in groups.values() for item in group]


def pytest_collection_finish():
    """Spare the garbage collector from ever searching the imported modules again."""
    gc.freeze()


def _trim():
    """Delete the oldest programs beyond `MOST_BYTES`.

    JAX can keep to a limit too, but it then locks and lists the whole folder at every write.
    """
    total = 0
    # Another checkout may be trimming too, and one of the two is enough.
    with suppress(FileNotFoundError):
        for path in sorted(KEPT.glob("*-cache"), key=os.path.getmtime, reverse=True):
            total += path.stat().st_size
            if total > MOST_BYTES:
                path.unlink()
