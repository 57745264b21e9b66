import gc
import os
import signal
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
import shapes

import nbmf_zoo as nz
from nbmf_zoo.core.programs import program
from nbmf_zoo.datasets import _files

shapes.install()
matplotlib.use("agg")
# A shell starts background jobs with Ctrl-C ignored, and the tests of it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_num_cpu_devices", 4)

BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """On an accelerator, a test that asks for a Numba loop does not apply."""
    try:
        return (yield)
    except ValueError as error:
        if "runs only on a CPU" in str(error) and jax.default_backend() != "cpu":
            pytest.skip(str(error))
        raise


@pytest.fixture
def real_data(monkeypatch):
    """`datasets.load`, for files that are on disk. The tests never download them."""
    folder = Path(os.environ.get("NBMF_ZOO_DATA") or BESIDE_THE_CHECKOUT)
    if not all((folder / name).is_file() for name in _files.sources()):
        pytest.skip("the real data sets are not on disk: set NBMF_ZOO_DATA to their folder")
    monkeypatch.setenv("NBMF_ZOO_DATA", str(folder))
    return nz.datasets.load


@pytest.fixture(scope="session")
def compilations():
    """A list that grows whenever any thread compiles."""
    found = []

    def listen(event, duration, **facts):
        if event.endswith("backend_compile_duration"):
            found.append(facts)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: jax.numpy.zeros(()))()
    assert found
    return found


@pytest.fixture
def programs():
    """A function that returns the keys of the programs in memory, of which there are none yet."""
    program.forget()
    return lambda: set(program._TRACES.items)


@pytest.fixture(autouse=True)
def room_to_compile(compilations):
    """Each compiled program takes hundreds of memory maps, and Linux aborts a process at 65,530."""
    maps = Path("/proc/self/maps")
    if compilations and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        if zoo := sys.modules.get("zoo"):
            zoo.awkward_fit.cache_clear()
        gc.collect()
    compilations.clear()
