"""Compiled programs are kept on disk, are never stale, and need no disk to work."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.compilation_cache import compilation_cache

import nbmf_zoo as nz
from nbmf_zoo.core import progress
from nbmf_zoo.core.programs import host_loops, identity, program, store
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.inference.drivers import optimising

# It prints what it had to compile, and a result. One fit calls Numba, and one LAPACK.
FITS = """
import sys, warnings, jax, numpy as np, nbmf_zoo as nz
fit, settings, events = nz.fit, dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **facts: "backend_compile" in event and events.append(facts.get("fun_name"))
)
warnings.simplefilter("ignore", nz.ConvergenceWarning)
X = np.random.default_rng(0).poisson(2, (13, 7))[: int(sys.argv[1])]
fits = [
    fit(model, X, method, max_iter=3, progress=False)
    for model, method in [(nz.models.GammaPoisson(2), "ml"), (nz.models.GaussianFactor(2), "vb")]
]
assert settings == {name: jax.config.values[name] for name in settings}
print(sum("_iterate" in str(name) for name in events), [one.objective[-1] for one in fits])
"""


def use_jaxs_cache(folder):
    """JAX opens its cache only once, so a change of its folder acts only after a reset."""
    compilation_cache.set_cache_dir(folder)
    compilation_cache.reset_cache()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache of our own. JAX's is out of the way, as it is for most users."""
    monkeypatch.setenv("NBMF_ZOO_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    program.forget()
    shared = jax.config.jax_compilation_cache_dir
    use_jaxs_cache(None)
    yield tmp_path / "programs"
    use_jaxs_cache(shared)


@pytest.fixture
def all_own(monkeypatch):
    """The tests' functions count as the package's, and so are kept on disk."""
    monkeypatch.setattr(identity, "is_own", lambda _: True)


def in_new_process(rows=13, **environment):
    command = [sys.executable, "-c", FITS, str(rows)]
    printed = subprocess.check_output(command, env=os.environ | environment, text=True)
    events, result = printed.split(maxsplit=1)
    return int(events), result


def adding(constants):
    """A user's function with an array compiled in, large enough for JAX to hold it apart."""
    constants = np.asarray(constants, np.float32) + np.zeros(1000, np.float32)
    return float(Compiled(lambda x: (x + constants).mean())(1.0))


@pytest.mark.thorough
@pytest.mark.versions
def test_a_new_process_compiles_nothing_for_data_of_about_that_size(folder):
    with ThreadPoolExecutor() as pool:
        (events, result), (_, twin) = pool.map(in_new_process, [13, 13])
    assert events > 0
    assert twin == result
    assert in_new_process(PYTHONHASHSEED="5") == (0, result)
    assert in_new_process(rows=11)[0] == 0


@pytest.mark.thorough
@pytest.mark.versions
def test_code_from_jaxs_own_cache_is_not_kept_in_a_broken_form(folder, tmp_path):
    jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    result = in_new_process(NBMF_ZOO_KEEP_COMPILED="0", **jaxs)[1]
    assert [in_new_process(**jaxs)[1] for _ in range(2)] == [result] * 2


@pytest.mark.parametrize("from_disk", [False, True])
def test_a_program_is_found_by_its_text_and_its_constants(folder, compilations, all_own, from_disk):
    assert adding(value := np.random.default_rng().random()) == pytest.approx(1 + value)
    before = len(compilations)
    if from_disk:
        program.forget()
    assert adding(value) == pytest.approx(1 + value)
    assert len(compilations) == before
    assert adding(value + 1) == pytest.approx(2 + value)


def test_a_loop_can_carry_the_result_of_a_program_from_disk(folder, all_own):
    doubled = program.Compiled(lambda values: 2 * values)
    first = doubled(np.ones(3, np.float32))
    program.forget()
    assert jax.typeof(again := doubled(np.ones(3, np.float32))) == jax.typeof(first)
    assert jax.lax.fori_loop(0, 2, lambda *_: first + 1, again).tolist() == [3, 3, 3]


def test_functions_of_one_text_that_use_different_arguments_are_told_apart(folder):
    assert [Compiled(lambda *pair, i=i: -pair[i])(1.0, 2.0) for i in range(2)] == [-1, -2]


def test_a_program_that_calls_python_is_not_kept(folder, all_own):
    def twice(x):
        return jax.pure_callback(lambda value: 2 * value, jax.typeof(x), x)

    assert Compiled(twice)(jnp.ones(2)).tolist() == [2, 2]
    assert not list(folder.glob("*"))


def test_constants_within_an_inner_function_tell_programs_apart(folder):
    def outer(constants):
        return Compiled(lambda x: jax.lax.cond(x > 0, lambda: (x * constants).max(), lambda: x))

    assert [outer(np.full(1000, n, np.float32))(1.0) for n in (2, 3)] == [2, 3]


def test_the_packages_own_classes_are_told_from_a_users():
    class Mine(nz.models.BetaDir):
        pass

    assert identity.is_own((optimising.estimate, jax.tree.structure(nz.models.BetaDir(2))))
    assert not identity.is_own((optimising.estimate, jax.tree.structure(Mine(2))))
    assert not identity.is_own((adding, jax.tree.structure(nz.models.BetaDir(2))))


def test_the_name_follows_the_machine_and_the_settings(monkeypatch):
    name = partial(identity.name_of, "text", jax.make_jaxpr(jnp.sin)(1.0))
    names = [name()]
    with jax.enable_x64():
        names.append(name())
    monkeypatch.setattr(identity, "_machine", lambda: "another")
    assert len({*names, name()}) == 3


COUNTS = np.random.default_rng(0).poisson(2, (8, 5))
PENALTY = 0.0


@dataclass(frozen=True)
class Penalised(nz.models.GammaPoisson):
    """A user's model, for which a user's kernel reads a global."""


@nz.inference.register(Penalised, "penalised")
class PenalisedUpdates(nz.inference.lookup(nz.models.GammaPoisson(2), "ml")):
    splits = True

    def step(self, key, state):
        state, objective = super().step(key, state)
        return state, objective - PENALTY


def last_objective(model, method, **settings):
    with pytest.warns(nz.ConvergenceWarning):
        fit = nz.fit(model, COUNTS, method, max_iter=2, progress=False, **settings)
    return fit.objective[-1]


@pytest.mark.parametrize("mesh", [None, pytest.param("rows", marks=pytest.mark.thorough)])
def test_the_next_fit_reads_a_users_edited_global(folder, monkeypatch, mesh):
    before = last_objective(Penalised(2), "penalised", mesh=mesh)
    monkeypatch.setitem(globals(), "PENALTY", 100.0)
    assert last_objective(Penalised(2), "penalised", mesh=mesh) == pytest.approx(before - 100)
    assert not list(folder.glob("*"))


def shifted(X):
    scores = numpyro.sample("scores", dist.Laplace().expand([len(X), 1]))
    loadings = numpyro.sample("loadings", dist.Laplace().expand([1, X.shape[1]]))
    numpyro.sample("obs", dist.Normal(scores @ loadings + PENALTY), obs=X)


class Shifted(nz.models.GammaPoisson):
    def observation(self, sites, at):
        return dist.Poisson(at.product(sites["scores"], sites["loadings"]) + PENALTY)


@pytest.mark.parametrize("model", [shifted, Shifted(1)])
def test_predictions_follow_an_edited_global_and_no_users_program_is_on_disk(
    folder, monkeypatch, model
):
    for shift in (0.0, 100.0):
        monkeypatch.setitem(globals(), "PENALTY", shift)
        fit = nz.fit(model, COUNTS, "map", max_iter=2, tol=0, progress=False)
        product = fit.scores.to_numpy() @ fit.loadings.to_numpy()
        np.testing.assert_allclose(fit.predict(), product + shift, rtol=1e-4)
    assert not list(folder.glob("*"))


def test_a_patch_of_the_package_acts_and_does_not_outlast_itself(folder, monkeypatch):
    kind = nz.inference.lookup(model := nz.models.GammaPoisson(2), "ml")
    before, step = last_objective(model, "ml"), kind.step
    with monkeypatch.context() as patch:
        patch.setattr(kind, "step", lambda *given: (step(*given)[0], jnp.array(-7.0)))
        jax.clear_caches()
        assert last_objective(model, "ml") == -7
    program.forget()
    assert last_objective(model, "ml") == before


def test_a_setting_of_the_logistic_function_is_not_taken_for_one_of_logging():
    named = dict(identity.settings())
    assert all(name in named for name in jax.config.values if "logistic" in name)
    assert "jax_log_compiles" not in named


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"!"])
def test_a_damaged_file_is_passed_over(folder, damage):
    store.write("one", b"content")
    assert store.read("one") == b"content"
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert store.read("one") is None


