"""The command loses no file, shows no folder, ignores no option, and chooses steadily."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.cli import _advice, main
from nbmf_zoo.cli._arguments import parse
from nbmf_zoo.cli._wording import in_flags
from nbmf_zoo.reporting.pictures import Pictures

pytestmark = pytest.mark.xdist_group("command safety")

ROWS = [f"r{i}" for i in range(12)]
BRIEF = "--model gaussian-factor --rank 1 --method vb --max-iter 3 --unchecked --quiet"
FIT = f"fit x.csv {BRIEF} --out out"


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def refused(capsys, command):
    """Run a command that must fail and change no file, and return its last line."""
    before = contents()
    assert main(command.split()) == 1
    assert contents() == before
    return capsys.readouterr().err.splitlines()[-1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with data, and the results of a run with covariates that was given whole paths."""
    folder, rng = tmp_path_factory.mktemp("private"), np.random.default_rng(0)
    pd.DataFrame(rng.normal(size=(12, 4)), ROWS, list("abcd")).to_csv(folder / "x.csv")
    pd.DataFrame({"group": list("uv") * 6}, ROWS).to_csv(folder / "facts.csv")
    (folder / "thesis.txt").write_text("Years of work.")
    paths = [f"{folder}/x.csv", f"--covariates={folder}/facts.csv", "--checkpoint", f"{folder}/run"]
    assert main(["fit", *paths, *BRIEF.split(), "--out", f"{folder}/out"]) == 0
    return folder


@pytest.fixture
def here(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_no_result_shows_a_folder(finished):
    history = nz.load(finished / "out" / "fit.nc").state.history
    assert "fit x.csv --covariates=facts.csv --checkpoint run" in history["command"]
    assert finished.name not in str(history) + (finished / "out" / "report.html").read_text()
    words = ["--known", "/a/b.nc", "--vocabulary=../c/d.txt", "--out", "/e/f/", "--out", "/g/h"]
    assert "/" not in "".join(parse(["fit", "/i/j.csv", *words]).typed)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"{FIT} --checkpoint thesis.txt", "no checkpoint"),
        (f"{FIT} --checkpoint thesis.txt --method vbb", "no checkpoint"),
        (f"{FIT} --checkpoint x.csv", "is an input"),
        (f"{FIT} --checkpoint out/fit.nc", "one of the results"),
        (f"{FIT} --method vbb", "no method 'vbb'"),
        (f"fit out/scores.csv {BRIEF} --out out", "is an input"),
        (f"fit out/effects.csv {BRIEF} --out out", "is an input"),
        (f"{FIT} --covariates out/../out/scores.csv", "is an input"),
        ("fit x.csv --known out --out out", "is an input"),
        ("transform out x.csv --out x.csv", "is an input"),
        ("predict out --out out/fit.nc", "is an input"),
        ("recommend out --given x.csv --out x.csv", "is an input"),
        ("compare out facts.csv --out facts.csv", "is an input"),
        ("forecast out/fit.nc --out out/fit.nc", "is an input"),
        ("report out --out out/fit.nc", "is an input"),
        ("predict out --row nobody --out thesis.txt", "no row"),
        ("predict out --out out", "is a folder"),
    ],
)
def test_overwrite_spares_inputs_and_waits_for_a_result(here, capsys, command, words):
    assert words in refused(capsys, f"{command} --overwrite")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((FIT, name) for name in ("fit.nc", "report.html", "summary.csv", "checkpoint.npz")),
        ("select-rank x.csv --out out", "ranks.png"),
    ],
)
def test_overwrite_spares_a_file_that_only_has_a_results_name(here, capsys, command, name):
    shutil.copy("thesis.txt", f"out/{name}")
    assert f"{name} is no" in refused(capsys, f"{command} --overwrite")


def test_a_failed_write_keeps_the_old_results_and_the_run(here, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Pictures, "png", lambda *_: b"")  # Drawing takes longer than the fits.
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr("nbmf_zoo.cli._fit.write_table", full)
        assert main(f"{FIT} --overwrite".split()) == 1
    assert "--resume.\nerror: out: No space left" in capsys.readouterr().err
    assert contents().items() - before.items() == {
        (path := Path("out/checkpoint.npz"), path.read_bytes())
    }
    assert "no method" in refused(capsys, f"{FIT} --overwrite --method vbb")
    assert main(f"{FIT} --resume".split()) == 0
    assert before.keys() ^ contents().keys() == {Path("out/effects.csv")}
    assert Path("out/fit.nc").read_bytes() != before[Path("out/fit.nc")]


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("fit x.csv --out new --terms group", "--terms"),
        ("fit x.csv --out new --rank 2 --new 1", "--new"),
        ("fit x.csv --out new --rank 2 --known out", "--known"),
        ("fit x.csv --out new --split rows --device cpu", "--device"),
        ("fit x.csv --out new --model semi-nmf --rotate varimax", "--rotate"),
        ("fit x.csv --out new --rho 1", "'rho'"),
        ("fit x.csv --out new --key sheet", "key"),
        ("inspect x.csv --fields 0,1,2 --no-long", "--no-long"),
        ("select-rank x.csv --criterion evidence --folds 3", "--folds"),
        ("select-rank x.csv --criterion evidence --chains 3", "chains"),
        ("fit x.csv --out new --method vb --chains 3", "--chains"),
        ("select-rank x.csv --overwrite", "--overwrite"),
        ("transform out x.csv --overwrite", "--overwrite"),
        ("transform out x.npy --no-header", "header"),
        ("predict out --covariates facts.csv", "--covariates"),
        ("predict out --given x.csv --interval 0.9", "--interval"),
        ("recommend out --covariates facts.csv", "--covariates"),
        ("compare out facts.csv --by group,group", "'group,group'"),
    ],
)
def test_an_option_that_could_not_act_is_refused(here, capsys, command, named):
    np.save("x.npy", np.eye(4))
    line = refused(capsys, command)
    assert named in line
    assert "NBMF_ZOO_DEBUG" not in line


