"""Every option of `read` and `stream` acts or is refused, in every format."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import SAMPLES, written

import nbmf_zoo as nz
from nbmf_zoo.core.file_formats import FORMATS

# For each option, values of which one contradicts any sample. Acting on it shows, or fails.
CONTRARY = {
    **{fact: ["too_long.npy"] for fact in ("exposure", "sd", "censored")},
    "delimiter": ["~"],
    "encoding": ["utf-32"],
    "decimal": [","],
    "header": [False, True],
    "row_labels": [False, True],
    "missing": [[1, 2]],
    "format": ["npy", "gct"],
    "key": ["nothing"],
    "long": [(2, 1, 0), True],
    "absent": ["missing", "zero"],
    "vocabulary": [["only"], []],
    "columns": [[1]],
    "drop": [[1], ["u"]],
    "skip": [2],
    "transpose": [True],
}


def outcome(door, path, options):
    with warnings.catch_warnings(action="ignore"):
        try:
            X = door(path, **options)[:]
        except ValueError:
            return None
    return X.absent, X.to_frame().to_csv()


def test_the_tables_hold_every_option_and_format():
    for door in (nz.read, nz.stream):
        assert set(list(inspect.signature(door).parameters)[1:]) <= set(CONTRARY)
    assert {sample.format for sample in SAMPLES.values()} == set(FORMATS)


@pytest.mark.parametrize("name", SAMPLES)
def test_no_option_is_ignored(name, tmp_path):
    np.save(tmp_path / "too_long.npy", np.ones((99, 1)))
    path, needed = written(name, tmp_path), SAMPLES[name].options
    for door in (nz.read, nz.stream)[: 1 + (FORMATS[SAMPLES[name].format].streams and not needed)]:
        plain = outcome(door, path, needed)
        assert plain is not None or path.is_dir()
        ignored = [
            option
            for option in list(inspect.signature(door).parameters)[1:]
            if all(outcome(door, path, needed | {option: one}) == plain for one in CONTRARY[option])
        ]
        assert ignored == [] or plain is None


@pytest.mark.parametrize(
    ("door", "options", "message"),
    [
        (nz.read, {"header": 0}, "must be True, False or None"),
        (nz.read, {"missing": "gap"}, "missing takes numbers"),
        (nz.stream, {"absent": "zero"}, "for sparse input"),
    ],
)
def test_a_value_that_cannot_act_is_refused(tmp_path, door, options, message):
    with pytest.raises(ValueError, match=message):
        door(written("m.npy", tmp_path), **options)


def test_a_number_in_missing_marks_every_such_cell(tmp_path):
    pd.DataFrame({"a": [-99.0, 1], "b": [3, -99]}).to_csv(path := tmp_path / "m.csv", index=False)
    np.testing.assert_array_equal(nz.read(path, missing=-99), [[np.nan, 3], [1, np.nan]])
    X = nz.read(written("sparse.npz", tmp_path), missing=0)
    assert X.n_observed == X.values.nnz < np.prod(X.shape)
