import os
import subprocess
import sys

import arviz as az
import jax
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_from
from exact_binary import TINY, beta_dir_posterior
from numpyro.infer import MCMC
from numpyro.infer.util import log_density

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, TemporalNMF

PRIORS = (0.5, 2.0), (0.4, 1.0), (0.3, 1.1)
MODEL = BetaDir(2, *PRIORS)


def mcmc(model=MODEL, method="collapsed_gibbs", backend="auto", **settings):
    settings = {"num_warmup": 20, "num_samples": 30, "progress_bar": False, **settings}
    return MCMC(nz.inference.kernel(model, method, backend=backend), **settings)


@pytest.mark.parametrize(
    ("chains", "backend"),
    [zoo.slow("sequential", "numba"), zoo.slow("vectorized", "jax"), ("sequential", "jax")],
)
@pytest.mark.thorough
@pytest.mark.versions
def test_chains_draw_from_the_exact_posterior(chains, backend):
    run = mcmc(backend=backend, num_samples=2000, num_chains=2, chain_method=chains)
    run.run(jax.random.key(0), TINY)
    draws = run.get_samples()
    cells = draws["scores"] @ draws["loadings"]
    assert errors_from(beta_dir_posterior(TINY, *PRIORS).moments[-6:], cells).max() < MOST_ERRORS
    assert not np.array_equal(*run.get_samples(group_by_chain=True)["scores"])


@pytest.mark.slow
def test_parallel_chains_run_on_separate_devices():
    program = """
import jax, numpy as np, nbmf_zoo as nz
from numpyro.infer import MCMC
kernel = nz.inference.kernel(nz.models.BetaDir(2))
run = MCMC(kernel, num_warmup=5, num_samples=10, num_chains=2, progress_bar=False)
run.run(jax.random.key(0), np.eye(3))
scores = run.get_samples(group_by_chain=True)["scores"]
print(run.chain_method, scores.shape, np.array_equal(*np.asarray(scores)))
"""
    devices = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=devices, capture_output=True, text=True
    )
    assert done.stdout == "parallel (2, 10, 3, 2) False\n", done.stderr


@pytest.mark.thorough
@pytest.mark.versions
def test_thinning_resuming_and_arviz():
    X = zoo.planted(MODEL)
    X[0, 0] = np.nan
    run = mcmc(BetaDir(3, 1, 1), thinning=3, num_chains=2, chain_method="vectorized")
    run.run(jax.random.PRNGKey(0), X)
    first = run.get_samples()["scores"]
    run.post_warmup_state = run.last_state
    run.run(run.post_warmup_state.rng_key, X)
    assert first.shape == run.get_samples()["scores"].shape == (20, 20, 3)
    assert not np.array_equal(first, run.get_samples()["scores"])

    idata = az.from_numpyro(run, log_likelihood=True)
    assert idata.posterior["loadings"].dims == ("chain", "draw", "component", "column")
    assert idata.log_likelihood["obs"].shape == (2, 10, 20, 10)
    last = {name: values[-1] for name, values in run.get_samples().items()}
    expected = jax.jit(lambda sites: log_density(BetaDir(3, 1, 1), (X,), {}, sites)[0])(last)
    assert np.isfinite(expected)
    assert float(idata.sample_stats["lp"][-1, -1]) == pytest.approx(float(expected), rel=1e-4)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match=r"is an optimiser.*collapsed_gibbs, gibbs, nuts"):
        nz.inference.kernel(MODEL, "vb")
    with pytest.raises(nz.DataError, match="row 0, column 1 is 2"):
        mcmc().run(jax.random.key(0), np.array([[1, 2]]))
    with pytest.raises(ValueError, match="jit_model_args"):
        mcmc(jit_model_args=True).run(jax.random.key(0), TINY)


def trace_init(model, method, init_params=None):
    kernel = nz.inference.kernel(model, method)
    jax.eval_shape(lambda key: kernel.init(key, 0, init_params, (TINY,), {}), jax.random.key(0))


def test_a_starting_value_for_no_site_is_refused():
    with pytest.raises(ValueError, match="names 'score', but the latent sites are"):
        trace_init(MODEL, "collapsed_gibbs", {"score": np.full((len(TINY), 2), 0.5)})


@pytest.mark.parametrize(("device", "method"), [("cpu", "collapsed_gibbs"), ("gpu", "gibbs")])
def test_the_default_sampler_is_the_one_that_fit_takes_on_the_device(device, method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: device)
    model = nz.models.GammaPoisson(2)
    sampler = nz.inference.kernel(model)._sampler((TINY,), {})
    assert type(sampler) is nz.inference.lookup(model, method)


def test_too_little_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        trace_init(TemporalNMF(2), "gibbs")


@pytest.mark.slow
def test_nuts_reports_its_divergences():
    # Without warm-up the step size stays at 1, far too long for so sharp a posterior.
    run = mcmc(BetaDir(2, 500.0, 500.0, 500.0), "nuts", num_warmup=0)
    run.run(jax.random.key(0), TINY)
    assert az.from_numpyro(run, log_likelihood=False).sample_stats["diverging"].any()
    assert "diverging" not in nz.inference.kernel(MODEL).default_fields
