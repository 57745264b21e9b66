"""Deciding whether a user's function is one of the zoo's models, written out by hand."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nbmf_zoo.core.programs.program import Compiled
from nbmf_zoo.core.sites import latent_values
from nbmf_zoo.data import DataError
from nbmf_zoo.encoded.dense import Dense
from nbmf_zoo.encoded.places import Grid
from nbmf_zoo.functions.candidates import candidates
from nbmf_zoo.functions.model import Program, of_cells
from nbmf_zoo.functions.reading import MismatchError, Reading
from nbmf_zoo.functions.traces import Trace, agree, log_term, somewhere, traced
from nbmf_zoo.models import Model, Support

# How far from the middle of the supports each random point may lie.
REACHES = (0.3, 1.0, 1.0, 2.0, 2.5)


class Verdict(NamedTuple):
    """What `recognise` found.

    Attributes:
        model: The zoo's model that the function is, or `None` if it is none of them.
        reasoning: The evidence in words, or else how the nearest model differs.
    """

    model: Model | None
    reasoning: str


def recognise(program: Program, trace: Trace, support: Support) -> Verdict:
    """Return the first of the zoo's models whose densities agree with the function's, if any.

    If none does, the verdict describes the nearest: the candidate that matched the most sites, with
    the right support counting as one more. `trace` is that of any run of `program`, and `support`
    is that of its cells. Call this in float64.
    """
    misses = []
    for kind, guess in candidates():
        # Two further sites of one shape may play their parts either way round.
        for order in (trace, dict(reversed(trace.items())))[: 1 + (len(trace) > 4)]:
            reading = Reading(order)
            try:
                candidate = guess(reading)
                if candidate.support is not support:
                    raise MismatchError(
                        f"its cells are {support.name}, not {candidate.support.name}"
                    )
                reading.names["obs"] = "obs"
                _compare(candidate, program, reading)
            except MismatchError as difference:
                misses.append(
                    (len(reading.names) + (kind.support is support), kind.__name__, difference)
                )
                continue
            renamed = "".join(
                f" Its {theirs!r} is {ours!r}."
                for ours, theirs in reading.names.items()
                if ours != theirs
            )
            return Verdict(
                candidate,
                f"It is {candidate!r}: the two log densities agree at {len(REACHES)} random "
                f"points.{renamed}",
            )
    _, nearest, reason = max(misses, key=lambda miss: miss[0])
    return Verdict(None, f"It is none of the zoo's models. The nearest is {nearest}, but {reason}.")


def _compare(candidate: Model, program: Program, reading: Reading) -> None:
    """Raise a `MismatchError` unless the candidate and the function are the same model.

    They must have the same sites, and the candidate must take the data. Then each site's prior and
    each cell's likelihood must agree at several random points.
    """
    if reading.unclaimed:
        raise MismatchError(f"it has the further site {', '.join(map(repr, reading.unclaimed))}")
    X, names = program.X, {ours: theirs for ours, theirs in reading.names.items() if ours != "obs"}
    try:
        candidate.check(X)
    except DataError as error:
        raise MismatchError(f"that would refuse the data ({error})") from None
    data, constants = Dense.of(X), candidate.constants(candidate.encode(X))

    @Compiled
    def both(key: PRNGKeyArray, reach: float) -> dict[str, tuple[Array, Array]]:
        ours = somewhere(partial(candidate.prior, X.shape), key, reach)
        sites = latent_values(ours)
        theirs = traced(
            program,
            {n: sites[s].reshape(np.shape(reading.trace[n]["value"])) for s, n in names.items()},
        )
        cells = {"fn": candidate.observation(constants | sites, Grid()), "scale": None}
        pairs = {
            theirs_name: (log_term(ours[name]), log_term(theirs[theirs_name]))
            for name, theirs_name in names.items()
        }
        return pairs | {"obs": (of_cells(cells, data), of_cells(theirs["obs"], data))}

    for seed, reach in enumerate(REACHES):
        for name, (ours, theirs) in both(jax.random.key(seed), reach).items():
            if jnp.shape(ours) != jnp.shape(theirs) or not agree(ours, theirs):
                what = "likelihood of its cells" if name == "obs" else f"prior of its {name}"
                gap = abs(float(np.sum(ours) - np.sum(theirs)))
                raise MismatchError(f"the {what} differs, by {gap:.3g} nats at a random point")