RUN = {"method": "gibbs", "effort": "quick", "chains": 3, "warmup": 4, "draws": 5, "thin": 6}
RUN |= {"max_iter": 7, "tol": 0.5, "seed": 8, "backend": "jax"}


@pytest.mark.parametrize("given", [{}, RUN])
@pytest.mark.parametrize("name", ["fit", "select_rank"])
def test_the_library_gets_the_settings_that_were_given_and_no_other(here, monkeypatch, name, given):
    seen = {}
    monkeypatch.setattr(f"nbmf_zoo.cli._{name}.{name}", lambda *_, **more: seen.update(more))
    words = [f"--{option}={value}".replace("_", "-") for option, value in given.items()]
    main([name.replace("_", "-"), "x.csv", "--out", "new", *words])
    assert {option: seen[option] for option in RUN.keys() & seen} == {"seed": 0} | given


def test_the_librarys_refusal_of_a_setting_names_options():
    said = in_flags("The method 'vb' takes no chains or thin, only max_iter, tol. Leave that out.")
    assert "takes no --chains or --thin, only --max-iter, --tol. Leave" in said


@pytest.mark.thorough
def test_reordered_and_sparse_files_give_the_same_answer(here, capsys):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.poisson(np.outer(np.arange(2, 14), [1, 2, 3, 0.1])), ROWS, list("abcd"))
    X.to_csv("dense.csv"), X.iloc[rng.permutation(12), ::-1].to_csv("shuffled.csv")
    cells = X.rename_axis(index="site", columns="species").stack().rename("count")
    cells[cells > 0].to_csv("long.csv")
    means = []
    for source in ("dense.csv", "shuffled.csv", "long.csv --long --absent zero"):
        options = "--rank 1 --method ml --unchecked --out new --overwrite"
        assert main(f"fit {source} {options}".split()) == 0
        assert "Using gamma-poisson" in capsys.readouterr().err
        means.append(nz.load("new/fit.nc").predict().to_pandas().loc[X.index, X.columns])
    np.testing.assert_allclose(means[1:], [means[0]] * 2, rtol=1e-3)


def test_a_range_of_ranks_that_runs_backward_is_refused(capsys):
    with pytest.raises(SystemExit):
        parse(["select-rank", "x.csv", "--ranks", "1,5-2"])
    assert "backward" in capsys.readouterr().err


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_measurements_are_not_taken_for_counts_in_any_unit(unit, kind):
    sizes = np.random.default_rng(0).gamma(9, 100, (20, 400))
    for values in (sizes * unit, np.round(100 * sizes) * (unit / 100)):
        assert _advice.pick(nz.as_matrix(values.astype(kind)))[0] == "gaussian-factor"


def test_the_trial_of_two_models_sees_the_same_cells_however_they_are_given(monkeypatch):
    def noting(X, fraction):
        raise LookupError(np.asarray(X).tobytes())

    rng, seen = np.random.default_rng(0), set()
    X = rng.poisson(rng.gamma(3, 5, (2500, 6)))
    shuffled = X[rng.permutation(2500)][:, rng.permutation(6)]
    monkeypatch.setattr(_advice, "holdout", noting)
    for same in (*map(nz.as_matrix, (X, shuffled, sparse.csr_array(X))), nz.stream(shuffled)):
        with pytest.raises(LookupError) as caught:
            _advice.pick(same, trying=True)
        seen.add(caught.value.args)
    assert len(seen) == 1


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%b %Y"])
@pytest.mark.parametrize("order", [np.s_[::-1], [3, 0, 5, 1, 4, 2]])
def test_dated_counts_in_any_order_are_a_series(tmp_path, form, order):
    dates = pd.date_range("2020-10-01", periods=6, freq="MS").strftime(form)
    pd.DataFrame(np.arange(12).reshape(6, 2), dates, ["a", "b"]).iloc[order].to_csv(
        tmp_path / "x.csv"
    )
    X = nz.read(tmp_path / "x.csv")
    assert _advice.pick(X)[0] == "temporal-nmf"
    assert _advice.pick(X, method="vb")[0] == "gamma-poisson"
    assert _advice.in_time_order(X).values.ravel().tolist() == list(range(12))
