"""Whether default fits of real data converge, and whether another seed gives the same answer.

The script prints the Markdown tables of the README beside it. Its arguments name the tables.
The data sets are downloaded unless `NBMF_ZOO_DATA` names a folder that has them.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, permutations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, DirichletMultinomial, GammaPoisson

# Two components are shared if their loadings correlate more than this.
SHARED = 0.95
PAPERS_FIGURE = 4863
PEER_SWEEPS = 1000

Table = Iterator[list[str]]


def fits(model: nz.models.Model, X: object, seeds: range, **settings: Any) -> Iterator[tuple]:
    """Yield each seed's default fit, with the seconds that it took."""
    for seed in seeds:
        began = time.perf_counter()
        fit = nz.fit(model, X, seed=seed, progress=False, **settings)
        yield fit, time.perf_counter() - began


def spread(values: list[float], form: str) -> str:
    low, high = (format(value, form) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def active(fit: nz.Fit) -> np.ndarray:
    return fit.loadings.values[: fit.active_rank]


def returned(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return whether each row of `first` has a partner of its own among those of `second`."""
    alike = np.corrcoef(first, second)[: len(first), len(first) :] > SHARED
    rows, columns = linear_sum_assignment(alike, maximize=True)
    return np.isin(np.arange(len(first)), rows[alike[rows, columns]])


def shared(loadings: list[np.ndarray]) -> str:
    """Return the mean share of components that two seeds have in common."""
    pairs = combinations(loadings, 2)
    return f"{np.mean([returned(a, b).sum() / max(len(a), len(b)) for a, b in pairs]):.0%}"


def small(seeds: range, names: list[str]) -> Table:
    yield ["Data", "Converged", "Seconds", "Sweeps a chain", "Components", "Worst R-hat"]
    for name, load in SMALL.items():
        if any(part in name for part in names):
            found, seconds = zip(*fits(BetaDir(), load(), seeds), strict=True)
            yield [
                name,
                f"{sum(fit.converged for fit in found)} of {len(found)}",
                spread(seconds, ".0f"),
                spread([2 * fit.settings["warmup"] for fit in found], ","),
                spread([fit.active_rank for fit in found], "d"),
                spread([fit.diagnostics()["r_hat"].max() for fit in found], ".2f"),
            ]


def digits(**which: int) -> nz.Matrix:
    return nz.holdout(nz.datasets.load("digits", **which), 0.25, seed=0)[0]


SMALL = {
    "`animals`": partial(nz.datasets.load, "animals"),
    "`parliament`": partial(nz.datasets.load, "parliament"),
    "The demo's 120 digits": partial(digits, classes=4, images=120),
    "All 1,797 digits": digits,
}


def paper(seeds: range, names: list[str]) -> Table:
    yield ["Seed", "Negative log likelihood", "Against the paper", "Components"]
    X = nz.datasets.load("parliament")
    values = np.asarray(X)
    for seed, (fit, _) in enumerate(fits(BetaDir(100, 1, 1, 0.01), X, seeds)):
        means = fit.predict().values
        loss = -np.nansum(np.log(np.where(values == 1, means, 1 - means))[~np.isnan(values)])
        yield [str(seed), f"{loss:,.0f}", f"{loss / PAPERS_FIGURE - 1:+.1%}", str(fit.active_rank)]


def tomotopy_topics(X: sparse.csr_array, rank: int, seed: int) -> np.ndarray:
    import tomotopy

    peer = tomotopy.LDAModel(k=rank, seed=seed)
    for row in X[np.diff(X.indptr) > 0]:
        peer.add_doc(np.repeat(row.indices, row.data.astype(int)).astype(str).tolist())
    peer.train(PEER_SWEEPS, workers=1)
    topics = np.zeros((rank, X.shape[1]))
    topics[:, list(map(int, peer.used_vocabs))] = list(map(peer.get_topic_word_dist, range(rank)))
    return topics


def nmf_components(X: sparse.csr_array, rank: int, seed: int) -> np.ndarray:
    """Return scikit-learn's KL-NMF from a random start. Its default start hardly has a seed."""
    from sklearn.decomposition import NMF

    peer = NMF(rank, init="random", solver="mu", beta_loss="kullback-leibler", random_state=seed)
    return peer.fit(X.astype(np.float32)).components_


def large(seeds: range, names: list[str]) -> Table:
    yield ["Data", "Model", "Shared", "Unanimous ones that return", "Others", "Seconds"]
    for name, model, _ in LARGE:
        if any(part in f"{name}-{model.rank}" for part in names):
            X = nz.datasets.load(name)
            found = [
                (active(fit), fit.state.agreement.found.all(axis=0)[: fit.active_rank], seconds)
                for fit, seconds in fits(model, X, seeds)
            ]
            pairs = list(permutations(found, 2))
            back = np.concatenate([returned(a[0], b[0]) for a, b in pairs])
            unanimous = np.concatenate([a[1] for a, _ in pairs])
            yield [
                f"`{name}`",
                f"`{type(model).__name__}({model.rank})`",
                shared([loadings for loadings, *_ in found]),
                *(f"{back[which].sum()} of {which.sum()}" for which in (unanimous, ~unanimous)),
                spread([seconds for *_, seconds in found], ".0f"),
            ]


def peers(seeds: range, names: list[str]) -> Table:
    yield ["Data", "Rank", "Peer", "Shared"]
    for name, model, peer in LARGE:
        if any(part in f"{name}-{model.rank}" for part in names):
            X = sparse.csr_array(nz.datasets.load(name).values)
            found = [peer(X, model.rank, seed) for seed in seeds]
            yield [f"`{name}`", str(model.rank), peer.__name__.split("_")[0], shared(found)]


LARGE = [
    ("newsgroups", DirichletMultinomial(10), tomotopy_topics),
    ("newsgroups", DirichletMultinomial(20), tomotopy_topics),
    ("pbmc_facs", GammaPoisson(8), nmf_components),
    ("reuters", DirichletMultinomial(10), tomotopy_topics),
]


def planted(seed: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return 30 rows of about 5,000 counts in 96 columns, and their five components.

    Each cell's rate is multiplied by a Gamma variable with the coefficient of variation `noise`.
    """
    rng = np.random.default_rng(seed)
    loadings = rng.dirichlet(np.full(96, 0.3), 5)
    rates = rng.exponential(1000, (30, 5)) @ loadings
    if noise:
        rates *= rng.gamma(noise**-2, noise**2, rates.shape)
    return rng.poisson(rates), loadings


def deep(seeds: range, names: list[str]) -> Table:
    yield ["Data", "Method", "Components", "Lowest cosine to a planted one"]
    for method in ("gibbs", "vb"):
        for noise in (0, 0.05):
            ranks, cosines = [], []
            for seed in seeds:
                X, truth = planted(seed, noise)
                fit = nz.fit(GammaPoisson(30), X, method, seed=seed, progress=False)
                own, truth = (a / np.linalg.norm(a, axis=1)[:, None] for a in (active(fit), truth))
                ranks.append(fit.active_rank)
                cosines.append((truth @ own.T).max(axis=1).min())
            title = f"Five planted, with {noise:.0%} of noise in the rates"
            yield [title, f"`{method}`", spread(ranks, "d"), f"{min(cosines):.3f}"]
        # A sampled fit of the genomes takes minutes, so it gets two seeds.
        some = seeds[:2] if method == "gibbs" else seeds
        found = fits(GammaPoisson(30), nz.datasets.load("breast21"), some, method=method)
        yield ["21 genomes", f"`{method}`", spread([f.active_rank for f, _ in found], "d"), ""]


TABLES: dict[str, Callable[[range, list[str]], Table]] = {
    table.__name__: table for table in (small, paper, large, peers, deep)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument(
        "names",
        nargs="*",
        default=[""],
        help="keep only lines such as newsgroups-10",
    )
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    # The tables report what these warnings would say.
    warnings.simplefilter("ignore", nz.ConvergenceWarning)
    for number, line in enumerate(TABLES[given.table](range(given.seeds), given.names)):
        print("|", " | ".join(line), "|", flush=True)
        if number == 0:
            print("| --- " * len(line) + "|")


if __name__ == "__main__":
    main()
