"""The independent searches of a fit, and the short runs whose consensus starts each."""

import numpy as np
import pytest
import toys
import zoo

from nbmf_zoo.fitting.effort import EFFORTS
from nbmf_zoo.inference.drivers import beginning
from nbmf_zoo.inference.runs.search import consensus, unanimous

pytestmark = pytest.mark.xdist_group("toys")


@pytest.fixture
def pools(monkeypatch):
    """The short runs of each consensus that is taken, with 3 searches or chains of 5 each."""
    found = []
    monkeypatch.setitem(
        EFFORTS, "normal", EFFORTS["normal"]._replace(chains=3, searches=3, trials=5, work=0)
    )
    monkeypatch.setattr(
        beginning, "consensus", lambda runs, named: found.append(runs) or consensus(runs, named)
    )
    return found


def test_the_consensus_outvotes_runs_that_each_err_in_their_own_way():
    rng, true = np.random.default_rng(0), np.kron(np.eye(6), np.full(4, 0.25))
    runs = []
    for k in range(4):
        # Each of these runs merges two components, and splits a third.
        a, b, c = (np.arange(3) + 2 * k + k // 3) % 6
        run = true.copy()
        run[a] = (true[a] + true[b]) / 2
        run[b], run[c] = (true[c] * np.tile(part, 6) for part in ([2, 1, 1, 0], [0, 1, 1, 2]))
        runs.append(run)
    runs = [rng.permutation(run * rng.uniform(0.9, 1.1, run.shape)) for run in (*runs, true, true)]

    def error(loadings):
        return np.abs(loadings[:, None] - true).sum(axis=-1).min(axis=0).mean()

    assert error(consensus(np.array(runs))) < min(map(error, runs)) < 0.1


def test_the_consensus_finds_components_that_no_single_run_has_all_of():
    rng, true = np.random.default_rng(0), np.kron(np.eye(20), np.full(4, 0.25))
    runs = np.array([true] * 8)
    for run in runs:
        a, b, c = rng.permutation(20)[:3]
        run[a] = (true[a] + true[b]) / 2
        run[b], run[c] = (true[c] * np.tile(part, 20) for part in ([2, 1, 1, 0], [0, 1, 1, 2]))
    found = consensus(runs + rng.uniform(0, 0.01, runs.shape))
    assert np.abs(found[:, None] - true).max(axis=-1).min(axis=0).max() < 0.05


def test_the_consensus_keeps_its_rank_when_components_repeat_or_are_empty():
    run = np.array([[1, 0, 0], [1, 0, 0], [0, 0, 0], [0, 1, 1.0]])
    assert sorted(consensus(np.array([run, run[::-1], run])).tolist()) == sorted(run.tolist())


def test_each_chain_starts_from_the_consensus_of_trials_that_no_other_has(pools):
    fit = zoo.quick_fit(toys.Toy(), toys.X, "rest", warmup=None, draws=None)
    assert np.shape(pools) == (3, 5, 1, 4)
    assert len(np.unique(np.reshape(pools, (15, 4)), axis=0)) == 15
    starts = fit.idata.posterior["loadings"][:, 0].to_numpy().tolist()
    np.testing.assert_allclose(sorted(starts), sorted(consensus(p).tolist() for p in pools))


def test_an_optimiser_keeps_the_highest_of_its_searches(pools):
    fit = toys.fit("stay")
    assert len(np.unique(np.reshape(pools, (-1, 4)), axis=0)) == 15
    np.testing.assert_allclose(fit.loadings, max(map(consensus, pools), key=np.sum))
    assert fit.objective[-1] == pytest.approx(float(fit.loadings.sum()))
    assert fit.loadings.equals(toys.fit("stay").loadings)


@pytest.mark.parametrize(
    ("given", "searches", "pooled"),
    [
        ({"max_iter": 50}, 1, 0),
        ({"tol": 1e-3}, 1, 0),
        ({"effort": "quick"}, 1, 0),
        ({"start": {"loadings": np.ones((1, 4))}}, 1, 0),
        ({"start": "random"}, 3, 0),
        ({"max_iter": 50, "effort": "normal"}, 3, 3),
    ],
    ids=["max_iter", "tol", "quick", "values", "random", "both"],
)
def test_limits_or_a_start_of_the_users_own_cut_the_search(pools, given, searches, pooled):
    fit = toys.fit("stay", **given)
    assert (fit.settings["searches"], len(pools)) == (searches, pooled)
    assert (
        bool(np.isnan(fit.stability).all()) == ("stability" not in fit.summary()) == (searches == 1)
    )


def test_a_resumed_fit_does_not_search_again(pools, tmp_path):
    first, again = (toys.fit("stay", checkpoint=tmp_path / "run.npz") for _ in range(2))
    assert len(pools) == 3
    assert again.loadings.equals(first.loadings)
    assert again.stability.equals(first.stability)


def test_short_runs_are_unanimous_only_if_three_have_every_component():
    rng = np.random.default_rng(0)
    truth = rng.dirichlet(np.full(30, 0.5), 3)
    runs = [rng.permutation(truth * rng.uniform(0.9, 1.1, truth.shape)) for _ in range(3)]
    merged = np.array([truth[0], truth[0], truth[1:].mean(axis=0)])
    assert unanimous(runs)
    assert not any(map(unanimous, [runs[:2], [*runs, merged], [merged, *runs], [merged] * 3]))
