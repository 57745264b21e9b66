import numpy as np
import pytest

import nbmf_zoo as nz


@pytest.fixture
def read(tmp_path):
    def read(kind, lines):
        (path := tmp_path / "m.mtx").write_text(f"%%MatrixMarket matrix {kind}\n% 1,5d\n{lines}")
        return np.asarray(nz.read(path)).tolist()

    return read


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("kind", "lines", "expected"),
    [
        ("coordinate integer general", "1 2 2\n1 1 1e+05\n1 2 2.5", [[1e5, 2.5]]),
        ("coordinate real general", "1 2 1\n1 1 2.5D+02", [[250, 0]]),
        ("coordinate real general", "1 2 0", [[0, 0]]),
        ("coordinate real symmetric", "2 2 2\n1 1 1\n2 1 3", [[1, 3], [3, 0]]),
        ("coordinate pattern symmetric", "2 2 2\n1 2\n2 1", [[0, 1], [1, 0]]),
        ("coordinate real symmetric", "2 2 3\n1 1 1\n1 2 3\n2 1 3", [[1, 3], [3, 0]]),
        ("coordinate real skew-symmetric", "2 2 2\n1 2 -3\n2 1 3", [[0, -3], [3, 0]]),
        ("array real general", "2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
        ("array integer symmetric", "2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric", "2 2\n1", [[0, -1], [1, 0]]),
    ],
)
def test_values_are_read_as_written(read, kind, lines, expected):
    assert read(kind, lines) == expected


@pytest.mark.parametrize(
    ("kind", "lines", "message"),
    [
        ("coordinate real general", "1 2 2\n1 1 1\n1 2 2,5", "Line 5 reads '1 2 2,5'"),
        ("coordinate real symmetric", "2 2 2\n1 2 3\n2 1 4", "both triangles, and they differ"),
        ("array real symmetric", "2 2\n1\n2", "2 of its 3 values"),
        ("coordinate complex general", "1 1 1\n1 1 2 3", "Convert them to real numbers"),
    ],
)
def test_what_cannot_be_read_whole_is_refused(read, kind, lines, message):
    with pytest.raises(nz.DataError, match=message):
        read(kind, lines)


def test_a_cell_that_is_given_twice_is_reported(read):
    with pytest.warns(UserWarning, match="Summed"):
        assert read("coordinate real symmetric", "2 2 2\n2 1 3\n2 1 3") == [[0, 6], [6, 0]]
