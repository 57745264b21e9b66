"""Data in several files, and data so large that a fit starts from samples of its rows."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.cli import main
from nbmf_zoo.draws.similarity import cosines
from nbmf_zoo.fitting import plan, samples
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import GammaPoisson, NegBinomialNMF

GENES = pd.Index([f"g{j}" for j in range(60)])
PLANTED = np.random.default_rng(0).dirichlet(np.full(60, 0.3), 3)
DIMS, SHARES = {"loadings": ("component", "column")}, {"shares": np.ones(3) / 3}
BATCH = np.random.default_rng(1).normal(0, 0.4, 60)


def rates(count, seed):
    return np.random.default_rng(seed).gamma(0.4, 150, (count, 3)) @ PLANTED


def counts(count, seed, factors=1):
    return np.random.default_rng([seed, 1]).poisson(rates(count, seed) * factors).astype("f4")


def written(path, values, columns=GENES, prefix="", dense=False):
    adata = anndata.AnnData(values if dense else sparse.csr_matrix(values))
    adata.obs_names, adata.var_names = [f"{prefix}c{i}" for i in range(len(values))], columns
    path.parent.mkdir(exist_ok=True)
    adata.write_h5ad(path)
    return path


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(samples, "_FEWEST_ROWS", 100)
    monkeypatch.setattr(samples, "_MOST_ROWS", 200)


def test_files_follow_each_other_and_their_columns_are_matched_by_label(tmp_path):
    values = counts(12, 0)
    paths = [
        written(tmp_path / "a.h5ad", values[:5], prefix="a"),
        written(tmp_path / "b.h5ad", values[5:9, ::-1], GENES[::-1], "b"),
        written(tmp_path / "c.h5ad", values[9:], prefix="c", dense=True),
    ]
    X = pickle.loads(pickle.dumps(nz.stream(paths)))
    np.testing.assert_array_equal(X, values)
    np.testing.assert_array_equal(X[[4, 5, 11]], values[[4, 5, 11]])
    assert X.files.value_counts().to_dict() == {"a.h5ad": 5, "b.h5ad": 4, "c.h5ad": 3}
    assert (X.rows[5], X.files["bc0"]) == ("bc0", "b.h5ad")
    for source in (paths, paths[0]):
        some = nz.stream(source, columns=["g7", "g2"])
        np.testing.assert_array_equal(some, values[: len(some), [7, 2]])


def test_rows_and_files_of_one_name_are_told_apart(tmp_path):
    X = nz.stream([written(tmp_path / donor / "x.h5ad", counts(2, 0)) for donor in "ab"])
    assert list(X.rows) == ["a/x.h5ad:c0", "a/x.h5ad:c1", "b/x.h5ad:c0", "b/x.h5ad:c1"]


def test_files_that_do_not_go_together_are_refused_on_opening(tmp_path):
    good, values = written(tmp_path / "good.h5ad", counts(4, 0)), counts(4, 1)
    (cut := tmp_path / "cut.h5ad").write_bytes(good.read_bytes()[:3000])
    np.save(bare := tmp_path / "bare.npy", values)
    for other, message in [
        (written(tmp_path / "few.h5ad", values[:, 1:], GENES[1:]), "few.h5ad.* lacks 'g0'"),
        (written(tmp_path / "more.h5ad", np.c_[values, 0:4], [*GENES, "x"]), "also has 'x'"),
        (bare, "not both have labels"),
        (cut, "cut.h5ad"),
        (good, "given twice"),
    ]:
        with pytest.raises(nz.DataError, match=message):
            nz.stream([good, other])
    with pytest.raises(FileNotFoundError, match=r"gone\.h5ad"):
        nz.stream([good, tmp_path / "gone.h5ad"])
    with pytest.raises(nz.DataError, match="asked for: it lacks 'x'"):
        nz.stream([good], columns=["g1", "x"])
    with pytest.raises(nz.DataError, match="empty"):
        nz.stream([])


def test_a_bad_cell_in_the_last_file_is_refused_before_any_fitting(tmp_path, monkeypatch):
    (bad := counts(20, 1))[-1, -1] = -1
    paths = [written(tmp_path / f"{n}.h5ad", X) for n, X in enumerate([counts(20, 0), bad])]
    monkeypatch.setattr(plan, "_placed", None)
    with pytest.raises(nz.DataError, match=r"1\.h5ad:c19"):
        nz.fit(GammaPoisson(3), nz.stream(paths), progress=False)


@pytest.mark.thorough
@pytest.mark.usefixtures("small_samples")
def test_a_large_stream_has_stable_components_whose_intervals_hold(tmp_path):
    fit, endless = (
        nz.fit(GammaPoisson(3), nz.stream(counts(n, n)), batch_size=500, progress=False)
        for n in (2400, 24_000)
    )
    assert cosines(PLANTED, fit.loadings).max(axis=1).min() > 0.99
    fit.save(tmp_path / "fit.nc")
    # The samples were the start, so nothing is left to be measured on the data.
    back = nz.load(tmp_path / "fit.nc")
    assert back.stability.min() == 1
    lower, upper = back.interval(0.9, site="loadings").to_numpy()
    truth = endless.loadings.to_numpy()[cosines(fit.loadings, endless.loadings).argmax(axis=1)]
    assert 0.8 < np.mean((lower <= truth) & (truth <= upper)) < 0.99


@pytest.mark.thorough
@pytest.mark.usefixtures("small_samples")
def test_a_stream_of_noise_has_no_stable_component():
    noise = np.random.default_rng(0).poisson(1.0, (2400, 60))
    fit = nz.fit(GammaPoisson(3, alpha=0.5), nz.stream(noise), batch_size=500, progress=False)
    assert fit.stability.max() < 0.8


@pytest.mark.thorough
@pytest.mark.usefixtures("small_samples")
def test_a_run_that_is_stopped_among_its_samples_keeps_those_it_has(tmp_path, monkeypatch):
    def fitted(**more):
        X = nz.stream(counts(2400, 0))
        return nz.fit(GammaPoisson(3), X, batch_size=500, progress=False, **more)

    whole, reached, kept = fitted(), Checkpoint.reached, []

    def interrupt(self, chain, *progress):
        reached(self, chain, *progress)
        kept.append(chain)
        if len(kept) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "reached", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted(checkpoint=tmp_path / "run")
    resumed = fitted(checkpoint=tmp_path / "run")
    assert sorted(filter(None, kept)) == list(range(1, 13))
    assert resumed.interval(site="loadings").identical(whole.interval(site="loadings"))


def test_a_component_that_few_samples_found_is_kept_if_it_fits_better():
    def merit(sites):
        return cosines(PLANTED, sites["loadings"]).max(axis=1).sum()

    each = [
        {"loadings": PLANTED[[0, 1, 2 if n == 7 else 0]] * (1 + n / 99), **SHARES}
        for n in range(12)
    ]
    assert merit(samples.Pool(GammaPoisson(3), DIMS, each, merit).agreed()) == pytest.approx(3)


def test_the_splits_of_the_samples_are_even_and_orthogonal():
    each = [{"loadings": PLANTED, "rows": np.array([n]), **SHARES} for n in range(12)]
    halves = samples.Pool(GammaPoisson(3), DIMS, each, lambda _: 0).halves()
    signs = np.array([np.where(np.isin(range(12), one["rows"]), 1, -1) for one in halves[::2]])
    np.testing.assert_array_equal(signs @ np.c_[signs.T, np.ones(12)], 12 * np.eye(6, 7))


@pytest.mark.thorough
@pytest.mark.usefixtures("small_samples")
@pytest.mark.parametrize("kind", [GammaPoisson, NegBinomialNMF])
def test_the_file_can_be_a_batch(kind, tmp_path):
    # The third file is so small that most blocks lack it.
    parts = counts(1200, 0), counts(1200, 1, np.exp(BATCH)), counts(30, 2, np.exp(-BATCH))
    X = nz.stream([written(tmp_path / f"{n}.h5ad", part) for n, part in enumerate(parts)])
    fit = nz.fit(kind(3), X, covariates=X.files, batch_size=200, progress=False)
    assert fit.method == "stochastic_vb"
    common = PLANTED.mean(axis=0) > 0.01
    errors = (fit.effects.to_numpy() - [BATCH, -BATCH])[:, common]
    assert (errors.std(axis=1) < [0.04, 0.15]).all()
    assert abs(errors[0].mean()) < 0.1
    lower, upper = fit.interval(0.9, site="effects").to_numpy()[:, 0]
    assert np.mean((lower <= BATCH) & (upper >= BATCH)) > 0.8


@pytest.mark.thorough
def test_streamed_negative_binomial_counts_get_the_answer_of_vb():
    X = np.random.default_rng(0).negative_binomial(4, 4 / (4 + 5 * rates(1500, 0)))
    whole = nz.fit(NegBinomialNMF(3), X, effort="quick", progress=False)
    fit = nz.fit(NegBinomialNMF(3), nz.stream(X), batch_size=250, progress=False)
    assert cosines(whole.loadings, fit.loadings).max(axis=1).min() > 0.995
    assert float(fit.means["dispersion"]) == pytest.approx(float(whole.means["dispersion"]), 0.05)


def test_large_data_in_memory_is_streamed_unless_the_call_asks_for_more(monkeypatch):
    monkeypatch.setattr(plan, "_MANY_ROWS", 100)
    monkeypatch.setattr(plan, "_MANY_CELLS", 1000)

    def method(X, **given):
        request = plan.Request.of(GammaPoisson(3), X, **given)
        return plan.plan_of(request, plan.Layout()).method

    X = counts(100, 0)
    assert method(X) == method(X, covariates=np.arange(100) % 2) == "stochastic_vb"
    others = {"effort": "thorough"}, {"chains": 2}, {"prevalence": np.arange(100) % 2}
    assert "stochastic_vb" not in {method(X[1:]), *(method(X, **given) for given in others)}


@pytest.mark.thorough
def test_the_command_takes_several_files(tmp_path, capsys):
    parts = counts(150, 0), counts(150, 1, np.exp(BATCH))
    paths = [str(written(tmp_path / f"{n}.h5ad", part)) for n, part in enumerate(parts)]
    rest = ["--rank", "3", "--quiet", "--out", str(tmp_path / "out")]
    assert main(["fit", *paths, "--by-file", *rest]) == 0
    effects = pd.read_csv(tmp_path / "out" / "effects.csv", index_col=0)
    assert np.corrcoef(effects.loc["file[1.h5ad]"], BATCH)[0, 1] > 0.8
    assert len(pd.read_csv(tmp_path / "out" / "scores.csv")) == 300
    for words, message in [
        ([paths[0], "--by-file"], "name several"),
        ([*paths, "--transpose"], "leave --transpose out"),
        ([paths[0], "gone.h5ad"], "gone.h5ad"),
    ]:
        assert main(["fit", *words, *rest, "--overwrite"]) == 1
        assert message in capsys.readouterr().err
