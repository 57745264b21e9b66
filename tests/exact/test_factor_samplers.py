import numpy as np
import pytest
import zoo
from checks import MOST_ERRORS, errors_from, geweke_errors, raw_draws
from exact_factors import posterior, statistics

from nbmf_zoo import as_matrix
from nbmf_zoo.inference.kernels.factors.gibbs import FactorGibbs
from nbmf_zoo.models import Collective, GaussianFactor, LogisticFactor, NegBinomialFactor, View

REAL = np.array([[1.5, -0.4, 2.0], [np.nan, 0.9, -1.0]])
BINARY = np.array([[1, 0, 1], [np.nan, 0, 0]])
COUNTS = np.array([[7, 0], [np.nan, 1], [3, 2]])
OBSERVED = np.arange(12).reshape(3, 4) != 5
GIVEN = {"precision": (0.7, 2), "bias_precision": 1.5, "offset": -0.3}

GAUSSIAN = GaussianFactor(2, "column", "both", scale=15, offset=0.5)
LOGISTIC, COUNTING = LogisticFactor(2, **GIVEN), NegBinomialFactor(2, **GIVEN)


def exact_errors(model, X, **settings):
    # With a quarter of these draws, even leaving out the tilt barely shows.
    draws = raw_draws(model, X, "gibbs", draws=40_000, **settings)
    found, truth = statistics(draws), posterior(X, model)
    return errors_from(truth.moments, found, truth.errors)


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (GAUSSIAN, REAL),
        zoo.thorough(COUNTING, COUNTS),
        zoo.thorough(LOGISTIC, BINARY),
        zoo.thorough(GaussianFactor(2, bias=False, precision=1, noise_precision=1), REAL[:, 1:]),
        zoo.thorough(LogisticFactor(2, explicit_noise=True, **GIVEN), BINARY),
        zoo.thorough(NegBinomialFactor(1, "row", 1, "shared", True, bias_precision=1), COUNTS),
        zoo.thorough(NegBinomialFactor(1, "row", dispersion="row"), COUNTS),
        zoo.thorough(NegBinomialFactor(1, "none", 1, 0.4), COUNTS),
    ],
)
def test_the_posterior_by_quadrature(model, X):
    assert exact_errors(model, X).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        GAUSSIAN,
        LOGISTIC,
        LogisticFactor(2, explicit_noise=True),
        NegBinomialFactor(2, precision=4, bias_precision=4, offset=-2),
        NegBinomialFactor(
            1, "column", 4, "shared", True, noise_precision=3, bias_precision=4, offset=-2
        ),
    ],
)
def test_geweke(model):
    assert geweke_errors(model, OBSERVED, "gibbs", rounds=4000).max() < MOST_ERRORS


@pytest.mark.thorough
def test_both_checks_with_the_compiled_polya_gamma_draw():
    assert exact_errors(LOGISTIC, BINARY, backend="numba").max() < MOST_ERRORS
    assert geweke_errors(LOGISTIC, OBSERVED, "gibbs", "numba", 4000).max() < MOST_ERRORS


@pytest.mark.thorough
@pytest.mark.parametrize("third", [("a", "c"), ("d", "b")], ids=["triangle", "tree"])
def test_geweke_on_several_matrices(third):
    views = {
        "x": View("a", "b", GaussianFactor(bias="both", scale=10, noise_precision=0.3)),
        "y": View("b", "c", "bernoulli"),
        "z": View(*third, GaussianFactor(scale=10, noise_precision=0.3)),
    }
    model, sizes = Collective(2, views, standard="a"), {"a": 3, "b": 2, "c": 4, "d": 2}
    observed = {
        name: OBSERVED.ravel()[: sizes[v.rows] * sizes[v.columns]].reshape(sizes[v.rows], -1)
        for name, v in views.items()
    }
    assert geweke_errors(model, observed, "gibbs", rounds=5000, shape=sizes).max() < MOST_ERRORS


@pytest.mark.thorough
def test_the_dispersion_is_not_drawn_towards_where_the_biases_are_centred():
    X = np.random.default_rng(0).negative_binomial(0.8, 0.15, (80, 25))
    draws = raw_draws(
        NegBinomialFactor(1, dispersion="shared").for_data(as_matrix(X)), X, "gibbs", draws=1000
    )
    assert abs(draws["dispersion"].mean() - 0.8) < 3 * draws["dispersion"].std() < 0.15


@pytest.mark.thorough
def test_both_checks_catch_a_broken_update():
    class ForgetsTheTilt(FactorGibbs):
        def augment(self, key, values, trials, logit):
            return super().augment(key, values, trials, logit._replace(mean=0 * logit.mean))

    assert exact_errors(LOGISTIC, BINARY, kind=ForgetsTheTilt).max() > MOST_ERRORS
    assert (
        geweke_errors(LOGISTIC, OBSERVED, None, rounds=4000, kind=ForgetsTheTilt).max()
        > MOST_ERRORS
    )
