"""`Request`: the arguments of one fit, as a record that can be copied with changes."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from jax.sharding import Mesh

from nbmf_zoo.draws.state import FitState

# The arguments that set the length of a run.
LENGTHS = "chains", "warmup", "draws", "thin", "max_iter", "tol"
# A sampler's lengths in a brief run, which also has at most half of each that was asked for.
_BRIEF = {"warmup": 200, "draws": 50, "thin": 2, "chains": 1}


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked of a fit, before any of it is checked or decided. `fit` documents the fields.

    The same fit of other data is `dataclasses.replace(request, X=other)`. Whatever depends on the
    data, such as a default method or a model's constants, is decided anew for the copy's `Plan`.
    `trials` is no argument of `fit`: it replaces the effort's number of short runs before a search.
    """

    model: Any
    X: Any
    method: str | None = None
    effort: str | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    progress: bool = False
    backend: str = "auto"
    start: str | Mapping[str, Any] = "auto"
    memory_budget: float = 5e8
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 10
    rank: int | None = None
    symmetry: str | None = None
    mesh: str | Mesh | None = None
    known: object = None
    new: int | None = None
    seeds: Mapping[Hashable, Iterable[Hashable]] | None = None
    covariates: object = None
    prevalence: object = None
    trials: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any, X: Any, **keywords: Any) -> Self:
        """Return the request for keywords of `fit`, among which may be the method's options."""
        own = {name: keywords.pop(name) for name in keywords.keys() & set(ARGUMENTS)}
        return cls(model, X, **own, options=keywords)

    @classmethod
    def repeating(cls, state: FitState) -> Self:
        """Return the request for the model, data, method, length, seed and options of a fit."""
        own = {
            name: v for name, v in state.settings.items() if name in (*LENGTHS, "seed", "options")
        }
        return cls(state.model, state.data, state.method, **own)

    def briefly(self) -> Self:
        """Return the request with one search, a short run, and no costly moves between modes."""
        given = {name: own for name in _BRIEF if (own := getattr(self, name)) is not None}
        lengths: dict[str, Any] = {n: min(-(-own // 2), _BRIEF[n]) for n, own in given.items()}
        options = {n: v for n, v in self.options.items() if n not in ("replicas", "moves")}
        return replace(self, effort="quick", options=options, **lengths)


# The names of the arguments of `fit`.
ARGUMENTS = [one.name for one in fields(Request) if one.name not in ("options", "trials")]
