"""Known components, seeds, covariates and units: each sampler against the declared posterior."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import zoo
from checks import MOST_ERRORS, errors_from, geweke_errors, iterates, never_falls, raw_draws
from numpyro.infer import Predictive
from scipy.special import softmax

import nbmf_zoo as nz
from nbmf_zoo.inference.kernels.counts import gibbs as counts
from nbmf_zoo.inference.kernels.factors.trend import Trend
from nbmf_zoo.inference.kernels.gaussian_nmf.gibbs import NmfGibbs
from nbmf_zoo.models import (
    Anchors,
    BetaDir,
    DirichletMultinomial,
    GammaPoisson,
    GaussianFactor,
    GaussianNMF,
    LogisticFactor,
    NegBinomialFactor,
    SemiNMF,
    Terms,
    Units,
)

OBSERVED = np.arange(12).reshape(3, 4) != 5
SHAPE = np.array([[0.6, 0.3, 0.1]])
KNOWN, SEEDED = Anchors(("a",), SHAPE), Anchors(("a",), None, np.array([[0.0, 0, 2]]))
BOTH = Anchors(("a", "b"), np.array([[0.5, 0.3, 0.1, 0.1]]), np.array([[0.0, 0, 2, 1]]))
WIDE = Anchors(("a",), BOTH.known)
TABLE = pd.DataFrame({"dose": [0.1, -0.2, 0.3], "batch": list("aba")})
TERMS = Terms.of(TABLE)
# The terms of a subset of the rows are not centred. Large deviations keep the prior's counts small.
OFF_CENTRE = replace(TERMS, centres=np.array([-0.3, 0.0]), deviations=np.array([1.0, 2.0]))
COUNTS, SIGNALS = [[2, 0, 1], [1, np.nan, 3]], [[1.2, 0.7, 0.3], [0.5, np.nan, 1.1]]
UNITS = Units(np.array([5.0, -2.0, 0.0]), np.array([3.0, 0.1, 1.0]))
NOISES = Units(np.zeros(3), np.array([2.0, 0.6, 1.0]))
# Geweke's statistics tame heavy tails by the arctangent, which needs values that are not tiny.
WIDE_NOISES = Units(np.zeros(4), np.array([2.0, 0.6, 1.0, 1.5]))
FIXED = {"precision": 2.0, "bias_precision": 2.0}


class AlwaysDeep(counts.GammaPoissonGibbs):
    def __init__(self, *arguments, **settings):
        super().__init__(*arguments, **settings)
        self.deep = True


def statistics(model, sites, constants):
    """The means of all the cells, and the first row's scores, for each draw."""

    def one(sites):
        grid = model.mean(constants | sites, nz.encoded.places.Grid())
        return jax.numpy.arctan(jax.numpy.r_[grid.ravel(), sites["scores"][0]])

    return np.asarray(jax.jit(jax.vmap(one))(sites), float)


def exact_errors(model, X, method, covariates=None, **options):
    """Against importance sampling from the declared prior, which shares no code with a kernel."""
    X = replace(nz.as_matrix(X), covariates=covariates)
    data = model.encode(X)
    constants = model.constants(data)
    prior = Predictive(model.prior, num_samples=200_000)(jax.random.key(0), X.shape)
    logs = jax.jit(jax.vmap(lambda sites: model.log_likelihood(constants | sites, data)))(prior)
    weights, values = softmax(np.asarray(logs, float)), statistics(model, prior, constants)
    truth = weights @ values
    error = np.sqrt(weights**2 @ (values - truth) ** 2)
    assert error.max() < 0.01
    draws = raw_draws(model, X, method, **options)
    return errors_from(truth, statistics(model, draws, constants), error)


