import _thread
import gc
import subprocess
import sys
import threading
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.core import progress
from nbmf_zoo.inference import Optimiser, Sampler, register
from nbmf_zoo.models import BetaDir, latent


@dataclass(frozen=True)
class Counting(nz.models.Model):
    """A user's model, whose kernels count their steps so that the drivers can be read off."""

    def prior(self, shape):
        sizes = {"row": shape[0], "component": self.rank, "column": shape[1]}
        return {
            "scores": latent(
                "scores", dist.Exponential(), {"row": shape[0], "component": self.rank}
            ),
            "loadings": latent("loadings", dist.Normal(), dict(list(sizes.items())[1:])),
        }

    def observation(self, sites, at):
        return dist.Normal(at.product(sites["scores"], sites["loadings"]), 0.1)


class Counts:
    def random_start(self, key):
        return {"scores": jnp.zeros((3, 1)), "loadings": jnp.ones((1, 3))}

    def init(self, key, start):
        return start


@register(Counting, "count")
class CountSweeps(Counts, Sampler):
    def step(self, key, state):
        return {**state, "scores": state["scores"] + 1}


@register(Counting, "halve")
class Halve(Counts, Optimiser):
    def step(self, key, state):
        return {**state, "scores": state["scores"] + 1}, -1 - 0.5 ** state["scores"][0, 0]


@register(Counting, "wobble")
class Wobble(Counts, Sampler):
    """Independent draws around loadings that each chain picks at its start, so far `apart`."""

    def __init__(self, model, data, *, apart=0.0, **settings):
        super().__init__(model, data, **settings)
        self.apart = apart

    def init(self, key, start):
        return {**start, "loadings": 1 + self.apart * jax.random.uniform(key, (1, 3))}

    def step(self, key, state):
        return {**state, "scores": 1 + 0.01 * jax.random.normal(key, (3, 1))}


X = np.eye(3)


def kept_sweeps(**settings):
    fit = zoo.quick_fit(Counting(1), X, "count", **settings)
    return fit, fit.idata.posterior["scores"][..., 0, 0].to_numpy().tolist()


@pytest.mark.parametrize(("warmup", "draws", "thin"), [(0, 1, 1), (7, 5, 3), (1000, 700, 2)])
def test_a_chain_makes_warmup_plus_draws_times_thin_sweeps(warmup, draws, thin):
    _, sweeps = kept_sweeps(chains=3, warmup=warmup, draws=draws, thin=thin)
    assert sweeps == [list(range(warmup + thin, warmup + draws * thin + 1, thin))] * 3


def test_draws_beyond_the_budget_are_spaced_evenly_and_the_fit_says_so():
    with pytest.warns(UserWarning, match="25 of the 100 draws"):
        fit, sweeps = kept_sweeps(warmup=10, draws=100, memory_budget=2 * 30 * 71 * 4)
    assert sweeps[0] == list(range(14, 111, 4))
    assert "memory budget" in repr(fit)


@pytest.mark.parametrize("model", [zoo.slow(BetaDir(3)), BetaDir(3, 1, 1, 0.5)], ids=repr)
def test_the_pace_of_the_calls_does_not_change_the_draws(model, monkeypatch):
    usual = zoo.quick_fit(model, zoo.awkward(model), thin=3)
    monkeypatch.setattr(progress, "_SECONDS_PER_CALL", 0)
    np.testing.assert_array_equal(zoo.quick_fit(model, usual.data, thin=3).scores, usual.scores)


