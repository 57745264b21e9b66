import numpy as np
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.parser import RObject
from rdata.unparser import unparse_data

import nbmf_zoo as nz

# rdata writes no S4 objects, so an empty vector with the same attributes stands in for each.
EMPTY_COMPLEX, S4 = bytes.fromhex("0000030f 00000000"), bytes.fromhex("00000319")


def r(value, **attributes):
    """An R object with any attributes, which rdata's writer does not offer."""
    if isinstance(value, RObject):
        return value
    made = convert_python_to_r_object(value)
    for name, attribute in attributes.items():
        pair = convert_python_to_r_data({name.replace("_", "."): 0}, file_type="rda").object
        pair.value = r(attribute), made.attributes or r(None)
        made.attributes, made.info.attributes = pair, True
    made.info.object = "class" in attributes
    return made


def of_class(name, value, **attributes):
    return r(value, **attributes, **{"class": name})


def r_list(*items, kind=None, **attributes):
    made = of_class(kind, [], **attributes) if kind else r([], **attributes)
    made.value = [r(item) for item in items]
    return made


def integers(*values):
    return np.array(values, np.int32)


def frame(names, *columns):
    return r_list(*columns, kind="data.frame", names=np.array(names), row_names=integers(1, 2))


def stored(kind, **slots):
    slots = {"Dim": integers(2, 2), "Dimnames": [None, None], **slots}
    return of_class(kind, np.empty(0, complex), **slots)


@pytest.fixture
def read(tmp_path):
    def read(item, encoding="UTF-8", **options):
        data = convert_python_to_r_data(None)
        data.object, data.extra.encoding = item, encoding
        content = unparse_data(data, file_type="rds")
        (tmp_path / "m.rds").write_bytes(content.replace(EMPTY_COMPLEX, S4))
        return nz.read(tmp_path / "m.rds", **options)

    return read


ROWS, COLUMNS = np.array(["a", "b"]), np.array(["x", "y"])


@pytest.mark.parametrize(
    ("names", "rows"), [(["", ""], ROWS), (["n", "n"], ROWS), (["row", "column"], None)]
)
def test_the_names_of_the_dimensions_do_not_matter(read, names, rows):
    labels = r_list(rows, COLUMNS, names=np.array(names))
    dense = r(np.ma.masked_equal(integers(1, 0, 3, 4), 0), dim=integers(2, 2), dimnames=labels)
    slots = {"i": integers(0, 1, 0, 1), "p": integers(0, 2, 4), "x": np.array([1, np.nan, 3, 4])}
    for X in (read(dense), read(stored("dgCMatrix", Dimnames=labels, **slots))):
        np.testing.assert_array_equal(X, [[1, 3], [np.nan, 4]])
        assert [*X.rows, *X.columns] == [*([0, 1] if rows is None else rows), "x", "y"]


def test_columns_of_the_same_name_are_all_kept(read):
    X = read(frame(["a", "a", "a.1"], integers(1, 2), integers(3, 4), integers(5, 6)))
    assert (np.asarray(X).tolist(), list(X.columns)) == (
        [[1, 3, 5], [2, 4, 6]],
        ["a", "a.2", "a.1"],
    )


@pytest.mark.parametrize("kind", ["Date", "POSIXct"])
def test_dates_are_not_taken_for_values(read, kind):
    dates = of_class(kind, np.array([19_000.0, np.nan]))
    with pytest.warns(UserWarning, match="Set aside the columns that hold text: 'when'"):
        assert read(frame(["a", "when"], integers(1, 2), dates)).shape == (2, 1)


def test_long_integers_are_not_taken_for_doubles(read):
    bits = np.array([-3 * 10**9, -(2**63)]).view(float)
    np.testing.assert_array_equal(
        read(frame(["a"], of_class("integer64", bits))), [[-3e9], [np.nan]]
    )


@pytest.mark.parametrize(
    ("kind", "slots", "expected"),
    [
        ("dsCMatrix", {"i": [0, 0], "p": [0, 1, 2], "x": [2, 3]}, [[2, 3], [3, 0]]),
        ("dgRMatrix", {"j": [0, 1], "p": [0, 2, 2], "x": [2, 3]}, [[2, 3], [0, 0]]),
        ("dtCMatrix", {"i": [0], "p": [0, 0, 1], "x": [3], "diag": "U"}, [[1, 3], [0, 1]]),
        ("ngTMatrix", {"i": [0, 0], "j": [1, 1]}, [[0, 1], [0, 0]]),
    ],
)
def test_sparse_matrices_of_each_structure(read, kind, slots, expected):
    slots = {name: v if isinstance(v, str) else integers(*v) for name, v in slots.items()}
    assert np.asarray(read(stored(kind, **slots))).tolist() == expected


def test_a_symmetric_matrix_beside_another_is_read_by_its_name(read):
    slots = {"i": integers(0), "j": integers(1), "x": np.zeros(1)}
    both = r_list(np.eye(2), stored("dsTMatrix", **slots), names=np.array(["X", "S"]))
    np.testing.assert_array_equal(read(both), np.eye(2))
    np.testing.assert_array_equal(read(both, key="S", absent="missing"), [[np.nan, 0], [0, np.nan]])


def test_a_time_series_of_several_columns(read):
    kinds, times = np.array(["mts", "ts"]), np.array([2000.0, 2001, 1])
    series = of_class(kinds, np.arange(4.0), dim=integers(2, 2), tsp=times)
    np.testing.assert_array_equal(read(series), [[0, 2], [1, 3]])


def test_labels_are_in_the_encoding_that_the_file_states(read):
    columns = r(COLUMNS)
    columns.value[0].value, columns.value[0].info.gp = "Zoë".encode("cp1252"), 0
    matrix = r(np.ones(4), dim=integers(2, 2), dimnames=r_list(ROWS, columns))
    assert list(read(matrix, "CP1252").columns) == ["Zoë", "y"]


@pytest.mark.parametrize("ending", ["rda", "rds"])
def test_files_that_were_saved_as_ascii(tmp_path, ending):
    write, path = getattr(rdata, f"write_{ending}"), tmp_path / f"m.{ending}"
    write(path, {"x": np.eye(2)}, file_format="ascii")
    np.testing.assert_array_equal(nz.read(path), np.eye(2))
