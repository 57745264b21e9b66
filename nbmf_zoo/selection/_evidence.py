"""The marginal likelihood of a model, and Bayes factors."""

import math
import warnings
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.data import Matrix, require_observed
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.inference import Sampler, lookup, methods
from nbmf_zoo.inference.base.registry import bind
from nbmf_zoo.inference.kernels.generic.nuts import Nuts
from nbmf_zoo.models import Model
from nbmf_zoo.results import ConvergenceWarning
from nbmf_zoo.selection import _chib
from nbmf_zoo.selection._anneal import ISLANDS, anneal

_NAMES = {"chib": "Chib's method", "annealing": "annealing"}
# On a small matrix more particles cost next to nothing.
_SMALL_MATRIX = 100


@dataclass(frozen=True, repr=False)
class Evidence:
    """An estimate of log p(X), the log marginal likelihood.

    Attributes:
        log_evidence: The estimate, in nats.
        standard_error: Its Monte Carlo standard error. Unless `trusted`, it may be far too small.
        method: `"chib"` or `"annealing"`: the one that gave the estimate.
        trusted: Whether the estimator's own checks passed.
        notes: Why this method was taken, and why the estimate is not trusted.
        model: The model, with the constants that were taken from the data.
    """

    log_evidence: float
    standard_error: float
    method: str
    trusted: bool
    notes: tuple[str, ...]
    model: Model
    _data_digest: str = field(default="", compare=False)

    def __repr__(self) -> str:
        title = (
            f"Log evidence of {self.model.traits.title} at rank {self.model.rank}: "
            f"{self.log_evidence:.2f} ± {self.standard_error:.2f}, by {_NAMES[self.method]}."
        )
        return "\n".join([title, *self.notes])


@dataclass(frozen=True)
class BayesFactor:
    """How many times better one model predicts the data than another.

    Attributes:
        log_bayes_factor: The first log evidence minus the second.
        standard_error: Its Monte Carlo standard error, if the two came from independent runs.
        trusted: Whether both estimates are.
    """

    log_bayes_factor: float
    standard_error: float
    trusted: bool

    @property
    def value(self) -> float:
        """The factor itself; infinite if it is beyond a float."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor))


def evidence(
    model: Any,
    X: Any,
    method: str = "auto",
    *,
    seed: int = 0,
    draws: int = 500,
    particles: int | None = None,
    tolerance: float = 0.5,
    max_steps: int = 50_000,
    progress: bool = True,
    rank: int | None = None,
) -> Evidence:
    """Estimate the log marginal likelihood of `X`, in float64.

    Args:
        model: The model, or a function. Hyperparameters that it learns are integrated out.
        X: The data.
        method: `"chib"`, `"annealing"`, or `"auto"`: Chib's method while its ordinates have enough
            effective draws, and annealing otherwise.
        seed: The random seed.
        draws: For Chib's method, the draws per ordinate of each of 16 chains, after as many again.
        particles: For annealing, their number: by default 16, or 128 for a very small matrix.
        tolerance: For annealing, the standard error to aim for. It is at most 0.9 when trusted.
        max_steps: For annealing, the length of the longest run.
        progress: Whether to show progress bars on standard error.
        rank: A function's keyword `rank`, or a rank in place of the model's own.

    Warns:
        ConvergenceWarning: If the estimate cannot be trusted.
    """
    if method not in ("auto", *_NAMES):
        raise ValueError(f"method must be 'auto', 'chib' or 'annealing', not {method!r}.")
    if rank is not None and isinstance(model, Model):
        model = replace(model, rank=rank)
    model, X = model_and_data(model, X, rank=rank)
    if particles is None:
        particles = 128 if math.prod(X.shape) <= _SMALL_MATRIX else 16
    for name, value, least in [
        ("seed", seed, 0),
        ("draws", draws, 1),
        ("particles", particles, ISLANDS),
        ("max_steps", max_steps, 1),
    ]:
        require_number(name, value, Integral, least)
    if not (isinstance(tolerance, Real) and tolerance > 0):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")
    require_observed(X)
    model.check(X)
    model, notes = model.for_data(X), []
    with model.in_float64():
        # Each rank has its own stream, so that the errors of a comparison are independent.
        key = root_key(seed, model.rank)
        if method != "annealing":
            kernel = _sampler(model, X, "blocks")
            reason = (
                _chib.obstacle(kernel) if kernel else "the model has no sampler with Gibbs blocks"
            )
            if reason and method == "chib":
                raise ValueError(f"Chib's method does not apply: {reason}. Use method='annealing'.")
            if kernel and not reason:
                with progress_bar(
                    _NAMES["chib"], _chib.sweeps(kernel, draws), progress
                ) as advance_bar:
                    found = _chib.chib(kernel, key, draws, method == "auto", advance_bar)
                reason = found.doubt if method == "auto" else None
            method = "annealing" if reason else "chib"
            notes += [f"Chib's method was set aside: {reason}."] if reason else []
        if method == "annealing":
            if (kernel := _sampler(model, X, "bridge")) is None:
                raise ValueError(f"{model.traits.title} has no sampler that can be annealed.")
            found = anneal(
                kernel, jax.random.fold_in(key, 2**31), particles, tolerance, max_steps, progress
            )
    if found.doubt:
        notes.append(f"This estimate cannot be trusted: {found.doubt}.")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
    estimate = float(found.log_evidence), found.standard_error
    return Evidence(*estimate, method, not found.doubt, tuple(notes), model, X._digest())


def bayes_factor(first: Evidence, second: Evidence) -> BayesFactor:
    """The Bayes factor in favour of the first of two results of `evidence` on the same data."""
    if not (isinstance(first, Evidence) and isinstance(second, Evidence)):
        raise TypeError("bayes_factor takes two results of evidence(model, X).")
    if first._data_digest != second._data_digest:
        raise ValueError("The two evidences are of different data, so they cannot be compared.")
    if first.model.traits.measure != second.model.traits.measure:
        raise ValueError(
            f"These cannot be compared: one is {first.model.traits.measure}, and the other "
            f"{second.model.traits.measure}."
        )
    return BayesFactor(
        first.log_evidence - second.log_evidence,
        math.hypot(first.standard_error, second.standard_error),
        first.trusted and second.trusted,
    )


def _sampler(model: Model, X: Matrix, offering: str) -> Any:
    """The first of the model's samplers that defines this method, the one for this data leading."""
    offered = methods(model)
    kinds = [lookup(model, name) for name in sorted(offered, key=model.method_for(X).__ne__)]
    # A model may keep NUTS out of its methods, and still have the density that its bridge needs.
    kinds += [Nuts] * model.traits.has_gradients
    for kind in kinds:
        if issubclass(kind, Sampler) and getattr(kind, offering) is not getattr(Sampler, offering):
            return bind(kind, model, X, "jax")
    return None
