import io
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.cli import main
from nbmf_zoo.cli._advice import pick
from nbmf_zoo.cli._arguments import parse
from nbmf_zoo.fitting.effort import EFFORTS
from nbmf_zoo.reporting.pictures import Pictures

# The quick tests fit one model by one method on one shape, so that they compile it once.
pytestmark = pytest.mark.xdist_group("command")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zoo.awkward(nz.models.BetaDir()).rename(index={"r9": "=1+1"}).to_csv("votes.csv")
    return ["fit", "votes.csv", "--model", "beta-dir", "--rank", "3", "--out", "results"]


def test_fit_writes_what_the_library_gives_and_does_not_overwrite(command, tmp_path, capsys):
    command += ["--method", "vb", "--max-iter", "200"]
    assert main(command) == 0
    assert "3 components active" in capsys.readouterr().out
    scores = pd.read_csv("results/scores.csv", index_col=0)
    expected = zoo.quick_fit(nz.models.BetaDir(3), nz.read("votes.csv"), "vb", max_iter=200).scores
    np.testing.assert_allclose(scores, expected, rtol=1e-6)
    assert list(scores.index[[2, 9]]) == ["東京", "'=1+1"]
    assert len(list((tmp_path / "results").iterdir())) == 9
    table, saved = pd.read_csv("results/intervals.csv", index_col=0), nz.load("results/fit.nc")
    assert "half_loadings" in saved.state.calibration
    for site in ("loadings", "scores"):
        wanted = saved.interval(site=site).transpose("component", ..., "bound")
        found = table.loc[site, ["lower", "upper"]]
        np.testing.assert_allclose(found, wanted.values.reshape(-1, 2), rtol=1e-6)

    assert main(command) == 1
    assert "add --overwrite" in capsys.readouterr().err

    page = (tmp_path / "results" / "report.html").read_text()
    assert main(["report", "results", "--out", "again.html"]) == 0
    assert (tmp_path / "again.html").read_text() == page
    capsys.readouterr()
    fit = nz.load("results/fit.nc")
    assert main(["predict", "results", "--row", "東京", "--interval", "0.8"]) == 0
    cells = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(cells["upper"], fit.interval(0.8, "東京")[1, 0], rtol=1e-6)
    assert main(["transform", "results", "votes.csv", "--out", "new.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv("new.csv", index_col=0), fit.transform(fit.data), rtol=1e-6
    )
    assert main(["forecast", "results"]) == 1
    assert "--model temporal-nmf" in capsys.readouterr().err


@pytest.mark.thorough
@pytest.mark.parametrize(("dispersion", "name"), [(1e6, "gamma-poisson"), (2, "neg-binomial-nmf")])
def test_the_model_that_is_picked_has_the_noise_of_the_counts(dispersion, name):
    rng = np.random.default_rng(0)
    means = rng.gamma(0.5, 200, (60, 3)) @ rng.dirichlet(np.full(40, 0.2), 3)
    X = nz.as_matrix(rng.poisson(rng.gamma(dispersion, means / dispersion)))
    assert pick(X, trying=True)[0] == pick(X, True, "known")[0] == name
    assert pick(X, trying=True, method="collapsed_gibbs")[0] == "gamma-poisson"


def test_effort_sets_the_searches_and_the_summary_has_their_stability(command, capsys, monkeypatch):
    monkeypatch.setattr(Pictures, "png", lambda *_: b"")  # Drawing takes longer than the fit.
    assert main([*command, "--method", "vb", "--effort", "thorough", "--unchecked"]) == 0
    searches = EFFORTS["thorough"].searches
    assert f"found by every search ({searches} were run)" in capsys.readouterr().out
    assert pd.read_csv("results/summary.csv")["stability"].between(1 / searches, 1).all()
    with pytest.raises(SystemExit):
        main([*command, "--effort", "fast"])
    assert "--effort: invalid choice" in capsys.readouterr().err


def test_a_models_option_is_not_taken_for_the_commands_that_begins_like_it():
    arguments = parse(["fit", "--chain", "bgar", "x.csv", "--chains=3", "--out", "r", "--rho=0.6"])
    assert (arguments.set, arguments.chains) == (["chain=bgar", "rho=0.6"], 3)


@pytest.mark.slow
def test_dated_counts_get_a_temporal_model_and_a_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(
        zoo.planted(nz.models.TemporalNMF()), pd.period_range("2020-01", periods=20, freq="M")
    ).to_csv("x.csv")
    words = ["--chain", "bgar", "--rho", "0.6", "x.csv", "--header", "--rank=2", "--out", "r"]
    assert main(["fit", *words]) == 0
    assert "Using temporal-nmf, since" in capsys.readouterr().err
    assert nz.load("r/fit.nc").model.chain == nz.models.BGAR(rho=0.6)
    assert main(["forecast", "r", "--steps", "2"]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out))["row"]) == ["2021-09", "2021-10"]


