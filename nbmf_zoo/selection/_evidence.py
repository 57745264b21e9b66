"""The marginal likelihood of a model, and Bayes factors."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from nbmf_zoo.core.calls import not_default
from nbmf_zoo.core.fields import require_number
from nbmf_zoo.core.keys import root_key
from nbmf_zoo.core.programs.program import retrace_users_code
from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.data import Matrix, require_observed
from nbmf_zoo.fitting.resolve_model import model_and_data
from nbmf_zoo.inference import Blocked, Bridged, Sampler, lookup, methods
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
        notes: Sentences that say why Chib's method was set aside, or why the estimate is not
            trusted, where either is so.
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
        trusted: Whether both estimates are trusted.
    """

    log_bayes_factor: float
    standard_error: float
    trusted: bool

    @property
    def value(self) -> float:
        """The Bayes factor itself. It is infinite if it is too large for a float."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor))


def evidence(
    model: Model | Callable[..., Any],
    X: object,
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
        model: The model, or a NumPyro function. Hyperparameters that it learns are integrated out.
        X: The data, in any form that `as_matrix` takes. For a `Collective`, a matrix for each view.
        method: `"chib"`, `"annealing"`, or `"auto"`, which takes Chib's method while its ordinates
            have enough effective draws, and annealing otherwise.
        seed: The random seed.
        draws: For Chib's method, the draws that each of 16 chains makes for each ordinate, after a
            warm-up of the same length.
        particles: For annealing, the number of particles. By default it is 16, or 128 for a matrix
            of at most 100 cells.
        tolerance: For annealing, the standard error to aim for. The error of a trusted estimate is
            at most 0.9, however large the tolerance.
        max_steps: For annealing, the length of the longest run.
        progress: Whether to show progress bars on standard error.
        rank: A function's keyword `rank`, or a rank in place of the model's own.

    Warns:
        ConvergenceWarning: If the estimate cannot be trusted.

    Examples:
        With one component each column is a coin of uniform bias, so the evidence is 1/4 × 1/4.

        >>> import nbmf_zoo as nz
        >>> import math
        >>> model = nz.models.BetaDir(1, alpha=1, beta=1, gamma=1)
        >>> found = nz.evidence(model, [[1, 0], [1, 0], [1, 0]], progress=False)
        >>> found.trusted, abs(found.log_evidence - math.log(1 / 16)) < 0.1
        (True, True)
    """
    given = not_default(evidence, locals())
    if method not in ("auto", *_NAMES):
        raise ValueError(f"method must be 'auto', 'chib' or 'annealing', not {method!r}.")
    unused = {"chib": ("particles", "tolerance", "max_steps"), "annealing": ("draws",)}
    if ignored := [name for name in unused.get(method, ()) if name in given]:
        raise ValueError(f"The method {method!r} takes no {' or '.join(ignored)}. Leave that out.")
    if rank is not None and isinstance(model, Model):
        model = replace(model, rank=rank)
    retrace_users_code()
    model, data = model_and_data(model, X, rank=rank)
    if particles is None:
        particles = 128 if math.prod(data.shape) <= _SMALL_MATRIX else 16
    for name, value, least in [
        ("seed", seed, 0),
        ("draws", draws, 1),
        ("particles", particles, ISLANDS),
        ("max_steps", max_steps, 1),
    ]:
        require_number(name, value, Integral, least)
    if not (isinstance(tolerance, Real) and tolerance > 0):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")
    require_observed(data)
    model.check(data)
    model, notes = model.for_data(data), []
    with model.in_float64():
        # Each rank has its own stream, so that the errors of a comparison are independent.
        key = root_key(seed, model.rank)
        if method != "annealing":
            kernel = _sampler(model, data, Blocked)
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
            if (kernel := _sampler(model, data, Bridged)) is None:
                raise ValueError(f"{model.traits.title} has no sampler that can be annealed.")
            found = anneal(
                kernel, jax.random.fold_in(key, 2**31), particles, tolerance, max_steps, progress
            )
    if found.doubt:
        notes.append(f"This estimate cannot be trusted: {found.doubt}.")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
    estimate = float(found.log_evidence), found.standard_error
    return Evidence(*estimate, method, not found.doubt, tuple(notes), model, data._digest())


def bayes_factor(first: Evidence, second: Evidence) -> BayesFactor:
    """Return the Bayes factor in favour of the first of two results of `evidence`.

    Raises:
        ValueError: If the two are of different data, or are not the same kind of quantity, as a
            density and a probability are not.

    Examples:
        Columns that never vary favour a flat prior over one that expects fair coins, by 49/16.

        >>> import nbmf_zoo as nz
        >>> X = [[1, 0], [1, 0], [1, 0]]
        >>> flat = nz.evidence(nz.models.BetaDir(1, alpha=1, beta=1, gamma=1), X, progress=False)
        >>> fair = nz.evidence(nz.models.BetaDir(1, alpha=10, beta=10, gamma=1), X, progress=False)
        >>> round(nz.bayes_factor(flat, fair).value)
        3
    """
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


def _sampler(model: Model, X: Matrix, offering: type) -> Any:
    """Return a bound sampler that has the `offering`, `Blocked` or `Bridged`, or else `None`.

    The model's default method for `X` is tried first, and then its other methods.
    """
    offered = methods(model)
    kinds = [lookup(model, name) for name in sorted(offered, key=model.method_for(X).__ne__)]
    # Only the declaration's own bridge allows for an exposure, deviations, limits or terms.
    if isinstance(X, Matrix) and X._facts():
        kinds = []
    # A model may keep NUTS out of its methods, and still have the density that its bridge needs.
    kinds += [Nuts] * model.traits.has_gradients
    for kind in kinds:
        if issubclass(kind, Sampler) and issubclass(kind, offering):
            return bind(kind, model, X, "jax")
    return None
