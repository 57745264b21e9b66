import gzip

import numpy as np
import pytest

import nbmf_zoo as nz

CLEAN = "name,a,b,Zoë\nNA,1,0,\n007,0,1,1\nx y,1,1,0\n"
VALUES = [[1, 0, np.nan], [0, 1, 1], [1, 1, 0]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "m.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return nz.read(tmp_path / "m.csv", **options)

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(";1", ";1,0"),
    "stated delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Votes of 2020,,,\n\n" + CLEAN,
    "blank rows and columns": "\n" + CLEAN.replace("\n", ",\n,,,,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("x y", '"x y"'),
    "totals": CLEAN + "Total,2,2,1\n",
    "no-break spaces": CLEAN.replace("x y", "x\u00a0y"),
    "r header": CLEAN.replace("name,", ""),
    "words": "name,a,b,Zoë\nNA,Yes,NO,?\n007,nay,YEA,true\nx y,y,T,False\n",
}


@pytest.mark.filterwarnings("ignore:m.csv")
@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(read, form):
    matrix = read(SAVED[form])
    np.testing.assert_array_equal(matrix, VALUES)
    assert (list(matrix.rows), list(matrix.columns)) == (["NA", "007", "x y"], ["a", "b", "Zoë"])


@pytest.mark.parametrize(
    ("content", "rows", "columns", "values"),
    [
        ("1,0\n0,1\n", [0, 1], [0, 1], [[1, 0], [0, 1]]),
        ("1 0\n0 1\n", [0, 1], [0, 1], [[1, 0], [0, 1]]),
        ("a\n1\n0\n", [0, 1], ["a"], [[1], [0]]),
        ("p,1,0\nq,0,1\n", ["p", "q"], [0, 1], [[1, 0], [0, 1]]),
        (",0,1\n0,1,0\n1,0,1\n", ["0", "1"], ["0", "1"], [[1, 0], [0, 1]]),
        ("0,1,2\n1,0,1\n", [0], ["0", "1", "2"], [[1, 0, 1]]),
        ("id,2001,2002\np,5,7\n", ["p"], ["2001", "2002"], [[5, 7]]),
        ("id,a,a\n17,1,0\n4,0,1\n", ["17", "4"], ["a", "a"], [[1, 0], [0, 1]]),
        ("rownames,a\n17,3\n4,5\n", ["17", "4"], ["a"], [[3], [5]]),
        ("Row.names,a\n17,3\n4,5\n", ["17", "4"], ["a"], [[3], [5]]),
        ("id,a,b\np,,\nq,1,\n", ["p", "q"], ["a", "b"], [[np.nan, np.nan], [1, np.nan]]),
        ("a;b\n1.234,5;0,5\n", [0], ["a", "b"], [[1234.5, 0.5]]),
    ],
)
def test_labels_are_told_from_data(read, content, rows, columns, values):
    matrix = read(content)
    np.testing.assert_array_equal(matrix, values)
    assert (list(matrix.rows), list(matrix.columns)) == (rows, columns)


def test_a_text_column_is_set_aside_and_reported(read):
    with pytest.warns(UserWarning, match="Set aside the columns that hold text: 'party'"):
        assert list(read("name,party,a\np,left,1\nq,right,0\n").columns) == ["a"]


@pytest.mark.parametrize(
    ("content", "message", "option", "first_row"),
    [
        (
            "a,b\n1,0\n0,x\n1,1\n",
            "Line 3, column 'b': 'x' is not a number",
            {"missing": "x"},
            [1, 0],
        ),
        ("a;b\n1,234;5\n", "Line 2, column 'a': '1,234' may have", {"decimal": ","}, [1.234, 5]),
        ("2,x\n7,0,4,1\n0,0,1,1\n", "pass skip=1", {"skip": 1}, [7, 0, 4, 1]),
        ("1,2,3\n7,0,4\n", "Pass header=True or header=False", {"header": False}, [1, 2, 3]),
        ("1,O,1\n0,1,1\n", "may be column labels or data", {"header": True}, [0, 1, 1]),
        ("t,a\n1,5\n2,5\n3,5\n4,5\n5,5\n", "Pass row_labels=True", {"row_labels": True}, [5]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, message, option, first_row):
    with pytest.raises(nz.DataError, match=message):
        read(content)
    assert np.asarray(read(content, **option))[0].tolist() == first_row


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data"),
        ("a,b,c\n1,0,1\n1,0\n0,0,1\n", "Line 3 has 2 cells where 3"),
        ('a,b\n"1,0\n0,1\n', "quotation marks from line 2"),
        ("a,b\n1,inf\n", "Line 2, column 'b': 'inf' is infinite"),
        (b"PK\x03\x04\x14\x00abcdefgh", "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_malformed_file_is_explained(read, content, message):
    with pytest.raises(nz.DataError, match=f"m.csv: .*{message}"):
        read(content)
