"""The same jobs from the command line."""

import io

import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.cli import _advice, main
from nbmf_zoo.data import read_by_row

ROWS, COLUMNS = [f"r{i}" for i in range(60)], [f"c{j}" for j in range(12)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def run(capsys, *words):
    assert main(list(map(str, words))) == 0, capsys.readouterr().err
    return capsys.readouterr().out


def test_answers_on_a_scale_are_not_taken_for_counts(rng):
    answers = np.c_[rng.binomial(5, 0.6, (200, 20)) + 1, rng.integers(18, 80, 200)]
    assert _advice.pick(nz.as_matrix(answers))[0] == "gaussian-factor"
    assert _advice.pick(nz.as_matrix(rng.poisson(1, (200, 20))), trying=True)[0] == "gamma-poisson"


@pytest.mark.thorough
def test_held_out_cells_settle_a_doubt(rng):
    weights = rng.normal([3000, 150, 70, 900], [700, 60, 20, 200], (100, 4)).round().clip(1)
    name, reason = _advice.pick(nz.as_matrix(weights), trying=True)
    assert (name, "held-out" in reason) == ("gaussian-factor", True)
    counts = rng.poisson(rng.gamma(0.5, 300, (100, 2)) @ rng.dirichlet([1] * 20, 2) + 4)
    assert _advice.pick(nz.as_matrix(counts), trying=True)[0] == "gamma-poisson"


@pytest.mark.thorough
def test_covariates_rotation_comparison_and_recommendations(tmp_path, capsys, rng):
    samples = pd.DataFrame({"batch": list("ab") * 30, "sex": list("ffm") * 20}, ROWS)
    # Only the priors split an effect that lies along a component, so this one lies across it.
    effect = np.tile([1, -1, -1, 1], 3)
    signal = np.outer(samples["sex"] == "m", np.arange(12) / 4)
    signal += np.outer(samples["batch"] == "b", effect)
    table = pd.DataFrame(rng.normal(signal, 0.2), ROWS, COLUMNS).mask(np.eye(60, 12, dtype=bool))
    X, facts, new, out = (tmp_path / name for name in ("x.csv", "facts.csv", "new.csv", "out"))
    table.to_csv(X), samples[::-1].to_csv(facts), table.iloc[2:4, 6:].to_csv(new)
    options = "--covariates", facts
    more = "--terms", "batch", "--rotate", "varimax", "--rank", 2
    run(capsys, "fit", X, "--out", out, *options, *more)
    found = pd.read_csv(out / "effects.csv", index_col=0).loc["batch[b]"]
    assert np.allclose(found, effect, atol=0.3)

    def written(*words):
        return pd.read_csv(io.StringIO(run(capsys, *words)), index_col=0)

    assert written("compare", out, facts, "--by", "sex").loc[0, "lower"] > 1
    assert written("recommend", out, "--row", "r3")["column"].tolist() == ["c3"]
    assert np.allclose(written("predict", out, "--given", new, *options), signal[2:4], atol=0.4)
    assert written("transform", out, X, *options).shape == (60, 1)
    assert written("transform", out, X, *options, "--inactive").shape == (60, 2)


@pytest.mark.thorough
def test_a_catalogue_may_have_its_components_as_columns(tmp_path, capsys):
    X = pd.DataFrame(zoo.planted(nz.models.GammaPoisson(), (60, 12)), ROWS, COLUMNS)
    X.to_csv(tmp_path / "x.csv")
    pd.DataFrame({"first": np.arange(12) % 3 == 0}, COLUMNS, dtype=float).to_csv(
        tmp_path / "known.csv"
    )
    words = "--known", tmp_path / "known.csv", "--seeds", "second=c1", "--new", 1, "--method", "vb"
    run(capsys, "fit", tmp_path / "x.csv", "--out", tmp_path / "out", *words)
    scores = pd.read_csv(tmp_path / "out" / "scores.csv", index_col=0)
    assert scores.idxmax(axis=1).tolist() == ["first", "second", "new 1"] * 20


def test_facts_about_rows_are_read_as_a_spreadsheet_saves_them(tmp_path):
    path = tmp_path / "facts.csv"
    path.write_bytes("id;dose;drug\r\n007;1,5;None\r\n\r\nZoë;NA;NA\r\n".encode("utf-16"))
    expected = pd.DataFrame({"dose": [1.5, np.nan], "drug": ["None", None]}, ["007", "Zoë"])
    pd.testing.assert_frame_equal(read_by_row(path, labelled=True), expected)
    path.write_text("id,age\na,31\nb,4O\nc,52\n")
    with pytest.raises(nz.DataError, match="Line 3, column 'age': '4O' is not a number"):
        read_by_row(path, labelled=True)