def test_a_whole_file_that_is_no_program_is_compiled_again(folder, all_own):
    assert adding(value := np.random.default_rng().random()) == pytest.approx(1 + value)
    (path,) = folder.iterdir()
    store.write(path.stem, b"no program")
    program.forget()
    assert adding(value) == pytest.approx(1 + value)


def test_a_folder_that_cannot_be_made_or_a_full_disk_does_no_harm(folder, monkeypatch, all_own):
    def full(*_):
        raise OSError(28, "No space left on device")

    folder.touch()
    assert adding(1) == 2
    folder.unlink()
    monkeypatch.setattr(os, "replace", full)
    store.write("one", b"content")
    assert not list(folder.iterdir())


@pytest.mark.parametrize("opened", [".", "one.program"])
def test_what_others_can_write_to_is_not_trusted(folder, opened):
    store.write("one", b"content")
    (folder / opened).chmod(0o777)
    assert store.read("one") is None


def test_on_windows_only_the_users_own_cache_folder_is_trusted(folder, monkeypatch):
    store.write("one", b"content")
    monkeypatch.delattr(os, "getuid")
    assert store.read("one") is None
    monkeypatch.setattr(store, "user_cache_path", lambda *_: folder.parents[1], raising=False)
    assert store.read("one") == b"content"


