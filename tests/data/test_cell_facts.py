"""An exposure, deviations and limits: how they are given, checked, and kept with their cells."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nbmf_zoo as nz

X = pd.DataFrame([[4, 0, 7], [1, np.nan, 2]], ["a", "b"], ["x", "y", "z"])
SD = pd.DataFrame([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]], X.index, X.columns)
BELOW = X == 1


def test_tables_and_vectors_are_matched_by_label_and_arrays_by_position():
    wider = SD.assign(w=9.0).iloc[::-1, ::-1]
    found = nz.as_matrix(X, exposure=pd.Series({"c": 9, "b": 3, "a": 2}), sd=wider, censored=BELOW)
    assert found.exposure.tolist() == [2, 3]
    np.testing.assert_array_equal(found.sd, SD)
    np.testing.assert_array_equal(found.censored, BELOW)
    assert nz.as_matrix(X, exposure=[[2], [3]]).exposure.tolist() == [2, 3]
    assert nz.as_matrix(X, sd={"z": 3, "y": 2, "x": 1}).sd.tolist() == [[1, 2, 3]] * 2
    assert nz.as_matrix(X.iloc[::-1], sd=SD.to_numpy()).sd[0, 0] == 0.1
    assert nz.as_matrix(X, sd=0.5).sd.tolist() == [[0.5] * 3] * 2
    assert repr(found).endswith("with exposure, with sd, with censored>")


def test_they_follow_the_cells():
    found = nz.as_matrix(X, exposure=[2, 3], sd=SD, censored=BELOW)
    part = found[[1], [2, 0]]
    assert (part.exposure.tolist(), part.sd.tolist()) == ([3], [[0.6, 0.4]])
    assert part.censored.tolist() == [[False, True]]
    assert found.T.exposure.tolist() == [[2, 3]] * 3
    for same in (
        found.T.T,
        nz.as_matrix(found, rows="pq"),
        nz.stream(found)[:],
        *nz.holdout(found),
    ):
        np.testing.assert_array_equal(same.sd, SD)
        assert np.reshape(same.exposure, (2, -1))[:, 0].tolist() == [2, 3]
    train, test = nz.holdout(nz.as_matrix(sparse.eye_array(2), exposure=[4, 8]), by="counts")
    assert (train.exposure.tolist(), test.exposure.tolist()) == ([3, 6], [1, 2])


def test_a_table_is_turned_with_the_data_and_a_vector_is_of_the_result():
    found = nz.as_matrix(X, transpose=True, sd=SD, exposure=[1, 2, 3])
    np.testing.assert_array_equal(found.sd, SD.T)
    assert found.exposure.tolist() == [1, 2, 3]


def test_a_missing_cell_needs_none():
    assert nz.as_matrix(X, sd=SD.mask(X.isna())).sd[1, 1] == 0.2
    assert nz.as_matrix([[1, 2], [None, None]], exposure=[3, 0]).exposure.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"exposure": [1, 2, 3]}, "3 entries for 2 rows"),
        ({"exposure": [1, 0]}, "exposure is 0 at row 'b'. It must be a positive"),
        ({"exposure": [1, None]}, "exposure is nan at row 'b'"),
        ({"exposure": ["one", "two"]}, "exposure must be a number for each row"),
        ({"exposure": "effort"}, "is for nbmf_zoo.read"),
        ({"exposure": pd.Series({"a": 1, "c": 2})}, "Not in the exposure, so drop them: 'b'"),
        ({"sd": -SD}, "sd is -0.1 at row 'a', column 'x'"),
        ({"sd": SD.to_numpy().T}, "sd has 3 rows and the data has 2"),
        ({"sd": SD.drop(columns="y")}, "Not in the table of sd, so drop them: 'y'"),
        ({"sd": SD.replace(0.3, np.inf)}, "sd must be a table.*inf"),
        ({"censored": SD}, "censored is 0.1 at row 'a', column 'x'. It must be true or false"),
        ({"censored": [True, False]}, "censored must be a table"),
        ({"censored": True}, "censored must be a table"),
    ],
)
def test_a_wrong_shape_label_or_sign_is_refused(facts, message):
    with pytest.raises(nz.DataError, match=message):
        nz.as_matrix(X, **facts)


def test_read_takes_a_column_or_a_second_file(tmp_path):
    path, turned = tmp_path / "x.csv", tmp_path / "turned.csv"
    X.assign(effort=[2.5, 3]).to_csv(path), X.assign(effort=[2.5, 3]).T.to_csv(turned)
    SD.iloc[::-1].to_csv(tmp_path / "sd.csv"), BELOW.to_csv(tmp_path / "below.csv")
    (
        SD.T.to_csv(tmp_path / "turned-sd.csv"),
        pd.Series({"b": 3, "a": 2.5}, name="e").to_csv(tmp_path / "e.csv"),
    )
    for found in (
        nz.read(path, exposure="effort", sd="sd.csv", censored=tmp_path / "below.csv"),
        nz.read(path, exposure="effort", sd="sd.csv", columns=["x", "y", "z"]),
        nz.read(path, exposure="e.csv", sd="sd.csv", drop="effort"),
        nz.read(turned, exposure="effort", sd="turned-sd.csv", transpose=True),
    ):
        pd.testing.assert_frame_equal(found.to_frame(), X, check_dtype=False)
        assert found.exposure.tolist() == [2.5, 3]
        np.testing.assert_array_equal(found.sd, SD)
    found = nz.read(path, drop="effort", censored=tmp_path / "below.csv")
    np.testing.assert_array_equal(found.censored, BELOW)
    assert str(tmp_path) not in nz.data.origin_of(found)["code"]
    with pytest.raises(
        nz.DataError, match=r"no column 'hours'.*Nor is the exposure 'hours' a file"
    ):
        nz.read(path, exposure="hours")
    with pytest.raises(nz.DataError, match="sd must name a file"):
        nz.read(path, sd="nothing.csv")
