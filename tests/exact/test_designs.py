"""Exposures, deviations, limits, effects and prevalence: each kernel against the declaration."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_from, geweke_errors, iterates, never_falls, raw_draws
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import sparse, stats
from scipy.special import softmax

import nbmf_zoo as nz
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.counts import gibbs, hamiltonian
from nbmf_zoo.inference.kernels.counts.regressions import steps
from nbmf_zoo.inference.kernels.semi_nmf import gibbs as semi_nmf
from nbmf_zoo.models import (
    ConditionalGammaPoisson,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    GaussianNMF,
    NegBinomialFactor,
    NegBinomialNMF,
    Prevalence,
    RateChain,
    SemiNMF,
    TemporalNMF,
    Terms,
    Units,
)

NAN = np.nan
COUNTS, SIGNALS = [[2, 0, 1], [1, NAN, 3], [0, 1, 1]], [[1.2, 0.5, 0.3], [0.5, NAN, 1.1]]
OBSERVED = np.arange(9).reshape(3, 3) != 4
EFFORT, BY_CELL = np.array([0.5, 2, 1.2]), np.array([[1, 0.4, 2], [1.5, 1, 0.7], [0.5, 0.6, 3]])
SD, BELOW = BY_CELL[:2], np.array([[0, 1, 1], [1, 0, 0]])
# Two rows share a pattern. Large deviations keep the prior's counts small.
Z = np.array([[1.0, -0.5], [-2.0, 0.5], [1.0, -0.5]])
TERMS = Terms((("dose", None), ("age", None)), np.zeros(2), np.array([7.0, 5.0]))
TILTS = Prevalence((("dose", None), ("wave", None)), np.zeros(2), np.array([2.0, 1.0]), Z)
GAMMA = {"alpha": 1.5, "beta": 0.7, "gamma": 1.0}
FIXED = {"precision": 2.0, "bias_precision": 2.0}
NOISES = Units(np.zeros(3), np.array([2.0, 0.6, 1.0]))
CHAIN = TemporalNMF(2, RateChain(4, 4), scale=1.0)


class AlwaysDeep(gibbs.GammaPoissonGibbs):
    _pads = True

    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.deep = True


@pytest.fixture(autouse=True)
def short_moves(monkeypatch):
    monkeypatch.setattr(hamiltonian, "_LEAPS", 4)


def data_for(model, values, **facts):
    terms, tilts = getattr(model, "terms", None), getattr(model, "prevalence", None)
    return replace(nz.as_matrix(values, **facts), covariates=terms and Z, prevalence=tilts and Z)


def named(value):
    return getattr(value, "name", "+".join(value) if isinstance(value, dict) else None)


@pytest.mark.parametrize(
    ("model", "method", "exposure"),
    [
        (GammaPoisson(2, **GAMMA, terms=TERMS), "gibbs", EFFORT),
        (NegBinomialNMF(2, 3.0, **GAMMA, terms=TERMS), "vb", BY_CELL),
        (NegBinomialFactor(2, "none", 2.0, 3.0), "vb", BY_CELL),
        (CHAIN, "gibbs", BY_CELL),
    ],
    ids=named,
)
def test_the_likelihood_of_counts_is_scipys(model, method, exposure):
    X, rng = data_for(model, COUNTS, exposure=exposure), np.random.default_rng(0)
    sites = {"scores": rng.gamma(2, 1, (3, 2)), "loadings": rng.dirichlet([2] * 3, 2)}
    means = sites["scores"] @ sites["loadings"]
    means = (3 * np.exp(means) if model.symmetry == "rotation" else means) * exposure.reshape(3, -1)
    if X.covariates is not None:
        sites |= {"effects": rng.normal(0, 0.3, (2, 3)), "effect_precision": np.ones(2)}
        means *= np.exp(Z @ sites["effects"])
    noise = stats.nbinom(3, 3 / (3 + means)) if "neg" in model.name else stats.poisson(means)
    sites, truth = jax.tree.map(jnp.asarray, sites), np.nansum(noise.logpmf(COUNTS))
    kernel = bind(nz.inference.lookup(model, method), model, X)
    assert kernel.log_likelihood(sites) == pytest.approx(truth, 1e-4)
    for given in (X, replace(X, values=sparse.csr_array(X.values))):
        obs = log_density(model, (given,), {}, sites)[1]["obs"]
        assert obs["fn"].log_prob(obs["value"]).sum() == pytest.approx(truth, 1e-4)


@pytest.mark.parametrize(
    ("model", "method", "noise"),
    [
        (SemiNMF(2, units=NOISES), "gibbs", {"noise_var": 0.25}),
        (GaussianFactor(2, "shared", "none", units=NOISES), "vb", {"noise_precision": 4.0}),
    ],
    ids=named,
)
def test_the_likelihood_of_measurements_is_scipys(model, method, noise):
    X, rng = nz.as_matrix(SIGNALS, sd=SD, censored=BELOW), np.random.default_rng(0)
    sites = {"scores": rng.random((2, 2)), "loadings": rng.random((2, 3)), "precision": np.ones(2)}
    means = sites["scores"] @ sites["loadings"] * (NOISES.deviations if method == "vb" else 1)
    cells = stats.norm(means, 0.5 * SD)
    truth = np.nansum(np.where(BELOW, cells.logcdf(SIGNALS), cells.logpdf(SIGNALS)))
    sites = jax.tree.map(jnp.asarray, sites | noise)
    kernel = bind(nz.inference.lookup(model, method), model, X)
    assert kernel.log_likelihood(sites) == pytest.approx(truth, 1e-4)
    obs = log_density(model, (X,), {}, sites)[1]["obs"]
    assert obs["fn"].log_prob(obs["value"]).sum() == pytest.approx(truth, 1e-4)


def exact_errors(model, X, method, **options):
    """Against importance sampling from the declared prior, which shares no code with a kernel."""
    data = model.encode(X)
    constants = jax.device_put(model.constants(data))

    @jax.jit
    @jax.vmap
    def statistics(sites):
        others = [sites[name].ravel() for name in ("effects", "prevalence") if name in sites]
        found = jnp.hstack(
            [model.mean(constants | sites, Grid()).ravel(), *sites["scores"], *others]
        )
        return jnp.r_[jnp.arctan(found), jnp.arctan(found) ** 2]

    prior = Predictive(model.prior, num_samples=400_000)(jax.random.key(0), X.shape)
    logs = jax.jit(jax.vmap(lambda sites: model.log_likelihood(constants | sites, data)))(prior)
    weights = softmax(np.nan_to_num(np.asarray(logs, float), nan=-np.inf))
    values = np.nan_to_num(np.asarray(statistics(prior), float))
    truth = weights @ values
    error = np.sqrt(weights**2 @ (values - truth) ** 2)
    assert error.max() < 0.02
    return errors_from(truth, statistics(raw_draws(model, X, method, **options)), error)


@pytest.mark.parametrize(
    ("model", "facts", "method", "options"),
    [
        (
            GammaPoisson(2, **GAMMA, terms=TERMS, prevalence=TILTS),
            {"exposure": EFFORT},
            "gibbs",
            {},
        ),
        *(
            zoo.thorough(*case)
            for case in [
                (GammaPoisson(2, **GAMMA), {"exposure": BY_CELL}, "gibbs", {"kind": AlwaysDeep}),
                (GammaPoisson(2, **GAMMA, prevalence=TILTS), {"exposure": EFFORT}, None, {}),
                (NegBinomialNMF(2, 3.0, **GAMMA, terms=TERMS), {"exposure": BY_CELL}, "gibbs", {}),
                (DirichletMultinomial(2, gamma=1.0, prevalence=TILTS), {}, None, {}),
                (NegBinomialFactor(1, "none", 2.0, 2.0), {"exposure": BY_CELL}, "gibbs", {}),
                (CHAIN, {"exposure": BY_CELL}, "gibbs", {}),
                (GaussianNMF(2, 1, 1.5, 4, 1), {"sd": SD, "censored": BELOW}, "gibbs", {}),
                (
                    GaussianFactor(1, **FIXED, scale=20.0),
                    {"sd": SD, "censored": BELOW},
                    "gibbs",
                    {},
                ),
            ]
        ),
    ],
    ids=named,
)
def test_the_posterior_by_importance_sampling(model, facts, method, options):
    values = SIGNALS if "sd" in facts else np.nan_to_num(COUNTS) if model.per_token else COUNTS
    X = data_for(model, values, **facts)
    assert exact_errors(model, X, method, **options).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "method", "declared"),
    [
        (
            GammaPoisson(2, scale=3.0, terms=TERMS),
            "gibbs",
            {"covariates": Z, "exposure": EFFORT, "kind": AlwaysDeep},
        ),
        (
            NegBinomialNMF(2, scale=3.0, terms=TERMS, prevalence=TILTS),
            "gibbs",
            {"covariates": Z, "exposure": BY_CELL},
        ),
        (
            ConditionalGammaPoisson(2, 1.5, scale=2.0, prevalence=TILTS),
            "collapsed_gibbs",
            {"exposure": EFFORT, "backend": "jax"},
        ),
        (DirichletMultinomial(2, prevalence=TILTS), "gibbs", {"totals": 3}),
        (DirichletMultinomial(2, prevalence=TILTS), "collapsed_gibbs", {"totals": 3}),
        (NegBinomialFactor(1, "column", 4.0, bias_precision=4.0), "gibbs", {"exposure": EFFORT}),
        (CHAIN, "gibbs", {"exposure": BY_CELL}),
        (SemiNMF(2, 1, 0.3, 1, 4, 2, units=NOISES), "gibbs", {"sd": BY_CELL, "limit": 0.0}),
        (GaussianFactor(1, **FIXED, scale=30.0), "gibbs", {"sd": BY_CELL, "limit": 0.0}),
    ],
    ids=named,
)
def test_geweke(model, method, declared):
    errors = geweke_errors(model, OBSERVED | model.per_token, method, rounds=3000, **declared)
    assert errors.max() < MOST_ERRORS


@pytest.mark.thorough
def test_the_checks_catch_a_langevin_step_that_is_always_taken(monkeypatch):
    def unchecked(key, root, slope, gain):
        return steps.deviations(key, root)

    monkeypatch.setattr(steps, "langevin", unchecked)
    # A class of the test's own keeps the broken program out of the caches.
    kind = type("Broken", (gibbs.MultinomialGibbs,), {})
    model = DirichletMultinomial(2, 1.0, 1.0, prevalence=TILTS)
    X = data_for(model, np.nan_to_num(COUNTS))
    assert not exact_errors(model, X, None, kind=kind).max() < MOST_ERRORS
    assert not geweke_errors(model, OBSERVED | True, None, kind=kind, totals=3).max() < MOST_ERRORS


@pytest.mark.thorough
def test_the_checks_catch_a_limit_that_is_taken_for_a_value(monkeypatch):
    monkeypatch.setattr(semi_nmf, "uncensored", lambda uniform, limit, *_: limit)
    model, kind = SemiNMF(2, 1, 0.3, 1, 4, 2), type("Broken", (semi_nmf.SemiNmfGibbs,), {})
    X = nz.as_matrix(SIGNALS, censored=BELOW)
    assert exact_errors(model, X, None, kind=kind).max() > MOST_ERRORS
    assert geweke_errors(model, OBSERVED, None, kind=kind, limit=0.0).max() > MOST_ERRORS


@pytest.mark.parametrize(
    ("model", "method", "facts"),
    [
        (GammaPoisson(2, terms=TERMS, prevalence=TILTS), "vb", {"exposure": BY_CELL}),
        *(
            zoo.thorough(*case)
            for case in [
                (GammaPoisson(2), "ml", {"exposure": BY_CELL}),
                (GammaPoisson(2, 1.5, 1.0, 1.5), "mm", {"exposure": BY_CELL}),
                (DirichletMultinomial(2, prevalence=TILTS), "vb", {}),
                (NegBinomialFactor(1), "vb", {"exposure": EFFORT}),
                (CHAIN, "mm", {"exposure": BY_CELL}),
                (GaussianNMF(2), "ml", {"sd": BY_CELL}),
                (GaussianFactor(2), "vb_full", {"sd": BY_CELL, "censored": np.eye(3)[::-1]}),
            ]
        ),
    ],
    ids=named,
)
def test_the_objective_never_falls(model, method, facts):
    values = 5 * (np.nan_to_num(COUNTS) if model.per_token else np.array(COUNTS))
    # Momentum drops a step that loses, and so would hide a wrong update.
    options = {"momentum": False} if model.symmetry == "rotation" else {}
    X = data_for(model, values, **facts)
    objective = iterates(model, X, method, {}, 40, **options)[2]
    assert never_falls(objective)
    assert objective[-1] > objective[0]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [GammaPoisson, NegBinomialNMF])
def test_variational_regressions_come_to_rest_where_the_bound_is_flat(kind):
    model = kind(2, **GAMMA, terms=TERMS, prevalence=TILTS)
    X = data_for(model, 5 * np.array(COUNTS), exposure=EFFORT)
    with jax.enable_x64():
        kernel = bind(nz.inference.lookup(model, "vb"), model, X, "jax")

        @jax.jit
        def slopes(kernel, key):
            first = kernel.init(key, kernel.start(key))
            last = jax.lax.fori_loop(0, 3000, lambda _, s: kernel.step(key, s)[0], first)

            def bound(state, own):
                now = getattr(state, "now", state)
                now = now._replace(hyper=now.hyper | own)
                if kind is NegBinomialNMF:
                    return kernel.updated(now)[0].bound
                return kernel.share_tokens(now._replace(exposure=kernel.row_exposure(*now[2:4])))[1]

            def steepest(state):
                own = {n: getattr(state, "now", state).hyper[n] for n in ("effects", "prevalence")}
                return jax.tree.map(lambda v: abs(v).max(), jax.grad(bound, 1)(state, own))

            return steepest(first), steepest(last)

        before, after = jax.device_get(slopes(kernel, root_key(0)))
    assert all(after[name] < 1e-3 * before[name] for name in before)
