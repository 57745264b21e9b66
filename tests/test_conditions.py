"""Threads, forks, full disks, quotas and accelerators: the conditions of real use."""

import copy
import errno
import pickle
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Barrier

import anndata
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import toys
from numpyro import handlers

import nbmf_zoo as nz
from nbmf_zoo.core import cgroups, threads
from nbmf_zoo.core.threads import cores
from nbmf_zoo.data import _memory
from nbmf_zoo.inference.cpu import splitmix
from nbmf_zoo.models import GammaPoisson, latent

COUNTS = np.random.default_rng(0).poisson(3, (12, 5)).astype(float)


def test_each_thread_has_its_own_handlers():
    both = Barrier(2)

    def traced(name):
        with handlers.trace() as trace:
            both.wait(30)
            numpyro.sample(name, dist.Normal(), obs=0.0)
            both.wait(30)
        return list(trace)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(traced, "ab")) == [["a"], ["b"]]


@pytest.mark.thorough
def test_fits_in_two_threads_equal_those_made_alone():
    def fit(rank):
        return nz.fit(GammaPoisson(rank), COUNTS, "map", max_iter=20, tol=0).loadings

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, (2, 3)))
    assert all(one.equals(fit(rank)) for one, rank in zip(together, (2, 3), strict=True))


FORKING = """
import os, sys, jax, nbmf_zoo as nz
for used in (False, True):
    if used:
        jax.numpy.ones(1).block_until_ready()
    if not os.fork():
        try:
            nz.fit(nz.models.BetaDir(1), [[2]])
        except Exception as error:
            print(used, type(error).__name__, "spawn" in str(error), flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.thorough
@pytest.mark.versions
@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_only_a_fork_of_a_process_that_used_jax_is_refused():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, timeout=200)
    assert done.stdout.decode().splitlines() == ["False DataError False", "True RuntimeError True"]


@pytest.mark.xdist_group("toys")
def test_a_checkpoint_that_cannot_be_written_costs_one_warning(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(UserWarning, match="No space left") as caught:
        fit = toys.fit("stay", checkpoint=tmp_path / "run.npz", checkpoint_every=0)
    assert (len(caught), list(tmp_path.iterdir())) == (1, [])
    assert fit.loadings.equals(toys.fit("stay").loadings)


def own_class(prior_scale, noise):
    @dataclass(frozen=True)
    class Own(nz.models.Model):
        rank: int = 1
        support = nz.models.REAL

        def prior(self, shape):
            normal = dist.Normal(0, prior_scale)
            return {
                "scores": latent("scores", normal, {"row": shape[0], "component": 1}),
                "loadings": latent("loadings", normal, {"component": 1, "column": shape[1]}),
            }

        def observation(self, sites, at):
            return dist.Normal(at.product(sites["scores"], sites["loadings"]), noise)

    return Own()


@pytest.mark.thorough
def test_the_checkpoint_of_an_edited_class_is_refused(tmp_path):
    def fit(*edits):
        run = {"max_iter": 5, "tol": 0, "progress": False, "checkpoint": tmp_path / "run.npz"}
        return nz.fit(own_class(*edits), COUNTS, "map", **run)

    assert fit(1, 1).loadings.equals(fit(1, 1).loadings)
    for edits in ((2, 1), (1, 2)):
        with pytest.raises(nz.DataError, match="differs in its model"):
            fit(*edits)


def laplace(X):
    scores = numpyro.sample("scores", dist.Normal().expand([len(X), 1]))
    loadings = numpyro.sample("loadings", dist.Normal().expand([1, X.shape[1]]))
    numpyro.sample("obs", dist.Laplace(scores @ loadings), obs=X)


@pytest.mark.thorough
def test_the_fit_of_a_function_is_pickled():
    fit = nz.fit(laplace, COUNTS, "map", max_iter=5, tol=0, progress=False)
    again = pickle.loads(pickle.dumps(fit))
    assert again.predict().equals(fit.predict())
    assert again.model.support is nz.models.REAL


@pytest.mark.parametrize("kind", ["memory", "npy", "memmap", "view", "parquet", "h5ad", "backed"])
def test_a_copied_stream_keeps_its_cells(kind, tmp_path):
    np.save(tmp_path / "m.npy", COUNTS)
    np.save(tmp_path / "taller.npy", np.r_[COUNTS[:1], COUNTS])
    frame = pd.DataFrame(COUNTS, list("abcdefghijkl"), list("vwxyz"))
    frame.to_parquet(tmp_path / "m.parquet")
    anndata.AnnData(frame).write_h5ad(tmp_path / "m.h5ad")
    sources = {
        "memory": lambda: COUNTS,
        "memmap": lambda: np.load(tmp_path / "m.npy", "r"),
        "view": lambda: np.load(tmp_path / "taller.npy", "r")[1:],
        "backed": lambda: anndata.read_h5ad(tmp_path / "m.h5ad", "r"),
    }
    X = nz.stream(sources[kind]() if kind in sources else tmp_path / f"m.{kind}")
    for again in (copy.copy(X), copy.deepcopy(X), pickle.loads(pickle.dumps(X))):
        np.testing.assert_array_equal(again, COUNTS)


def test_threads_that_share_a_parquet_stream_get_their_own_rows(tmp_path):
    values = np.arange(40_000.0)[:, None] * [1, 0.3, 0.9]
    pd.DataFrame(values, columns=list("abc")).to_parquet(tmp_path / "m.pq", row_group_size=500)
    X = nz.stream(tmp_path / "m.pq")
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda top: X[top : top + 200].values, range(0, len(X), 200)))
    np.testing.assert_array_equal(np.concatenate(blocks), values)


@pytest.mark.xdist_group("toys")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_file_that_is_replaced_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "fit.nc").touch()
    path.chmod(mode)
    toys.fit("stay").save(path)
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_size > 0) == (mode, True)


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/job/step\n",
            "job/step/memory.max": "max",
            "job/memory.max": "900",
            "job/memory.current": "500",
            "job/memory.stat": "anon 300\nfile 200\n",
            "job/cpu.max": "50000 100000",
            "job/step/cpu.max": "max 100000",
        },
        {
            "self": "4:memory:/job/step\n3:cpu,cpuacct:/job\n",
            "memory/job/memory.limit_in_bytes": "700",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_an_outer_cgroup_bind(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(threads, "_quota_in", threads._quota_in.__wrapped__)
    assert (cgroups.memory_left(100), cgroups.cpu_quota(), cores()) == (600, 0.5, 1)


def test_the_memory_estimate_counts_the_rank_and_the_tokens(monkeypatch):
    monkeypatch.setattr(_memory, "free_bytes", lambda: 6e7)
    for method in (None, "ml"):
        with pytest.raises(nz.DataError, match="at rank 10000,"):
            nz.fit(GammaPoisson(10_000), COUNTS, method)
    with pytest.raises(nz.DataError, match="with 4,480,000 tokens"):
        nz.fit(GammaPoisson(2), np.full((400, 400), 28), "collapsed_gibbs")


def test_a_loop_is_cached_under_a_name_that_follows_its_helpers(monkeypatch):
    loops = "nbmf_zoo.inference.kernels.binary.moves.schedule"
    assert any("def list_occupied" in text for text in splitmix._sources(loops))

    def name(text, width):
        def loop():
            return width

        monkeypatch.setattr(splitmix, "_sources", lambda _: [text])
        return splitmix.sweep(loop)._cache._impl.filename_base

    assert name("old", 8) == name("old", 8)
    assert len({name("old", 8), name("new", 8), name("old", 16)}) == 3
