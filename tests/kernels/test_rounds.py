"""How long a run is, where the user has left that to `effort`."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import toys

import nbmf_zoo as nz
from nbmf_zoo.fitting.effort import EFFORTS, FIRST_ROUND
from nbmf_zoo.fitting.plan import plan_of
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.inference.parallel.mesh import layout_of
from nbmf_zoo.inference.runs.checkpoint import Checkpoint
from nbmf_zoo.models import (
    BetaDir,
    Collective,
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
    LogisticFactor,
)

pytestmark = pytest.mark.xdist_group("toys")

# The second round still drifts, and the third keeps only later sweeps.
THREE_ROUNDS = {"until": 2 * FIRST_ROUND}
ENDLESS = {"until": 100 * FIRST_ROUND}


@pytest.fixture(autouse=True)
def four_rounds(monkeypatch):
    normal = EFFORTS["normal"]._replace(work=1e30, most_sweeps=8 * FIRST_ROUND)
    monkeypatch.setitem(EFFORTS, "normal", normal)


def sweeps(fit):
    return fit.idata.sample_stats["sweep"].to_numpy()


def unconverged(**settings):
    with pytest.warns(nz.ConvergenceWarning, match="still drifting") as caught:
        fit = toys.fit("settle", **ENDLESS, **settings)
    assert len(caught) == 1
    return fit


@pytest.mark.parametrize(("until", "rounds"), [(0, 1), (1, 2), (2, 4)])
def test_chains_stop_after_the_first_round_that_converges(until, rounds):
    fit, normal = toys.fit(until=until * FIRST_ROUND), EFFORTS["normal"]
    warmup, draws, thin = (fit.settings[name] for name in ("warmup", "draws", "thin"))
    assert fit.converged
    assert (2 * warmup, 2 * draws * thin, draws) == (*[rounds * FIRST_ROUND] * 2, normal.draws)
    kept = list(range(warmup + thin, rounds * FIRST_ROUND + 1, thin))
    assert sweeps(fit).tolist() == [kept] * normal.chains


def test_chains_that_never_converge_stop_at_the_budget_and_warn_once():
    assert sweeps(unconverged()).max() == 8 * FIRST_ROUND


@pytest.mark.parametrize(("effort", "rounds"), [(None, 2), ("thorough", 4)])
def test_steady_chains_that_disagree_go_on_only_for_a_thorough_fit(effort, rounds, monkeypatch):
    monkeypatch.setitem(EFFORTS, "thorough", EFFORTS["normal"]._replace(most_sweeps=4000))
    with pytest.warns(nz.ConvergenceWarning, match="settled on its own details. Rely on"):
        fit = toys.fit("apart", effort=effort)
    assert (sweeps(fit).max(), fit.converged) == (rounds * FIRST_ROUND, False)


@pytest.mark.parametrize(
    ("model", "mean", "given", "method"),
    [
        (GammaPoisson(2), 6, {}, "vb"),
        (DirichletMultinomial(2), 6, {"effort": "quick"}, "vb"),
        (GammaPoisson(2), 2, {}, "collapsed_gibbs"),
        (GammaPoisson(5), 6, {}, "collapsed_gibbs"),
        (ConditionalGammaPoisson(2), 6, {}, "collapsed_gibbs"),
        (GammaPoisson(2), 6, {"method": "gibbs"}, "gibbs"),
        (GammaPoisson(2), 6, {"effort": "thorough"}, "collapsed_gibbs"),
        (GammaPoisson(2), 6, {"chains": 2}, "collapsed_gibbs"),
        (GammaPoisson(2), 6, {"warmup": 0}, "collapsed_gibbs"),
        (GammaPoisson(), 6, {"known": np.ones((1, 16))}, "gibbs"),
    ],
)
def test_long_rows_get_vb_unless_the_call_has_a_use_for_a_sampler(model, mean, given, method):
    X = np.random.default_rng(0).poisson(mean, (20, 16))
    assert plan_of(Request(model, X, **given), layout_of(None)).method == method


def test_the_budget_follows_the_cost_of_a_sweep(monkeypatch):
    asked = []

    def costly(cells, lines, rank):
        asked.append((cells, lines, rank))
        return EFFORTS["normal"].work / (3 * FIRST_ROUND)

    monkeypatch.setattr(toys.Settle, "facts", replace(toys.Settle.facts, sweep_work=costly))
    assert sweeps(unconverged()).max() == 2 * FIRST_ROUND
    assert asked == [(12, 7, 1)]


@pytest.mark.filterwarnings("ignore::nbmf_zoo.ConvergenceWarning")
def test_dear_sweeps_shorten_a_searched_chain_unless_it_is_beta_dirs(monkeypatch):
    monkeypatch.setitem(EFFORTS, "normal", EFFORTS["normal"]._replace(work=1, chains=1))
    short = toys.fit("rest").settings
    assert short["warmup"] + short["draws"] * short["thin"] == FIRST_ROUND // 4
    blocks = np.kron(np.eye(2), np.ones((6, 4)))
    assert nz.fit(BetaDir(2), blocks, progress=False).settings["warmup"] == FIRST_ROUND // 2


@pytest.mark.parametrize(
    ("given", "shape", "total"),
    [
        ({"warmup": 20}, (2, 500), 520),
        ({"draws": 30}, (2, 30), 530),
        ({"thin": 3}, (2, 500), 2000),
        ({"draws": 30, "chains": 3, "effort": "thorough"}, (3, 30), 530),
        ({"chains": 3}, (3, 500), 8 * FIRST_ROUND),
        ({"effort": "quick"}, (2, 500), FIRST_ROUND),
    ],
    ids=str,
)
def test_a_given_length_or_number_of_chains_is_obeyed(given, shape, total):
    made = sweeps(unconverged(**given))
    assert (made.shape, made.max()) == (shape, total)


def test_rounds_go_on_with_the_same_chains_and_a_seed_fixes_them():
    fit = toys.fit(**THREE_ROUNDS)
    lengths = {name: fit.settings[name] for name in ("chains", "warmup", "draws", "thin")}
    for same in (toys.fit(**THREE_ROUNDS), toys.fit(**THREE_ROUNDS, **lengths)):
        assert same.idata.posterior.equals(fit.idata.posterior)
    assert not toys.fit(**THREE_ROUNDS, seed=1).idata.posterior.equals(fit.idata.posterior)


def test_a_memory_budget_spaces_the_last_rounds_draws_evenly():
    with pytest.warns(UserWarning, match="memory budget|still drifting"):
        fit = toys.fit(**ENDLESS, memory_budget=30_000)
    kept = sweeps(fit)[0]
    assert len(kept) < fit.settings["draws"]
    assert (len(set(np.diff(kept))), kept[-1]) == (1, 8 * FIRST_ROUND)
    assert kept[0] > fit.settings["warmup"]


@pytest.mark.parametrize("stop", [0.7, 1, 1.001, 2, 3.5])
def test_a_run_that_is_stopped_in_any_round_resumes_to_the_same_draws(stop, tmp_path, monkeypatch):
    settings, reached, redone = {"checkpoint": tmp_path / "run.npz"}, Checkpoint.reached, []

    def interrupt(self, chain, done, arrays):
        reached(self, chain, done, arrays)
        if chain == 1 and done >= stop * FIRST_ROUND:
            raise KeyboardInterrupt

    def note(self, chain, done, arrays):
        redone.extend([done] * (chain == 1))
        reached(self, chain, done, arrays)

    unbroken = toys.fit(**THREE_ROUNDS)
    monkeypatch.setattr("nbmf_zoo.inference.drivers.sampling._BATCH", 32)
    monkeypatch.setattr(Checkpoint, "reached", interrupt)
    with pytest.raises(KeyboardInterrupt):
        toys.fit(**THREE_ROUNDS, **settings)
    monkeypatch.setattr(Checkpoint, "reached", note)
    # The second time, the file holds the finished run.
    for _ in range(2):
        resumed = toys.fit(**THREE_ROUNDS, **settings)
        assert resumed.settings == unbroken.settings
        assert resumed.idata.posterior.equals(unbroken.idata.posterior)
    assert min(redone) > stop * FIRST_ROUND
    assert redone == sorted(set(redone))


def test_a_checkpoint_of_another_budget_is_refused(tmp_path):
    toys.fit(chains=2, checkpoint=tmp_path / "run.npz")
    with pytest.raises(nz.DataError, match="differs in its settings"):
        toys.fit(chains=2, checkpoint=tmp_path / "run.npz", effort="thorough")


def test_chains_on_devices_make_the_same_rounds():
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("chains",))
    one, spread = toys.fit(**THREE_ROUNDS), toys.fit(**THREE_ROUNDS, mesh=mesh)
    assert spread.settings == one.settings
    assert spread.idata.posterior.equals(one.idata.posterior)


def test_the_bar_is_full_when_the_chains_converge_early(capsys):
    toys.fit(progress=True)
    assert "{0}/{0}".format(EFFORTS["normal"].chains * FIRST_ROUND) in capsys.readouterr().err


def test_a_low_r_hat_is_not_enough_without_effective_draws():
    with pytest.warns(nz.ConvergenceWarning, match=r"only \d+ effective draws .* 100 are needed"):
        fit = toys.fit(chains=2, draws=40, thin=20)
    assert fit.diagnostics()["r_hat"].max() <= 1.1
    assert not fit.converged


@pytest.mark.parametrize("effort", ["fast", "", 2, True, ["quick"]], ids=repr)
def test_an_unknown_effort_is_refused(effort):
    with pytest.raises(ValueError, match="effort must be 'quick', 'normal' or 'thorough', not"):
        toys.fit(effort=effort)


def test_a_quick_fit_takes_the_quick_method_and_options_unless_it_is_given_others():
    assert (toys.fit().method, toys.fit(effort="quick").method) == ("settle", "stay")
    assert toys.fit("settle").settings["options"] == {}
    assert toys.fit("settle", effort="quick").settings["options"] == {"memory": 0.25}
    assert toys.fit("settle", effort="quick", memory=0).settings["options"] == {"memory": 0}


@pytest.mark.parametrize(
    ("model", "default"),
    [
        (LogisticFactor(), "vb_quadrature"),
        (LogisticFactor(explicit_noise=True), "vb"),
        (Collective.cca({"x": "gaussian", "y": "bernoulli"}), "vb_quadrature"),
        (Collective.cca(["x", "y"]), "vb"),
    ],
)
def test_logits_are_fitted_by_quadrature_where_it_applies(model, default):
    assert (nz.methods(model)[0], model.quick_method) == (default, "vb")


def test_the_estimator_passes_its_effort_on():
    estimator = nz.Factorizer(toys.Toy(), effort="quick")
    assert estimator.fit(toys.X).fit_.method == "stay"
    assert estimator.set_params(effort=None).fit(toys.X).n_iter_ == FIRST_ROUND