@pytest.mark.slow
def test_one_seed_gives_one_result_in_another_process_and_no_jax_setting_changes():
    program = """
import jax
before = dict(jax.config.values)
import numpy as np, nbmf_zoo as nz
fit = nz.fit(nz.models.BetaDir(3), np.tri(20, 10), warmup=150, draws=100, progress=False)
assert all(jax.config.values[name] == value for name, value in before.items())
print(fit.scores.to_numpy().tobytes().hex())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    here = zoo.quick_fit(BetaDir(3), np.tri(20, 10))
    assert done.stdout.strip() == here.scores.to_numpy().tobytes().hex(), done.stderr


@pytest.mark.parametrize(
    ("method", "options", "verdict"),
    [
        ("count", {}, r"^Not converged: .* still drifting.* effort='thorough', or raise warmup"),
        ("wobble", {"apart": 5.0}, r"^The chains are stuck in \d different modes: .* best mode"),
    ],
)
def test_fit_warns_of_drift_and_of_different_modes_and_tells_them_apart(method, options, verdict):
    with pytest.warns(nz.ConvergenceWarning, match=verdict) as caught:
        fit = nz.fit(Counting(1), X, method, progress=False, **options)
    assert [str(warning.message) for warning in caught] == [" ".join(fit.notes[:2])]
    assert "found by every chain" in fit.notes[1]
    assert not fit.converged


def test_chains_that_agree_raise_no_warning():
    assert nz.fit(Counting(1), X, "wobble", progress=False).verdict.startswith("Converged")


def test_optimisers_stop_when_settled_or_warn():
    settled = nz.fit(Counting(1), X, "halve", progress=False)
    assert settled.converged
    assert len(settled.objective) == float(settled.scores[0, 0]) == 40
    assert (
        len(nz.fit(Counting(1), X, "halve", max_iter=999, tol=0, progress=False).objective) == 999
    )
    with pytest.warns(nz.ConvergenceWarning, match="Raise max_iter"):
        assert not nz.fit(Counting(1), X, "halve", max_iter=5, progress=False).converged


def test_the_bar_shows_the_time_remaining_on_standard_error(capsys):
    kept_sweeps(progress=True)
    shown = capsys.readouterr()
    assert not shown.out
    assert "500/500" in shown.err
    assert "remaining" in shown.err


@pytest.mark.parametrize(
    ("model", "method", "endless"),
    [
        pytest.param(
            BetaDir(3),
            None,
            {"warmup": 10**8},
            marks=pytest.mark.xdist_group("beta-dir-collapsed_gibbs-numba"),
        ),
        pytest.param(
            nz.models.GammaPoisson(3),
            "ml",
            {"max_iter": 10**8, "tol": 0},
            marks=pytest.mark.xdist_group("gamma-poisson-ml-numba"),
        ),
    ],
)
@pytest.mark.thorough
@pytest.mark.versions
def test_ctrl_c_ends_a_run_that_would_take_hours_and_leaves_no_thread(
    model, method, endless, request
):
    # Python drops a Ctrl-C that lands in a finalizer, as one during a garbage collection would.
    gc.disable()
    request.addfinalizer(gc.enable)
    before = set(threading.enumerate())
    zoo.quick_fit(model, zoo.awkward(model), method)
    (timer := threading.Timer(1, _thread.interrupt_main)).start()
    with pytest.raises(KeyboardInterrupt):
        zoo.quick_fit(model, zoo.awkward(model), method, **endless)
    timer.join()
    # XLA cannot be stopped. What it has begun to compile is finished, and kept for the next fit.
    for thread in threading.enumerate():
        if thread.name.startswith("background"):
            thread.join()
    assert set(threading.enumerate()) <= before


@pytest.mark.slow
def test_a_declared_model_gets_the_generic_methods():
    data = np.outer([1, 2, 3], [1, -1, 0.5])
    assert nz.methods(Counting(1)) == ["nuts", "count", "halve", "wobble", "map", "svi"]
    np.testing.assert_allclose(zoo.quick_fit(Counting(1), data, "map").predict(), data, atol=0.05)


def test_a_subclass_that_changes_the_model_loses_the_hand_written_kernels():
    class Renamed(BetaDir):
        pass

    class Changed(BetaDir):
        def observation(self, sites, at):
            return dist.Bernoulli(at.product(sites["scores"], sites["loadings"]) / 2)

    assert nz.methods(Renamed) == nz.methods(BetaDir)
    assert nz.methods(Changed) == ["map", "nuts", "svi"]


def test_independent_rows_are_claimed_for_one_prior_and_lapse_with_it():
    class NewPrior(BetaDir):
        def prior(self, shape):
            return super().prior(shape)

    class Claimed(NewPrior):
        independent_rows = True

    kinds = BetaDir, type("Renamed", (BetaDir,), {}), NewPrior, Claimed, Counting
    assert [kind(2).traits.independent_rows for kind in kinds] == [True, True, False, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "gibs"}, "no method 'gibs'. Choose from: collapsed_gibbs"),
        ({"chains": 0}, "chains must be a whole number from 1"),
        ({"draws": 2.5}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"method": "vb", "tol": float("nan")}, "tol must be"),
        ({"method": "vb", "backend": "numba"}, "no backend 'numba'"),
        ({"start": {"scores": np.ones((2, 2))}}, r"has shape \(2, 2\), not \(3, 2\)"),
        ({"start": {"loadings": -np.ones((2, 3))}}, "outside its support"),
        ({"start": {"loadings": np.full((2, 3), 5)}}, "outside its support"),
        ({"start": {"alpha": np.zeros(2)}}, "outside its support"),
        ({"start": {"weights": 1}}, "the latent sites are"),
        ({"sweeps": 5}, "takes no argument 'sweeps'"),
        ({"model": BetaDir}, r"Pass an instance, BetaDir\(\)"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nz.fit(**{"model": BetaDir(2), "X": X, **arguments})


def test_a_setting_that_does_not_apply_is_refused():
    with pytest.raises(ValueError, match="'halve' takes no chains"):
        nz.fit(Counting(1), X, "halve", chains=4, progress=False)


def test_a_local_x64_reaches_the_chains():
    with jax.enable_x64():
        fit, _ = kept_sweeps()
    assert fit.idata.posterior["scores"].dtype == np.float64


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_large_run_stays_within_bounded_memory(monkeypatch):
    program = """
import re, numpy as np, nbmf_zoo as nz
X = np.random.default_rng(0).random((10_000, 1_000)) < 0.1
X = np.where(np.arange(1_000) % 50 == np.arange(10_000)[:, None] % 50, X, np.nan)
fit = nz.fit(nz.models.BetaDir(), X, chains=4, warmup=0, draws=1_000, progress=False)
print(fit.idata.posterior.nbytes)
print(1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]))
"""
    # The memory that matters is that of the optimised code, which users run.
    monkeypatch.setenv("XLA_FLAGS", "")
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    stored, peak = map(int, done.stdout.split())
    # All the draws would take 5.3 GB, and draws × cells 160 GB.
    assert stored < 5.1e8
    assert peak < 2.5e9
