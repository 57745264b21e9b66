"""Building a model from a user's NumPyro function, by running the function on its data."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpyro.distributions import constraints

from nbmf_zoo.core.fields import require_choice
from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import Sites, latent_values
from nbmf_zoo.data import Matrix
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.functions.conjugacy import obstacle
from nbmf_zoo.functions.float64 import in_float64
from nbmf_zoo.functions.model import FunctionModel, Program, name_of, sum_observed, takes_rank
from nbmf_zoo.functions.recognise import Verdict, recognise
from nbmf_zoo.functions.traces import (
    FACTORS,
    Trace,
    agree,
    family,
    log_term,
    somewhere,
    traced,
)
from nbmf_zoo.models import BINARY, COUNTS, POSITIVE, REAL, Model, Support

# An axis as long as the rank may or may not be the components'. Every subset of such axes may have
# to be tried, so their number is bounded.
_MOST_DOUBTFUL_AXES = 8


def is_function(model: object) -> bool:
    """Return whether `model` is a plain callable, and neither a `Model` nor a class."""
    return callable(model) and not isinstance(model, Model) and not inspect.isclass(model)


def adopt(
    function: Callable[..., Any], X: Matrix, rank: int | None = None, symmetry: str | None = None
) -> tuple[FunctionModel, Verdict]:
    """Check a user's function, and find out what a fit needs to know about it.

    Args:
        function: A NumPyro function of the data, with the sites `scores`, `loadings` and `obs`.
        X: The data.
        rank: The value of the function's keyword `rank`, if its default is not to be used.
        symmetry: `"permutation"`, `"rotation"` or `"none"`. By default it is found by trying.

    Returns:
        The function as a model of its own, and the verdict on whether it is one of the zoo's.

    Raises:
        ValueError: If the function lacks a site, or does not suit `X`, `rank` or `symmetry`.
    """
    if symmetry is not None:
        require_choice("symmetry", symmetry, ("permutation", "rotation", "none"))
    if rank is not None and not takes_rank(function):
        raise ValueError(f"To have its rank set, {name_of(function)} needs a keyword `rank`.")
    program = Program(function, X, {} if rank is None else {"rank": rank})
    with in_float64(program), warnings.catch_warnings():
        # NumPyro warns of every value outside a support. Those are errors or mismatches here.
        warnings.filterwarnings("ignore", "Out-of-support values")
        program = replace(program, turned=_checked(somewhere(program, None), program))
        trace = somewhere(program, jax.random.key(0))
        support = _support(family(trace["obs"]["fn"]).support)
        model = FunctionModel(
            rank=len(trace["loadings"]["value"]), program=program, support=support
        )
        model.check(X)
        verdict = recognise(program, trace, support)
        discrete = [n for n in latent_values(trace) if trace[n]["fn"].support.is_discrete]
        observed = tuple(name for name, site in trace.items() if site["is_observed"])
        model = replace(
            model, observed=observed, discrete=tuple(discrete), differences=verdict.reasoning
        )
        return replace(
            _with_symmetry(model, trace, symmetry), not_conjugate=obstacle(program, trace)
        ), verdict


def _checked(trace: Trace, program: Program) -> tuple[str, ...]:
    """Check the function's sites, and return the names of the factors that it declares transposed.

    Raises a `ValueError` if a site is lacking, `obs` does not observe the data, or the factors'
    shapes do not multiply to the data's.
    """
    name, X = name_of(program.function), program.X
    present = latent_values(trace).keys() | (trace.keys() & {"obs"})
    if lacking := [site for site in (*FACTORS, "obs") if site not in present]:
        raise ValueError(
            f"{name} has no sample site {lacking[0]!r}. A model needs scores, loadings and obs."
        )
    values, seen = np.asarray(trace["obs"]["value"], float), ~np.isnan(np.asarray(X))
    if not (
        trace["obs"]["is_observed"]
        and values.shape == X.shape
        and np.allclose(values[seen], np.asarray(X)[seen])
    ):
        raise ValueError(
            f"The site 'obs' of {name} must observe X itself, as in obs=X. Missing cells are "
            "masked for you."
        )
    shapes = [np.shape(trace[factor]["value"]) for factor in FACTORS]
    for turns in itertools.product((1, -1), repeat=2):
        left, right = (shape[::turn] for shape, turn in zip(shapes, turns, strict=True))
        if len(left) == len(right) == 2 and (left[0], right[1]) == X.shape and left[1] == right[0]:
            return tuple(factor for factor, turn in zip(FACTORS, turns, strict=True) if turn < 0)
    raise ValueError(
        f"For data of shape {X.shape}, scores must be rows × rank and loadings rank × columns, or "
        f"their transposes. Those of {name} are {shapes[0]} and {shapes[1]}."
    )


def _support(constraint: constraints.Constraint) -> Support:
    """Return the zoo's `Support` that is nearest to the NumPyro support of the cells."""
    if constraint.is_discrete:
        return BINARY if isinstance(constraint, type(constraints.boolean)) else COUNTS
    return POSITIVE if np.all(getattr(constraint, "lower_bound", -1) == 0) else REAL


