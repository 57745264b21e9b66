"""The way that a fit takes on an accelerator, followed on a CPU which is said to be one."""

import re

import jax
import numpy as np
import pytest
import zoo

import nbmf_zoo as nz
from nbmf_zoo.core import devices
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.programs import batches, program
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.runs.starts import begin
from nbmf_zoo.models import BetaDir, DirDir, GammaPoisson, TemporalNMF

COUNTS = zoo.planted(GammaPoisson, (60, 12))


@pytest.fixture
def accelerate(monkeypatch):
    def from_now_on():
        program.forget()
        monkeypatch.setattr(devices.jax, "default_backend", lambda: "gpu")

    yield from_now_on
    program.forget()


@pytest.fixture
def sizes(monkeypatch):
    """The name and the size of each batch."""
    found, results = [], batches._results

    def noted(function, calls, static):
        found.append((function.__name__, len(calls)))
        return results(function, calls, static)

    monkeypatch.setattr(batches, "_results", noted)
    return found


def test_it_gets_no_sequential_sweep_and_no_numba(accelerate):
    models, X = [GammaPoisson(2), BetaDir(2)], nz.as_matrix(COUNTS > 2)
    assert {model.method_for(X) for model in models} == {"collapsed_gibbs"}
    accelerate()
    assert {model.method_for(X) for model in models} == {"gibbs"}
    with pytest.raises(ValueError, match="'numba' runs only on a CPU"):
        nz.fit(models[0], X, backend="numba")


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [k for k in zoo.MODELS if k not in (DirDir, TemporalNMF)])
def test_a_default_step_has_no_long_scan_no_callback_and_no_float64(kind, accelerate):
    accelerate()
    X = nz.as_matrix(zoo.planted(kind, (3000, 200)))
    model = kind(3).for_data(X)
    for method in {model.method_for(X), model.optimiser_for(X)} & set(nz.methods(model)):
        kernel = bind(nz.inference.lookup(model, method), model, X, "jax")

        def step(kernel):
            return kernel.step(root_key(0), begin(kernel, root_key(0), 0, {}, random=True)[0])

        text = str(jax.make_jaxpr(step)(kernel))
        assert max(map(int, re.findall(r"\blength=(\d+)", text)), default=0) <= 64
        assert "callback" not in text
        assert not model.needs_float64(X)
        assert not kernel.facts.float64_state


@pytest.mark.thorough
def test_searches_and_halves_run_as_batches_to_the_same_answer(accelerate, sizes):
    def fitted():
        fit = nz.fit(GammaPoisson(3), COUNTS, "vb", backend="jax", draws=4, progress=False)
        return fit.loadings, fit.interval(site="loadings")

    alone = fitted()
    assert not sizes
    accelerate()
    for found, expected in zip(fitted(), alone, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)
    assert {("trial", 4), ("_iterate", 4)} <= set(sizes)
    # The twelve halves fall into a batch or two, by the padded length of their lists of cells.
    assert max(size for name, size in sizes if name == "_iterate") >= 6


@pytest.mark.thorough
def test_chains_run_as_a_batch_to_the_same_posterior(accelerate, sizes):
    def fitted():
        return zoo.quick_fit(GammaPoisson(3), COUNTS, "gibbs", backend="jax", chains=3).predict()

    alone = fitted()
    accelerate()
    np.testing.assert_allclose(fitted(), alone, rtol=0.1, atol=0.1)
    assert ("_run", 3) in sizes


@program.Compiled
def doubled(values, fails=False):
    if fails:
        raise ValueError("It was told to.")
    return 2 * values


def test_calls_of_several_kinds_get_their_own_results_and_errors(sizes):
    def job(number, _):
        return batches.in_batch(doubled, np.full(number % 2 + 1, number))

    found = side_by_side(job, 5, 5)
    assert [one.tolist() for one in found] == [[0], [2, 2], [4], [6, 6], [8]]
    assert sorted(size for _, size in sizes) == [2, 3]
    with pytest.raises(ValueError, match="told to"):
        side_by_side(lambda n, _: batches.in_batch(doubled, n, fails=True), 3, 3)


def test_a_job_beyond_the_devices_memory_is_refused(accelerate, monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 2e7, "bytes_in_use": 1e7}

    accelerate()
    monkeypatch.setattr(devices.jax, "local_devices", lambda backend=None: [Small()])
    with pytest.raises(nz.DataError, match=r"On the gpu, Gamma.* 10\.0 MB is free.*mesh='rows'"):
        nz.fit(GammaPoisson(20), np.ones((2000, 500)))
