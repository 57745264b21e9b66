import os
from pathlib import Path

import jax
import matplotlib
import pytest

import nbmf_zoo as nz
from nbmf_zoo.datasets import _files

matplotlib.use("agg")
jax.config.update("jax_num_cpu_devices", 4)

BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def real_data(monkeypatch):
    """`datasets.load`, for files that are on disk. The tests never download them."""
    folder = Path(os.environ.get("NBMF_ZOO_DATA") or BESIDE_THE_CHECKOUT)
    if not all((folder / name).is_file() for name in _files.sources()):
        pytest.skip("the real data sets are not on disk: set NBMF_ZOO_DATA to their folder")
    monkeypatch.setenv("NBMF_ZOO_DATA", str(folder))
    return nz.datasets.load
