import struct

import h5py
import numpy as np
import pytest
import scipy.io

import nbmf_zoo as nz


def element(kind, content):
    return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)


def variable(matlab_class, *parts):
    return element(14, element(6, struct.pack("=II", matlab_class, 0)) + b"".join(parts))


# An object, such as a string, has no shape. Its content is in a row of bytes without a name.
WORKSPACE = variable(9, element(5, struct.pack("=ii", 1, 8)), element(1, b""), element(2, bytes(8)))
OBJECT = variable(17, *(element(1, text) for text in (b"title", b"MCOS", b"string")), WORKSPACE)


@pytest.mark.parametrize("others", [WORKSPACE, OBJECT + WORKSPACE], ids=["workspace", "object"])
def test_objects_beside_the_numbers_are_passed_over(tmp_path, others):
    scipy.io.savemat(path := tmp_path / "m.mat", {"X": [[1, 2]]})
    saved = path.read_bytes()
    path.write_bytes(saved[:128] + others + saved[128:])
    np.testing.assert_array_equal(nz.read(path), [[1, 2]])


def test_a_sparse_matrix_of_zeros_in_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "m.mat", "w", userblock_size=512) as file:
        file["X/jc"] = np.zeros(4, np.uint64)
        file["X"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        file.create_group("other").attrs["MATLAB_class"] = np.bytes_("interval")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(nz.read(path), np.zeros((2, 3)))


def test_a_part_of_an_unknown_type_is_refused_before_scipy_crashes_on_it(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"X": np.ones((2, 2))})
    content = bytearray(path.read_bytes())
    # The four values end the file, after their type and their length.
    content[-40] = 14
    path.write_bytes(content)
    with pytest.raises(nz.DataError, match="no known type"):
        nz.read(path)