def test_inspect_and_models_say_what_suits(command, capsys):
    assert main(["inspect", "votes.csv", "--transpose"]) == 0
    shown = capsys.readouterr().out
    for fact in ("40 rows × 20 columns", "'東京'", "(1 repeated)", "binary", "logistic-factor"):
        assert fact in shown
    assert "semi-nmf" not in shown
    for name in nz.models.catalogue():
        assert main(["models", name]) == 0
        assert not re.search(r"--.*\n\n", capsys.readouterr().out + "end"), name


@pytest.mark.parametrize(
    ("content", "more", "message"),
    [
        (None, [], "votes.csv: No such file or directory."),
        ("a,b\n1,2\n", [], "column 'b' is 2. BetaDir takes only 0 and 1"),
        ("1,2,3\n7,0,4\n", [], "Pass --header or --no-header."),
        ("a,b\n1,0\n", ["--model", "beta"], "Choose from: beta-dir"),
        ("a,b\n1,0\n", ["--set", "alpha=-1"], "alpha must be a positive number"),
        ("a,b\n1,0\n", ["--set", "rho=1"], "beta-dir has: alpha"),
        ("a,b\n1,0\n", ["--alpha", "-1"], "alpha must be a positive number"),
        ("a,b\n1,0\n", ["--long"], "pass --absent 'zero' or --absent 'missing'"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(command, tmp_path, capsys, content, more, message):
    (tmp_path / "votes.csv").unlink()
    if content:
        (tmp_path / "votes.csv").write_text(content)
    assert main(command + more) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "results").exists()


def test_help_imports_nothing_heavy():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-c",
        "from nbmf_zoo.cli import main; main(['-h'])",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "demo" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.thorough
def test_the_demo_beats_its_baseline_and_draws_a_picture(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    shown = capsys.readouterr().out
    ours, baseline = map(float, re.search(r"([\d.]+) nats, against ([\d.]+)", shown).groups())
    assert ours < 0.75 * baseline
    assert "r_hat" in shown
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_select_rank_prints_the_choice_and_writes_the_table(tmp_path, capsys):
    np.savetxt(tmp_path / "x.csv", np.outer(np.arange(12), np.arange(6) % 3) + 1, "%d", ",")
    command = ["select-rank", str(tmp_path / "x.csv"), "--model", "gamma-poisson", "--ranks", "1-2"]
    assert main([*command, "--method", "ml", "--no-row-labels", "--out", str(tmp_path)]) == 0
    assert "Best rank" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "ranks.csv")["rank"]) == [1, 2]
    assert (tmp_path / "ranks.png").exists()


@pytest.mark.thorough
def test_a_file_is_streamed_on_the_device_that_is_named(command, capsys, monkeypatch):
    np.save("x.npy", zoo.awkward(nz.models.BetaDir()))
    used, fit = [], nz.fit

    def noting(model, X, **settings):
        used.append((type(X), jax.default_device.value))
        return fit(model, X, **settings)

    monkeypatch.setattr("nbmf_zoo.cli._fit.fit", noting)
    command = ["fit", "x.npy", "--method", "stochastic_vb", "--rank", "3", "--out", "results"]
    assert main([*command, "--device", "cpu:9"]) == main([*command, "--split", "rows"]) == 1
    errors = capsys.readouterr().err
    assert "no device 'cpu:9'. Choose from: cpu:0" in errors
    assert "With --split rows, use 'ml' or 'vb'" in errors
    assert main([*command, "--device", "cpu:1"]) == 0
    assert used[-1] == (nz.Stream, jax.devices()[1])
    assert pd.read_csv("results/scores.csv", index_col=0).shape == (20, 3)
