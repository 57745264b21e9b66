"""Damage to a file of any format ends in a matrix or a `DataError`, in `read` and in `stream`."""

import os
import subprocess
import sys

import h5py
import pytest
from damage import is_open, outcomes
from samples import SAMPLES, written

import nbmf_zoo as nz


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_a_matrix_or_a_data_error(name, tmp_path):
    path = written(name, tmp_path)
    found = list(outcomes(path, range(40), SAMPLES[name].options))
    assert any(isinstance(one, nz.DataError) for one in found)
    assert not is_open(path)  # The errors are still held, and must not keep the file open.


REFUSES = """
import sys, nbmf_zoo as nz
for door, path in ((nz.stream, sys.argv[1]), (nz.read, sys.argv[1]), (nz.read, sys.argv[2])):
    try:
        door(path)
    except nz.DataError as error:
        print(error)
"""


def test_offsets_on_which_scipy_would_crash_are_refused(tmp_path):
    with h5py.File(path := written("m.h5ad", tmp_path), "r+") as file:
        file["X/indptr"][:] = [0, 5, 3, 1, 0]
    for door in (nz.read, nz.stream):
        with pytest.raises(nz.DataError, match="offsets of its sparse matrix are damaged"):
            door(path)[:]


def test_a_damaged_length_is_refused_before_its_entries_are_made_up(tmp_path):
    with h5py.File(path := written("m.h5ad", tmp_path), "r+") as file:
        del file["X/data"]
        file.create_dataset("X/data", (10**6,), float, chunks=(8,))
    with pytest.raises(nz.DataError, match="do not fit each other"):
        nz.read(path)


def test_a_heap_on_which_hdf5_would_loop_is_refused_at_every_door(tmp_path):
    paths = [written(name, tmp_path) for name in ("m.h5ad", "new.mat")]
    for path in paths:
        content = bytearray(path.read_bytes())
        first = content.index(b"GCOL") + 16
        content[first : first + 16] = bytes(16)
        path.write_bytes(content)
    # A loop within the HDF5 library can be ended only with its process.
    command = [sys.executable, "-c", REFUSES, *map(os.fspath, paths)]
    said = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    assert said.count("heaps of texts is damaged") == 3