@pytest.mark.parametrize(
    ("model", "X", "method", "options"),
    [
        zoo.thorough(
            GammaPoisson(2, 1.5, 0.7, 1.0, anchors=KNOWN), COUNTS, "gibbs", {"kind": AlwaysDeep}
        ),
        (GaussianNMF(2, (1, 2), (1.5, 1), 4, 1), SIGNALS, "gibbs", {}),
        zoo.thorough(GammaPoisson(2, 1.5, 0.7, anchors=SEEDED), COUNTS, "collapsed_gibbs", {}),
        zoo.thorough(
            GammaPoisson(2, 1.5, 0.7, 1.0, anchors=KNOWN),
            COUNTS,
            "gibbs",
            {"kind": AlwaysDeep, "backend": "jax"},
        ),
        zoo.thorough(
            GammaPoisson(2, 1.5, 0.7, anchors=SEEDED), COUNTS, "collapsed_gibbs", {"backend": "jax"}
        ),
        zoo.thorough(GaussianNMF(2, 1, 1.5, 4, 1, anchors=KNOWN), SIGNALS, "gibbs", {}),
        zoo.thorough(SemiNMF(2, 1, 0.3, 1, 4, 1, anchors=KNOWN), SIGNALS, "gibbs", {}),
        zoo.thorough(BetaDir(2, gamma=1, anchors=KNOWN), [[1, 0, 0], [1, np.nan, 1]], "gibbs", {}),
        zoo.thorough(
            GaussianFactor(1, **FIXED, noise_precision=1.0, units=UNITS),
            [[7, -2.1, 0.3], [2, np.nan, 1]],
            "gibbs",
            {},
        ),
        zoo.thorough(
            LogisticFactor(
                1, **FIXED, terms=Terms((("dose", None),), np.zeros(1), np.full(1, 0.1))
            ),
            [[1, 0], [0, np.nan], [1, 1]],
            "gibbs",
            {"covariates": np.array([[1.0], [-1.5], [0.5]])},
        ),
        zoo.thorough(GaussianNMF(2, 1, 1.5, 4, 1, units=NOISES), SIGNALS, "gibbs", {}),
        zoo.thorough(
            SemiNMF(2, 1, 0.3, 1, 4, 1, anchors=KNOWN, units=NOISES), SIGNALS, "gibbs", {}
        ),
        zoo.slow(GammaPoisson(2, 1.5, 0.7, 1.0, anchors=KNOWN), COUNTS, "nuts", {}),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_the_posterior_by_importance_sampling(model, X, method, options):
    assert exact_errors(model, X, method, **options).max() < MOST_ERRORS


@pytest.mark.thorough
def test_the_check_catches_a_broken_move():
    class ForgetsTheSourcesRate(NmfGibbs):
        def _source_conditional(self, state):
            return self._of_columns(state)

    model = GaussianNMF(2, (1, 2), (1.5, 1), 4, 1)
    assert exact_errors(model, SIGNALS, "gibbs", kind=ForgetsTheSourcesRate).max() > MOST_ERRORS


@pytest.mark.thorough
def test_gewekes_test_catches_a_trend_that_is_not_drawn(monkeypatch):
    monkeypatch.setattr(Trend, "errors", lambda self, key, precision: 0.0)
    model = GaussianFactor(2, bias="both", **FIXED, noise_precision=0.5, terms=TERMS)
    errors = geweke_errors(model, OBSERVED, "gibbs", covariates=TERMS.values(TABLE))
    assert errors.max() > MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "method", "declared"),
    [
        (GammaPoisson(3, 1.0, 0.7, anchors=BOTH), "gibbs", {"kind": AlwaysDeep}),
        (BetaDir(2, alpha=1.5, anchors=WIDE), "gibbs", {}),
        (GaussianNMF(3, (1, 2, 0.7), (1, 1.5, 2), 4, 2), "gibbs", {}),
        (
            GaussianFactor(2, bias="both", **FIXED, noise_precision=0.5, terms=TERMS),
            "gibbs",
            # This chain remembers more than the 30 rounds of a usual batch, whose means would
            # then understate the standard error.
            {"covariates": TERMS.values(TABLE), "rounds": 6000},
        ),
        (
            DirichletMultinomial(2, 1.0, anchors=replace(BOTH, names=("b",), known=None)),
            "collapsed_gibbs",
            {},
        ),
        (SemiNMF(3, 1, 0.3, 1, 4, 2, anchors=WIDE), "gibbs", {}),
        (
            NegBinomialFactor(1, "column", 4.0, 2.0, bias_precision=4.0, terms=TERMS),
            "gibbs",
            {"covariates": TERMS.values(TABLE)},
        ),
        (
            NegBinomialFactor(1, "row", 4.0, "row", bias_precision=4.0, terms=OFF_CENTRE),
            "gibbs",
            {"covariates": OFF_CENTRE.values(TABLE)},
        ),
        (
            GaussianFactor(1, bias="both", noise_precision=0.5, scale=3.0, terms=OFF_CENTRE),
            "gibbs",
            {"covariates": OFF_CENTRE.values(TABLE)},
        ),
        (GaussianNMF(3, (1, 2, 0.7), (1, 1.5, 2), 4, 2, units=WIDE_NOISES), "gibbs", {}),
        (SemiNMF(3, 1, 0.3, 1, 4, 2, units=WIDE_NOISES), "gibbs", {}),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_geweke(model, method, declared):
    observed = OBSERVED | model.per_token
    assert geweke_errors(model, observed, method, **declared).max() < MOST_ERRORS


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (GaussianNMF(3), "ml"),
        zoo.thorough(GammaPoisson(3, anchors=BOTH), "vb"),
        zoo.thorough(GammaPoisson(3, anchors=BOTH), "ml"),
        zoo.slow(GammaPoisson(3, 1.5, 1.0, 1.5, anchors=BOTH), "mm"),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_the_objective_never_falls_and_known_components_stay(model, method):
    X = np.where(np.eye(9, 4), np.nan, np.random.default_rng(0).poisson(3, (9, 4)))
    _, estimate, objective = iterates(model, X, method, {}, 40)
    assert never_falls(objective)
    assert objective[-1] > objective[0]
    if model.anchors:
        np.testing.assert_allclose(estimate["loadings"][:1], model.anchors.known)


def test_least_squares_is_the_plain_coordinate_descent_until_momentum_begins():
    rng = np.random.default_rng(0)
    X, W, H = rng.random((7, 5)), rng.random((7, 2)), rng.random((2, 5))
    _, found, _ = iterates(GaussianNMF(2), X, "ml", {"scores": W, "loadings": H}, 2)
    for _ in range(2):
        for own, other, cells in ((W, H.T, X), (H.T, W, X.T)):
            for k in (0, 1, 0, 1):
                step = (cells - own @ other.T) @ other[:, k] / (other[:, k] ** 2).sum()
                own[:, k] = np.maximum(own[:, k] + step, 0)
    np.testing.assert_allclose(found["scores"] @ found["loadings"], W @ H)
    assert found["noise_var"] == pytest.approx(np.mean((X - W @ H) ** 2))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["chib", zoo.slow("annealing")])
def test_the_evidence_of_gaussian_nmf_matches_brute_force(method):
    model = GaussianNMF(2, 1, 1.5, 4, 1)
    data = model.encode(SIGNALS)
    prior = Predictive(model.prior, num_samples=200_000)(jax.random.key(0), data.shape)
    logs = jax.jit(jax.vmap(lambda sites: model.log_likelihood(sites, data)))(prior)
    found = nz.evidence(model, SIGNALS, method, progress=False)
    truth = np.log(np.exp(np.asarray(logs, float)).mean())
    assert abs(found.log_evidence - truth) < MOST_ERRORS * np.hypot(found.standard_error, 0.01)
