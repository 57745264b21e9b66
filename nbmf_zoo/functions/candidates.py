"""For each of the zoo's models, the instance that a function would be if it were that model.

A guess reads the hyperparameters from the function's trace, and raises `MismatchError` where a
family or a shape rules the model out. `recognise` then compares the two densities.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

from nbmf_zoo import models
from nbmf_zoo.distributions.chains.base import Chain
from nbmf_zoo.functions.reading import MismatchError, Reading, collapsed
from nbmf_zoo.models import AXES, BIASES, Model

# A model class, called with the rank and the hyperparameters.
Build = Callable[..., Model]


def candidates() -> Iterator[tuple[type[Model], Callable[[Reading], Model]]]:
    """Yield each class of the catalogue that can be recognised, with its guessing function.

    A subclass that has no guess of its own takes that of its nearest base.
    """
    for kind in models.catalogue().values():
        if base := next((base for base in kind.__mro__ if base in _GUESSES), None):
            yield kind, partial(_GUESSES[base], kind)


def _beta_dir(build: Build, reading: Reading) -> Model:
    (gamma,) = reading.factor("scores", dist.Dirichlet, summed="component")
    alpha, beta = reading.factor("loadings", dist.Beta)
    return build(reading.rank, alpha, beta, gamma)


def _dir_beta(build: Build, reading: Reading) -> Model:
    alpha, beta = reading.factor("scores", dist.Beta)
    (eta,) = reading.factor("loadings", dist.Dirichlet, summed="component")
    return build(reading.rank, alpha, beta, eta)


def _dir_dir(build: Build, reading: Reading) -> Model:
    (gamma,) = reading.factor("scores", dist.Dirichlet, summed="component")
    (eta,) = reading.factor("loadings", dist.Dirichlet, summed="component")
    return build(reading.rank, gamma, eta)


def _gamma_scores(build: Build, reading: Reading) -> Model:
    alpha, beta = reading.factor("scores", dist.Gamma)
    return build(reading.rank, alpha, beta, _loading_concentration(reading))


def _multinomial(build: Build, reading: Reading) -> Model:
    (alpha,) = reading.factor("scores", dist.Dirichlet, summed="component")
    return build(reading.rank, alpha, _loading_concentration(reading))


def _semi_nmf(build: Build, reading: Reading) -> Model:
    _, rate = reading.factor("scores", dist.Gamma)
    mean, deviation = reading.factor("loadings", dist.Normal)
    return build(reading.rank, rate, mean, np.square(deviation), *_noise_prior(reading))


def _gaussian_nmf(build: Build, reading: Reading) -> Model:
    rates = [reading.factor(name, dist.Gamma)[1] for name in ("scores", "loadings")]
    return build(reading.rank, *rates, *_noise_prior(reading))


def _noise_prior(reading: Reading) -> Sequence[float]:
    if not (noise := reading.other("noise_var", dist.InverseGamma, ())):
        raise MismatchError("it has no InverseGamma site for the variance of the noise")
    return noise


def _normal_factors(build: Build, reading: Reading, **likelihood: Callable[[], float]) -> Model:
    """Guess a factor model: its precision, and whichever biases the function has.

    `likelihood` maps further fields of the model to functions that read them from the cells'
    distribution. They are called last, so that a mismatch in the factors is the one reported.
    """
    reading.factor("scores", dist.Normal)
    given: dict[str, Any] = {
        "precision": np.power(reading.factor("loadings", dist.Normal)[1], -2.0)
    }
    sides = []
    for side, axis in enumerate(AXES):
        if found := reading.other(f"{axis}_bias", dist.Normal, reading.shape[side : side + 1]):
            given |= {"offset": found[0], "bias_precision": found[1] ** -2}
            sides.append(side)
    given["bias"] = next(name for name, own in BIASES.items() if own == tuple(sides))
    return build(reading.rank, **given, **{name: read() for name, read in likelihood.items()})


def _gaussian(build: Build, reading: Reading) -> Model:
    shared = partial(build, noise="shared")
    return _normal_factors(shared, reading, noise_precision=lambda: reading.of_cells("scale") ** -2)


def _negative_binomial(build: Build, reading: Reading) -> Model:
    return _normal_factors(build, reading, dispersion=lambda: reading.of_cells("concentration"))


def _temporal(build: Build, reading: Reading) -> Model:
    """Guess a `TemporalNMF`, whose scores must have been declared by one of the zoo's chains."""
    if not isinstance(filled := getattr(reading.family("scores"), "chain", None), Chain):
        raise MismatchError("its scores are none of the zoo's chains")
    reading.names["scores"] = "scores"
    chain = type(filled)(
        **{
            name: tuple(map(float, value)) if name == "initial" else collapsed(value)
            for name, value in vars(filled).items()
        }
    )
    if isinstance(chain, models.BGAR):
        reading.names["carried"] = "scores_carried"
    likelihood = "exponential" if isinstance(reading.family("obs"), dist.Exponential) else "poisson"
    return build(reading.rank, chain, likelihood, _loading_concentration(reading))._plain()


def _loading_concentration(reading: Reading) -> float | tuple[float, ...]:
    return reading.factor("loadings", dist.Dirichlet, per="column", summed="column")[0]


# `ConditionalGammaPoisson` is absent, since NumPyro has no distribution with its spike at zero.
_GUESSES: dict[type, Callable[[Build, Reading], Model]] = {
    models.BetaDir: _beta_dir,
    models.DirBeta: _dir_beta,
    models.DirDir: _dir_dir,
    models.GammaPoisson: _gamma_scores,
    models.BernoulliPoisson: _gamma_scores,
    models.DirichletMultinomial: _multinomial,
    models.SemiNMF: _semi_nmf,
    models.GaussianNMF: _gaussian_nmf,
    models.GaussianFactor: _gaussian,
    models.LogisticFactor: _normal_factors,
    models.NegBinomialFactor: _negative_binomial,
    models.TemporalNMF: _temporal,
}
