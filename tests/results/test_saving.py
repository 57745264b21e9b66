import datetime
import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import anndata
import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import zoo
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.models import GaussianFactor
from nbmf_zoo.store.manifest import decode, encode
from nbmf_zoo.store.migrate import FORMAT

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("*.nc"))
CASE = (GaussianFactor(3), "vb", "jax")

pytestmark = pytest.mark.xdist_group("gaussian-factor-vb-jax")


@pytest.fixture
def path(tmp_path):
    zoo.awkward_fit(CASE).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("saved", SAVED, ids=lambda path: path.stem)
def test_files_of_every_format_and_both_arviz_generations_open(saved):
    fit = nz.load(saved)
    single = fit.view("y") if "views" in saved.name else fit
    np.testing.assert_allclose(single.predict(), np.loadtxt(saved.with_suffix(".txt")), rtol=1e-4)
    plain = az.from_netcdf(saved)
    np.testing.assert_array_equal(plain.posterior["predicted"], fit.idata.posterior["predicted"])
    assert "jax" in json.loads(plain.attrs["versions"])


@pytest.mark.parametrize("saved", [p for p in SAVED if p.name > "format3"], ids=lambda p: p.stem)
def test_files_from_format_3_keep_their_modes_and_stabilities(saved):
    fit, expected = nz.load(saved), json.loads(saved.with_suffix(".json").read_text())
    assert (len(expected) > 1) == saved.stem.endswith(("modes", "history", "seasons"))
    fit = fit.view("y") if "views" in saved.name else fit
    for mode, members in [(fit, expected[0]), *zip(fit.modes, expected, strict=True)]:
        for name, values in members.items():
            np.testing.assert_allclose(getattr(mode, name), values, rtol=1e-6)


def test_files_of_format_4_keep_what_was_known_beforehand():
    known, adjusted, scaled = (
        nz.load(SAVED[0].with_stem(f"format4-arviz1-{name}"))
        for name in ("known", "covariates", "units")
    )
    assert list(known.loadings.indexes["component"]) == ["rising", "seeded", "new 1"]
    np.testing.assert_allclose(known.loadings[0], [0.1, 0.2, 0.3, 0.4], rtol=1e-6)
    assert list(adjusted.effects.indexes["term"]) == ["age", "party[b]"]
    np.testing.assert_allclose(scaled.model.units.deviations, np.std(scaled.data.values, axis=0))


def test_files_of_format_6_keep_their_units():
    amounts, noises, views = (
        nz.load(SAVED[0].with_stem(f"format6-arviz1-{name}"))
        for name in ("amounts", "noises", "standardised-views")
    )
    assert amounts.model.unit == pytest.approx(amounts.data.values.mean() / 100)
    assert noises.model.units.deviations.argmax() == 3
    scaled = views.view("y")
    np.testing.assert_allclose(scaled.model.units.deviations, np.std(scaled.data.values, axis=0))


def test_files_of_format_6_keep_the_facts_about_their_cells_and_rows():
    design, limits = (
        nz.load(SAVED[0].with_stem(f"format6-arviz1-{n}")) for n in ("design", "limits")
    )
    np.testing.assert_array_equal(design.data.exposure, design.data.values + 0.5)
    np.testing.assert_allclose(design.data.prevalence[:, 0], [-0.6, 0.4, -0.6, 0.4, 0.4])
    assert (design.prevalence["term"].item(), design.effects["term"].item()) == ("party[b]", "age")
    np.testing.assert_array_equal(limits.data.sd, limits.data.values + 0.5)
    np.testing.assert_array_equal(limits.data.censored, limits.data.values < 1)


def test_a_saved_series_has_just_the_season_and_trend_that_it_was_fitted_with():
    seasonal = nz.load(SAVED[0].with_stem("format6-arviz1-seasons"))
    assert (seasonal.model.season, seasonal.model.trend) == ((2.5,), 0.8)
    assert seasonal.means["seasonal"].shape == (2, 2)
    for path in SAVED[0].parent.glob("*months.nc"):
        assert (nz.load(path).model.season, nz.load(path).model.trend) == (None, None)


