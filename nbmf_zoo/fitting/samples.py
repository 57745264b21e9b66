"""Brief fits of samples of the rows. They show what another sample gives, and start a stream."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np

from nbmf_zoo.core.progress import progress_bar
from nbmf_zoo.core.threads import side_by_side
from nbmf_zoo.draws.align import Arrays, Dimensions, best_matches, permute
from nbmf_zoo.draws.similarity import cosines, partners
from nbmf_zoo.draws.state import FitState
from nbmf_zoo.fitting.request import Request
from nbmf_zoo.inference.runs.search import consensus
from nbmf_zoo.models import Model

SPLITS = 6
# In `FitState.calibration`, the names of what the samples have found begin with this.
PREFIX = "half_"
# Two halves whose loadings have this cosine stand for two whole samples at a cosine of 0.9, by the
# formula of Spearman and Brown.
ALIKE = 0.82
# The search for components that a consensus lacks ends after this many have been of no use.
_MOST_REFUSALS = 3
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
    """Return the request for a sample of a large stream, which is fitted all at once.

    It makes no search. Cooled runs all miss the same rare components, where plain ones err apart.
    """
    own = request.model, request.X[rows]
    return Request(*own, "vb", "quick", draws=1, seed=seed, backend=request.backend)


def outline(state: FitState) -> Arrays:
    """Return the means of a sample's fit, with each component's share of the signal."""
    draw = {name: mean[None] for name, mean in state.means.items()}
    sizes = state.model.component_sizes(draw, state.posterior.constants)[0]
    means = {name: np.array(mean, float) for name, mean in state.means.items()}
    return means | {"shares": sizes / max(sizes.sum(), np.finfo(float).tiny)}


@dataclass(frozen=True)
class Pool:
    """The fits of the twelve samples from which a stream starts.

    Attributes:
        model: The model.
        dims: The names of the axes of its sites.
        samples: The `outline` of each fit, with its `rows`.
        merit: A function of some sites, which is the higher the better they fit a block of rows.
    """

    model: Model
    dims: Dimensions
    samples: list[Arrays]
    merit: Callable[[Arrays], float]

    def agreed(self, chosen: Sequence[int] = range(2 * SPLITS)) -> Arrays:
        """Return what some samples agree on, with the rows of all of them end to end.

        Their consensus may lack a rare component that few of them found, and hold half of a common
        one in its place. So others are tried in the place of the most redundant, while that pays.
        """
        own = [self.samples[number] for number in chosen]
        runs = np.array([one["loadings"] for one in own])
        best, every = self._around(consensus(runs, named=True), own), np.concatenate(runs)
        merit, tried, refusals = self.merit(best), every[:0], 0
        support = (cosines(every, every) >= ALIKE).sum(axis=1)
        while refusals < _MOST_REFUSALS and len(tried) < self.model.rank:
            novelty = np.maximum(
                ALIKE - cosines(every, np.r_[best["loadings"], tried]).max(axis=1), 0
            )
            if not novelty.any():
                break
            centre = best["loadings"].copy()
            centre[_most_redundant(best)] = new = every[np.argmax(support * novelty)]
            tried, found = np.r_[tried, [new]], self._around(centre, own)
            if (height := self.merit(found)) > merit:
                best, merit = found, height
            else:
                refusals += 1
        return best

    def halves(self) -> list[Arrays]:
        """Return what each half of the samples agrees on, for `SPLITS` orthogonal splits."""
        # These are rows of Paley's Hadamard matrix, made from the squares modulo 11.
        firsts = [{11, *((square + n) % 11 for square in (1, 3, 4, 5, 9))} for n in range(SPLITS)]
        return [self.agreed(sorted(half)) for one in firsts for half in (one, {*range(12)} - one)]

    def _around(self, centre: np.ndarray, samples: list[Arrays]) -> Arrays:
        """Return each component's means over the samples that have it, and other sites' medians."""
        classes, dims = self.model.component_classes(), {**self.dims, **_FURTHER}
        barred, aligned = np.where(classes[:, None] == classes, 0, -np.inf), copy.deepcopy(samples)
        for one in aligned:
            permute(one, dims, best_matches(cosines(centre, one["loadings"])[None] + barred)[0])
        each = {name: np.array([one[name] for one in aligned]) for name in aligned[0]}
        alike = np.array([cosines(centre, own).diagonal() for own in each["loadings"]])
        has = alike >= np.minimum(ALIKE, alike.max(axis=0))

        def pooled(name: str, values: np.ndarray) -> np.ndarray:
            if "row" in dims[name]:
                return np.concatenate(values)
            if dims[name][:1] != ("component",):
                return np.median(values, axis=0)
            lacks = ~has.reshape(*has.shape, *[1] * (values.ndim - 2))
            return np.nanmean(np.where(lacks, np.nan, values), axis=0)

        return {name: pooled(name, values) for name, values in each.items()}


def _most_redundant(sites: Arrays) -> int:
    """Return the component with the least signal that no mix of the others gives."""
    shares, loadings = sites["shares"], sites["loadings"]
    weighted = loadings / np.sqrt(shares @ loadings + np.finfo(float).tiny)
    return int(np.argmin(shares / np.diagonal(np.linalg.pinv(weighted @ weighted.T, 1e-12))))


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