def test_the_least_recently_used_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2 * 132)
    for age, name in enumerate("ab"):
        store.write(name, bytes(100))
        os.utime(folder / f"{name}.program", (age, age))
    store.read("a")
    store.write("c", bytes(100))
    assert {path.stem for path in folder.iterdir()} == {"a", "c"}


def test_the_cache_can_be_turned_off(folder, monkeypatch, all_own):
    monkeypatch.setenv("NBMF_ZOO_KEEP_COMPILED", "0")
    assert adding(1) == 2
    assert not folder.exists()


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it counts Linux's memory maps")
@pytest.mark.parametrize("split", [False, True])
def test_many_programs_do_not_use_up_the_memory_maps(folder, monkeypatch, split):
    monkeypatch.setattr(program._CODE, "most", 2)
    function, maps = Compiled(lambda x: jnp.sort(jnp.sin(x)).cumsum()), []
    for size in range(2, 32):
        values = jax.device_put(np.ones(size, np.float32), jax.devices()[split])
        function(values).block_until_ready()
        maps.append(Path("/proc/self/maps").read_text().count(" r-xp "))
    assert maps[-1] - maps[9] < 10


def test_programs_that_differ_only_in_an_argument_that_they_leave_unused_are_told_apart(folder):
    function = Compiled(lambda used, unused: used + 1)
    for size in (1, 3):
        assert function(np.float32(1), np.zeros(size, np.float32)) == 2


def doubles_in_place(values, fails):
    if fails[0]:
        raise ValueError("as it was told to")
    values *= 2


def test_a_host_loop_changes_only_its_result_and_its_errors_are_raised(monkeypatch):
    monkeypatch.setitem(sys.modules, "loops_under_test", sys.modules[__name__])

    @jax.jit
    def call(*arrays):
        return host_loops.call_on_host("loops_under_test", "doubles_in_place", arrays, 1)[0]

    values = jnp.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(call(values, jnp.zeros(1)), 2 * np.arange(6).reshape(2, 3))
    np.testing.assert_array_equal(values, np.arange(6).reshape(2, 3))
    with pytest.raises(Exception, match="as it was told to"):
        call(values, jnp.ones(1)).block_until_ready()


def test_the_bar_says_when_code_is_being_compiled_but_not_once_it_has_ended(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.compiling(), progress.progress_bar("Fit", 1, True):
        pass
    meanwhile, _, at_the_end = capsys.readouterr().err.rpartition("Fit")
    assert "compiling" in meanwhile
    assert "compiling" not in at_the_end
    with progress.progress_bar("Fit", 1, True):
        pass
    assert "compiling" not in capsys.readouterr().err