def test_a_file_of_format_5_keeps_how_it_was_made():
    shown = nz.load(SAVED[0].with_stem("format5-arviz1-history"))._repr_html_()
    assert "The data is the data set digits. 25% was held out." in shown
    assert "nz.holdout(X, 0.25)\nfit = nz.fit(nz.models.BetaDir(rank=2), X, " in shown


@pytest.mark.parametrize("name", ["format1-arviz0-votes", "format2-arviz1-stream"])
def test_an_earlier_fit_keeps_its_means_over_all_chains_and_its_verdict(name, tmp_path):
    fit = nz.load(SAVED[0].with_stem(name))
    assert fit.modes == [fit]
    if fit.uncertainty == "sampled":
        pooled = fit.idata.posterior["loadings"].mean(("chain", "draw"))
        np.testing.assert_allclose(fit.loadings, pooled, rtol=1e-5)
    fit.save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["nbmf_zoo_format"] == FORMAT
    again = nz.load(tmp_path / "again.nc")
    with h5py.File(SAVED[0].with_stem(name)) as file:
        assert again.converged == file.attrs["notes"].startswith("Converged")
    assert again.verdict == fit.verdict
    pd.testing.assert_frame_equal(again.summary(), fit.summary())


@pytest.mark.slow
def test_they_transform_in_a_fresh_process():
    script = (
        "import sys, numpy as np, nbmf_zoo as nz\nfor p in sys.argv[1:]: f = nz.load(p); "
        "print(f.transform(np.ones((5, 4)) if 'stream' in p else f.data).shape)"
    )
    done = subprocess.run([sys.executable, "-c", script, *SAVED], capture_output=True, text=True)
    expected = [str(nz.load(saved).scores.shape) for saved in SAVED]
    assert done.stdout.splitlines() == expected, done.stderr


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(3, 63, 3, name="step"),
        pd.Index(np.arange(20) / 7),
        pd.date_range("2020-03-20", periods=20, tz="Europe/Paris"),
        pd.date_range("2020-03-20", periods=20),
        pd.period_range("2020Q1", periods=20, freq="Q"),
        pd.timedelta_range(0, periods=20, freq="h"),
        pd.MultiIndex.from_product([["a", "b"], range(10)]).to_flat_index(),
        pd.Index(
            [1, "1", 2.5, None, "", "a\0b", "\ud800", datetime.date(2020, 1, 1), True, "x"] * 2,
            object,
        ),
        pd.CategoricalIndex(list("ab") * 10),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_of_any_kind_come_back(labels, tmp_path):
    fit = zoo.quick_fit(CASE[0], zoo.awkward(CASE[0]).set_axis(labels))
    fit.save(tmp_path / "fit.nc")
    rows = nz.load(tmp_path / "fit.nc").data.rows
    assert (list(map(repr, rows)), rows.name) == (list(map(repr, labels)), labels.name)


@pytest.mark.parametrize("kind", zoo.MODELS)
def test_every_model_is_written_as_json(kind):
    model = kind(2).for_data(nz.as_matrix(zoo.planted(kind)))
    assert decode(json.loads(json.dumps(encode(model)))) == model


