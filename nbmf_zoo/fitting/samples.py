"""Brief fits of samples of the rows. They show what another sample gives, and start a stream."""

import copy
from collections.abc import Callable
from threading import Event
from typing import Any

import numpy as np

from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.draws.align import Arrays, Dimensions, best_matches, permute
from nbmf_zoo.draws.similarity import SAME, cosines, partners
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.inference.runs.search import consensus
from nbmf_zoo.models import Model

SPLITS = 6
# In `FitState.calibration`, the names of what the samples have found begin with this.
PREFIX = "half_"
# A half starts from the consensus of this many short runs. With one, its local optima would show
# as uncertainty that the fit itself does not have.
TRIALS, _TRIALS_OF_SAMPLES = 5, 3
# A sample of a stream has about this many cells, within these bounds on its rows.
_CELLS, _FEWEST_ROWS, _MOST_ROWS = 2**19, 2048, 4096
# A sample of a stream is read in about this many runs of rows.
_RUNS = 256
# The samples have a random stream of their own, apart from any that simulated the data.
_STREAM = 2**20 + 1
# The dimensions of what is kept of a sample beside its sites.
_FURTHER = {"shares": ("component",), "rows": ("row",)}


def sample_size(model: Model, X: Any) -> int:
    """Return the number of rows in each sample of a stream, or 0 if it is too short for them."""
    if len(X) < SPLITS * _FEWEST_ROWS:
        return 0
    some = X[:: -(-len(X) // _RUNS)]
    cells = max(model.encoding.footprint(some)[0] / len(some), 1)
    return min(len(X) // (2 * SPLITS), int(np.clip(_CELLS / cells, _FEWEST_ROWS, _MOST_ROWS)))


def of_samples(
    length: int, size: int, seed: int, fitted: Callable[..., Arrays], progress: bool
) -> list[Arrays]:
    """Return `fitted(number, rows, seed)` for `SPLITS` pairs of samples of `length` rows.

    The two of a pair share no row, nor do any two if the rows are enough. All have `size` rows, so
    that their fits share one compiled program.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_STREAM]))
    run, pairs = (max(1, size // _RUNS) if size < length // 2 else 1), list[np.ndarray]()
    while len(pairs) < SPLITS:
        order = (rng.permutation(-(-length // run))[:, None] * run + np.arange(run)).ravel()
        pairs += list(order[order < length][: length - length % (2 * size)].reshape(-1, 2 * size))
    rows, seeds = (
        np.sort(np.reshape(pairs[:SPLITS], (-1, size))),
        rng.integers(2**31, size=2 * SPLITS),
    )
    with progress_bar("Halves" if run == 1 else "Samples", len(rows), progress) as advance:

        def job(number: int, _: Event) -> Arrays:
            found = fitted(number, rows[number], int(seeds[number]))
            advance(1)
            return found | {"rows": rows[number]}

        return side_by_side(job, len(rows))


def in_memory(request: Request, rows: np.ndarray, seed: int) -> Request:
    """Return the request for a sample of a large stream, which is fitted all at once."""
    return Request(
        request.model,
        request.X[rows],
        "vb",
        "quick",
        draws=1,
        seed=seed,
        backend=request.backend,
        trials=_TRIALS_OF_SAMPLES,
    )


def outline(state: FitState) -> Arrays:
    """Return the means of a sample's fit, with each component's share of the signal."""
    draw = {name: mean[None] for name, mean in state.means.items()}
    sizes = state.model.component_sizes(draw, state.posterior.constants)[0]
    means = {name: np.array(mean, float) for name, mean in state.means.items()}
    return means | {"shares": sizes / max(sizes.sum(), np.finfo(float).tiny)}


def pooled(model: Model, dims: Dimensions, samples: list[Arrays]) -> Arrays:
    """Return what the samples agree on, with the rows of all of them end to end.

    A component's loadings are their mean over the samples that found it. Other sites are medians.
    """
    centre = consensus(np.array([one["loadings"] for one in samples]), named=True)
    classes, dims = model.component_classes(), {**dims, **_FURTHER}
    barred, aligned = np.where(classes[:, None] == classes, 0, -np.inf), copy.deepcopy(samples)
    for one in aligned:
        permute(one, dims, best_matches(cosines(centre, one["loadings"])[None] + barred)[0])
    loadings = np.array([centre, *(one["loadings"] for one in aligned)])
    found = np.array([cosines(centre, own).diagonal() >= SAME for own in loadings])[..., None]
    found[0] = ~found[1:].any(axis=0)
    each = {name: [one[name] for one in aligned] for name in aligned[0]}
    whole = {n: np.concatenate(v) if "row" in dims[n] else np.median(v, 0) for n, v in each.items()}
    return whole | {"loadings": (found * loadings).sum(axis=0) / found.sum(axis=0)}


def in_halves(model: Model, dims: Dimensions, samples: list[Arrays]) -> list[Arrays]:
    """Return what each half of the twelve samples agrees on, for `SPLITS` orthogonal splits."""
    # These are rows of Paley's Hadamard matrix, made from the squares modulo 11.
    sides = [[True, *np.isin((np.arange(11) + n) % 11, [1, 3, 4, 5, 9])] for n in range(SPLITS)]
    return [
        pooled(model, dims, [one for one, own in zip(samples, split, strict=True) if own == side])
        for split in sides
        for side in (True, False)
    ]


def keep(state: FitState, halves: list[Arrays]) -> None:
    """Number the components of each half as the fit's are, and keep them with the fit."""
    dims = {**state.posterior.dims, **_FURTHER}
    for half in halves:
        whole = {"scores": state.means["scores"][half["rows"]], "loadings": state.means["loadings"]}
        permute(half, dims, partners(state.model, dims, whole, half)[0])
        if state.model.symmetry == "rotation":
            signs = np.where((half["loadings"] * whole["loadings"]).sum(axis=1) < 0, -1, 1)
            half["scores"] *= signs
            half["loadings"] *= signs[:, None]
    for name in halves[0].keys() & {*whole, "effects", "prevalence", "shares", "rows"}:
        stacked = np.array([half[name] for half in halves])
        state.calibration[PREFIX + name] = stacked.reshape(SPLITS, 2, *stacked.shape[1:])