def _with_symmetry(model: FunctionModel, trace: Trace, symmetry: str | None) -> FunctionModel:
    """Return the model with its `symmetry`, `dims`, `exchangeable` and `fingerprint` filled in.

    They are found by trying, at the point `trace`. The components are exchangeable if shifting them
    round by one leaves the densities unchanged. Other sites may have to be shifted with them, and
    the fewest axes for which that works are taken to be the components'. The factors can rotate if
    both may have either sign and a random rotation leaves the likelihood unchanged.
    """
    sites: Any = jax.device_get(latent_values(trace))
    data, rank = Dense.of(model.program.X), model.rank

    @Compiled
    def densities(sites: Sites) -> tuple[Array, Array | int]:
        at = traced(model.program, sites)
        return sum_observed(at, data), sum(log_term(at[name]) for name in sites)

    def rolled(axes: Collection[tuple[str, int]]) -> dict[str, np.ndarray]:
        """Return the sites with the components shifted by one, along these further axes too."""
        moved = dict(sites)
        for name, axis in (("scores", 1), ("loadings", 0), *axes):
            moved[name] = np.roll(moved[name], 1, axis)
        return moved

    here = densities(sites)
    others = {name: np.shape(value) for name, value in sites.items() if name not in FACTORS}
    doubtful = [
        (n, a) for n, shape in others.items() for a, size in enumerate(shape) if size == rank > 1
    ]
    doubtful = doubtful[:_MOST_DOUBTFUL_AXES]
    choices = (
        c for count in range(len(doubtful) + 1) for c in itertools.combinations(doubtful, count)
    )
    axes = next((axes for axes in choices if agree(densities(rolled(axes)), here)), None)
    from scipy.stats import ortho_group  # Slow to import.

    turn = ortho_group.rvs(rank, random_state=0) if rank > 1 else -np.ones((1, 1))
    rotated = rolled(axes or ()) | {
        "scores": sites["scores"] @ turn,
        "loadings": turn.T @ sites["loadings"],
    }
    signed = all(family(trace[name]["fn"]).support is constraints.real for name in FACTORS)
    rotates = signed and agree(densities(rotated)[0], here[0])
    if symmetry == "rotation" and not rotates:
        raise ValueError(
            "Rotating the factors would change this model's predictions. Use "
            "symmetry='permutation'."
        )
    dims = tuple(
        (name, _dims(name, shape, axes or (), trace, data.shape)) for name, shape in others.items()
    )
    return replace(
        model,
        symmetry=symmetry or ("rotation" if rotates else "permutation"),
        dims=dims,
        exchangeable=axes is not None and symmetry != "none",
        fingerprint=float(f"{float(sum(here)):.9g}"),
    )


def _dims(
    name: str,
    shape: tuple[int, ...],
    of_components: Collection[tuple[str, int]],
    trace: Trace,
    sizes: tuple[int, ...],
) -> tuple[str, ...]:
    """Return a name for each axis of a site that is not a factor.

    The pairs of site and axis in `of_components` are named `component`. Another axis is named `row`
    or `column` if it has that one's size in `sizes`, the data's shape. In a square matrix the size
    cannot tell, and the axis must share a plate with the cells. The rest are `NAME_dim_AXIS`.
    """
    site, dims = trace[name], list[str]()
    plates = {len(shape) - site["fn"].event_dim + f.dim: f.name for f in site["cond_indep_stack"]}
    of_cells = {frame.name: frame.dim for frame in trace["obs"]["cond_indep_stack"]}
    for axis, size in enumerate(shape):
        fitting = [dim for dim, n in zip(("row", "column"), sizes, strict=True) if n == size > 1]
        if len(fitting) == 2:
            fitting = [fitting[of_cells[plates[axis]]]] if plates.get(axis) in of_cells else []
        dim = "component" if (name, axis) in of_components else next(iter(fitting), None)
        dims.append(dim if dim and dim not in dims else f"{name}_dim_{axis}")
    return tuple(dims)
