"""Two real processes in one job."""

import os
import signal

import devices
import numpy as np
import pytest
import toys
import zoo
from checks import MOST_ERRORS, errors_between
from scipy import sparse

import nbmf_zoo as nz
from nbmf_zoo.core import progress
from nbmf_zoo.fitting.effort import FIRST_ROUND
from nbmf_zoo.inference.runs import checkpoint
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import BetaDir, Collective, DirichletMultinomial, GaussianFactor, SemiNMF

FIXED = {"max_iter": 20, "tol": 0}
TOPICS, CHAIN = DirichletMultinomial(3), {"warmup": 200, "draws": 2000}
WORDS, SIGNALS = zoo.planted(TOPICS, (23, 12)), zoo.planted(SemiNMF(), (23, 6))
OWN = slice(9), slice(9, None)
VIEWS = Collective.gfa({"x": "gaussian", "y": "negative_binomial"}, 2)


def refusal(*arguments, **settings):
    with pytest.raises(nz.DataError) as caught:
        zoo.quick_fit(*arguments, mesh="rows", **settings)
    return str(caught.value)


def in_two(index, folder):
    reads, whole = [], nz.stream([folder / "first.npy", folder / "rest.npy"])
    read = whole._read
    object.__setattr__(whole, "_read", lambda *rows: reads.append(rows) or read(*rows))
    own = zoo.quick_fit(TOPICS, sparse.csr_array(WORDS[OWN[index]]), "ml", mesh="rows", **FIXED)
    own.save(folder / f"fit{index}.nc")
    streamed = zoo.quick_fit(TOPICS, whole, "ml", mesh="rows", **FIXED)
    return {
        "streamed": streamed.predict(),
        "reads": reads,
        "same rows": refusal(TOPICS, WORDS, "ml"),
        "bad cell": refusal(TOPICS, WORDS[OWN[index]] - index, "ml"),
        "bad shard": refusal(TOPICS, WORDS[: 9 * index], "ml"),
        "one checkpoint": refusal(TOPICS, WORDS[OWN[index]], "ml", checkpoint=[None, "x"][index]),
        "other call": refusal(TOPICS, WORDS[OWN[index]], "ml", seed=index),
    }


@pytest.mark.xdist_group("processes")
@pytest.mark.thorough
@pytest.mark.versions
def test_each_process_has_its_own_rows_and_all_get_the_whole_fit(tmp_path):
    np.save(tmp_path / "first.npy", WORDS[:7])
    np.save(tmp_path / "rest.npy", WORDS[7:])
    found = devices.run(in_two, tmp_path, processes=2)
    alone = zoo.quick_fit(TOPICS, WORDS, "ml", **FIXED)
    assert [one["reads"] for one in found] == [[(0, 11)], [(11, 23)]]
    for index, one in enumerate(found):
        saved = nz.load(tmp_path / f"fit{index}.nc")
        np.testing.assert_allclose(saved.objective, alone.objective, rtol=1e-5)
        for predicted in (saved.predict(), one["streamed"]):
            np.testing.assert_allclose(predicted, alone.predict(), atol=1e-4)
        assert "same rows" in one["same rows"]
        assert "is -1" in one["bad cell"]
        assert "is empty" in one["bad shard"]
        assert "differ in their checkpoint" in one["one checkpoint"]
        assert "differ in their settings" in one["other call"]


def in_rounds(index, folder):
    settings = {"until": FIRST_ROUND, "chains": 3, "mesh": "chains", "checkpoint": folder / "run"}
    # The second fit resumes from the files of the first.
    return [toys.fit(**settings).idata.posterior["scores"] for _ in range(2)]


@pytest.mark.xdist_group("processes")
@pytest.mark.thorough
@pytest.mark.versions
def test_chains_in_two_processes_make_the_same_rounds_and_resume(tmp_path):
    alone = toys.fit(until=FIRST_ROUND, chains=3)
    assert alone.settings["warmup"] == FIRST_ROUND
    for both in devices.run(in_rounds, tmp_path, processes=2):
        assert all(scores.equals(alone.idata.posterior["scores"]) for scores in both)


def other_kinds(index, folder):
    views = {"x": SIGNALS[OWN[index]], "y": WORDS[OWN[index]]}
    split = zoo.quick_fit(SemiNMF(1), SIGNALS[OWN[index]], mesh="rows", **CHAIN)
    return {
        "split": split.state.posterior.records.predicted,
        "chains": zoo.quick_fit(SemiNMF(1), SIGNALS, mesh="chains", chains=5).scores,
        "views": zoo.quick_fit(VIEWS, views, mesh="rows", **FIXED).factors["sample"],
        "real": zoo.quick_fit(GaussianFactor(2), views["x"], mesh="rows", **FIXED).scores,
    }


@pytest.mark.slow
def test_samplers_and_views_agree_with_one_process(tmp_path):
    first, second = devices.run(other_kinds, tmp_path, devices=2, processes=2)
    assert all(np.array_equal(first[name], second[name]) for name in first)
    alone = zoo.quick_fit(SemiNMF(1), SIGNALS, **CHAIN).state.posterior.records.predicted
    assert errors_between(first["split"], alone).max() < MOST_ERRORS
    for name, expected in {
        "chains": zoo.quick_fit(SemiNMF(1), SIGNALS, chains=5).scores,
        "views": zoo.quick_fit(VIEWS, {"x": SIGNALS, "y": WORDS}, **FIXED).factors["sample"],
        "real": zoo.quick_fit(GaussianFactor(2), SIGNALS, **FIXED).scores,
    }.items():
        np.testing.assert_allclose(first[name], expected, atol=1e-3)


def kept_fit(index, path):
    X = zoo.planted(BetaDir(), (23, 12))[OWN[index]]
    keeping = {"checkpoint": path, "checkpoint_every": 0} if path else {}
    return zoo.quick_fit(BetaDir(3), X, "ml", mesh="rows", max_iter=60, tol=0, **keeping)


def killed(index, folder):
    """The second dies when it is about to write, so that the first gets a file ahead of it."""
    checkpoint._PATIENCE, write = 0, Checkpoint._write

    def write_or_die(self, path):
        if index == 1 and self._chains[0][0] > 8:
            os.kill(os.getpid(), signal.SIGKILL)
        write(self, path)

    progress._GROWTH, Checkpoint._write = 1, write_or_die
    kept_fit(index, folder / "run")


def resumed(index, folder):
    resume, steps = Checkpoint.resume, []

    def noted(*arguments):
        steps.append((found := resume(*arguments))[0])
        return found

    Checkpoint.resume = noted
    return kept_fit(index, folder / "run").scores, kept_fit(index, None).scores, steps


@pytest.mark.xdist_group("processes")
@pytest.mark.thorough
@pytest.mark.versions
def test_when_one_is_killed_the_other_fails_and_the_job_resumes(tmp_path):
    survivor, victim = devices.launch(killed, tmp_path, processes=2)
    try:
        assert victim.wait(600) == -signal.SIGKILL
        assert survivor.wait(6 * devices.HEARTBEAT) != 0
    finally:
        survivor.kill()
        victim.kill()
    assert "Another process of this job has stopped" in (tmp_path / "errors0").read_text()
    for again, unbroken, steps in devices.run(resumed, tmp_path, processes=2):
        assert steps == [8, 0]
        assert again.equals(unbroken)