def test_a_damaged_foreign_or_newer_file_is_explained(path):
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        place = file["posterior/loadings"].id.get_chunk_info(0).byte_offset
        file.attrs["nbmf_zoo_format"] = 99
    contents = [
        (path.read_bytes(), "format 99.*Upgrade"),
        (whole[: len(whole) // 2], "damaged or cut short"),
        (b"", "damaged or cut short"),
        (whole[:place] + b"1234" + whole[place + 4 :], "damaged or cut short"),
        (b"a,b\n1,2\n", "no fit that nbmf_zoo saved"),
    ]
    zoo.awkward_fit(CASE).idata.to_netcdf(str(path), engine="h5netcdf")
    for content, message in [*contents, (path.read_bytes(), "no fit that nbmf_zoo saved")]:
        path.write_bytes(content)
        with pytest.raises(nz.DataError, match=message):
            nz.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fail(tree, scratch, **_):
        scratch.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr("xarray.DataTree.to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        zoo.awkward_fit(CASE).save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_a_checkpoint_of_another_run_is_refused(path):
    X, keeping = zoo.awkward(CASE[0]), {"checkpoint": path.with_name("run.npz")}
    zoo.quick_fit(CASE[0], X, **keeping)
    with pytest.raises(nz.DataError, match="differs in its settings"):
        zoo.quick_fit(CASE[0], X, seed=1, **keeping)
    with pytest.raises(nz.DataError, match="differs in its data"):
        zoo.quick_fit(CASE[0], X[::-1], **keeping)
    with pytest.raises(nz.DataError, match="is no checkpoint"):
        zoo.quick_fit(CASE[0], X, checkpoint=path)


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_draws(tmp_path):
    zoo.awkward(nz.models.BetaDir()).to_csv(tmp_path / "x.csv")
    command = [
        sys.executable,
        "-c",
        "import nbmf_zoo.cli as c; exit(c.main())",
        "fit",
        "x.csv",
        "--quiet",
    ]
    command += [
        "--rank",
        "3",
        "--warmup",
        "100",
        "--draws",
        "200",
        "--thin",
        "50",
        "--checkpoint-every",
        "0.5",
    ]
    subprocess.run([*command, "--out", "whole"], cwd=tmp_path, check=True)
    running = subprocess.Popen([*command, "--out", "cut"], cwd=tmp_path)
    while not (tmp_path / "cut" / "checkpoint.npz").exists():
        assert running.poll() is None
        time.sleep(0.02)
    time.sleep(1)
    running.kill()
    running.wait()
    with np.load(tmp_path / "cut" / "checkpoint.npz") as kept:
        assert 0 < max(kept[name][0] for name in kept if name.startswith("done")) < 10_100
    assert subprocess.run([*command, "--out", "cut"], cwd=tmp_path).returncode == 1
    subprocess.run([*command, "--out", "cut", "--resume"], cwd=tmp_path, check=True)
    whole, cut = (nz.load(tmp_path / name / "fit.nc").idata.posterior for name in ("whole", "cut"))
    assert cut.equals(whole)


def test_a_job_beyond_the_memory_is_refused_with_its_size():
    X = sparse.coo_array(([1.0], ([0], [0])), (10**6, 10**6))
    for model in (nz.models.BetaDir(), GaussianFactor(), nz.models.SemiNMF()):
        with pytest.raises(MemoryError, match=r"would need about 24\.0 TB .* hold only the cells"):
            nz.fit(model, X)
    with pytest.raises(nz.DataError, match="would need about"):
        nz.fit(nz.models.DirichletMultinomial(), nz.as_matrix(X, absent="missing"))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.thorough
@pytest.mark.versions
def test_the_command_heeds_a_memory_cap(tmp_path):
    sparse.save_npz(tmp_path / "x.npz", sparse.eye_array(15_000, format="csr"))
    script = (
        "import resource as r, nbmf_zoo.cli as c; r.setrlimit(r.RLIMIT_AS, (4 * 10**9,) * 2); "
        "exit(c.main())"
    )
    command = [sys.executable, "-c", script, "fit", "x.npz", "--model", "beta-dir", "--out", "r"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "would need about 5.4 GB" in line


def test_results_go_into_an_anndata_by_label():
    X = zoo.awkward(CASE[0]).set_axis([f"cell{i}" for i in range(20)])
    adata, fit = anndata.AnnData(X[::-1].assign(extra=0.0)), zoo.quick_fit(CASE[0], X)
    fit.to_anndata(adata)
    np.testing.assert_array_equal(adata.obsm["X_nbmf"], fit.scores[::-1])
    np.testing.assert_array_equal(
        adata.varm["nbmf_loadings"], np.r_[fit.loadings.T, [[np.nan] * 3]]
    )
    with pytest.raises(nz.DataError, match="Not in the AnnData"):
        fit.to_anndata(adata[:5].copy())


def test_labels_stay_text_in_the_report_and_in_a_notebook():
    X = zoo.awkward_fit(CASE).data
    hostile = [pd.Index([f"<script>$\\frac{{{i}$" for i in range(n)]) for n in X.shape]
    fit = zoo.quick_fit(CASE[0], replace(X, rows=hostile[0], columns=hostile[1]))
    page = nz.report(fit)
    for html in (page, fit._repr_html_()):
        assert "<script" not in html
        assert "&lt;script&gt;" in html
    assert page.count("src=") == page.count('src="data:image/png') == 4
