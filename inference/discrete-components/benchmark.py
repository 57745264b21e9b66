"""Times the count kernels beside their peers on `newsgroups`. Run it on an idle Linux machine."""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import nbmf_zoo as nz

ALPHA, GAMMA = 0.1, 0.01
SWEEPS, DRAWS = 150, 50


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


def documents() -> tuple[nz.Matrix, nz.Matrix]:
    return nz.holdout(nz.datasets.load("newsgroups"), 0.2, seed=0, by="counts")


def perplexity(memberships: np.ndarray, topics: np.ndarray, test: nz.Matrix) -> float:
    """That of a peer's point estimate."""
    cells, topics = test.values.tocoo(), topics / topics.sum(axis=1, keepdims=True)
    chances = np.einsum("nk,nk->n", memberships[cells.row], topics.T[cells.col])
    return float(np.exp(-np.average(np.log(chances), weights=cells.data)))


def soonest(
    fit: Callable[[int], nz.Fit], lengths: list[int], test: nz.Matrix, goal: float
) -> float:
    """The seconds of the shortest of these runs that reaches the perplexity `goal`."""
    for length in lengths:
        seconds, result = timed(partial(fit, length))
        if result.perplexity(test) <= goal:
            return seconds
    return float("nan")


def tomotopy_run(train: nz.Matrix, test: nz.Matrix, rank: int, cores: int) -> tuple[float, float]:
    import tomotopy

    peer = tomotopy.LDAModel(k=rank, alpha=ALPHA, eta=GAMMA, seed=0)
    peer.optim_interval = 0
    counts, kept = train.values, np.diff(train.values.indptr) > 0
    for row in counts[kept]:
        peer.add_doc(np.repeat(row.indices, row.data.astype(int)).astype(str).tolist())
    peer.train(0, workers=cores)
    seconds, _ = timed(partial(peer.train, SWEEPS, workers=cores))
    memberships, topics = np.full((len(kept), rank), 1 / rank), np.zeros((rank, counts.shape[1]))
    memberships[kept] = [document.get_topic_dist() for document in peer.docs]
    topics[:, list(map(int, peer.used_vocabs))] = [peer.get_topic_word_dist(k) for k in range(rank)]
    return seconds, perplexity(memberships, topics, test)


def gibbs(cores: int, rank: int) -> str:
    train, test = documents()
    model = nz.models.DirichletMultinomial(rank, ALPHA, GAMMA)
    fit = partial(nz.fit, model, train, chains=cores, progress=False, memory_budget=2e9)
    fit(warmup=0, draws=1)
    theirs, goal = tomotopy_run(train, test, rank, cores)
    ours, _ = timed(partial(fit, warmup=SWEEPS - 1, draws=1))
    with_draws, result = timed(partial(fit, warmup=SWEEPS - DRAWS, draws=DRAWS))
    level = soonest(lambda n: fit(warmup=n, draws=n), [5, 10, 20, 40], test, goal)
    tokens = SWEEPS * train.values.sum()
    return (
        f"| {cores} | {rank} | {cores * tokens / ours / 1e6:.1f} | {tokens / theirs / 1e6:.1f} | "
        f"{cores * theirs / ours:.2f} | {(with_draws / ours - 1) * SWEEPS / (DRAWS - 1):.1f} | "
        f"{result.perplexity(test):,.0f} | {goal:,.0f} | {level:.1f} s | {theirs:.1f} s |"
    )


def optimisers() -> str:
    from sklearn.decomposition import NMF, LatentDirichletAllocation

    train, test = documents()
    counts = train.values.astype(float)
    ml = partial(nz.fit, nz.models.GammaPoisson(20), train, "ml", tol=0, progress=False)
    ml(max_iter=1)
    peer = NMF(20, init="random", solver="mu", beta_loss="kullback-leibler", max_iter=30, tol=0)
    each = timed(partial(peer.fit, counts))[0] / 30, timed(partial(ml, max_iter=100))[0] / 100

    lda = LatentDirichletAllocation(
        20, doc_topic_prior=ALPHA, topic_word_prior=GAMMA, random_state=0
    )
    theirs, _ = timed(partial(lda.fit, counts))
    goal = perplexity(lda.transform(counts), lda.components_, test)
    model = nz.models.DirichletMultinomial(20, ALPHA, GAMMA)
    vb = partial(nz.fit, model, train, "vb", draws=DRAWS, progress=False)
    first, _ = timed(partial(vb, max_iter=1))
    ours = soonest(lambda n: vb(max_iter=n), [1, 3, 10, 30, 100], test, goal)
    whole, result = timed(vb)
    return (
        f"ml: {each[1] * 1e3:.0f} ms an iteration against {each[0] * 1e3:.0f}, "
        f"{each[0] / each[1]:.1f} times as fast\n"
        f"vb: perplexity {goal:,.0f} in {ours:.1f} s against {theirs:.1f} s, {theirs / ours:.1f} "
        f"times sooner (a first call takes {first:.1f} s); {result.perplexity(test):,.0f} when it "
        f"converges, after {whole:.1f} s"
    )


def cost(method: str, copies: int) -> tuple[float, int]:
    """Seconds without compilation, and the growth of peak memory over the data's own."""
    X = nz.as_matrix(sparse.vstack([nz.datasets.load("newsgroups").values[:3000]] * copies))
    model = nz.models.GammaPoisson(20)
    short = {"max_iter": 20, "tol": 0} if method == "vb" else {"warmup": 20, "chains": 1}
    fit = partial(nz.fit, model, X, method, draws=5, progress=False, **short)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    fit()
    return timed(fit)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before


def _begin(cores: int) -> None:
    warnings.simplefilter("ignore")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def apart(cores: int, job: Callable, *arguments: Any) -> Any:
    """Run a job in a fresh process that sees only this many cores."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _begin, (cores,)) as pool:
        return pool.submit(job, *arguments).result()


def main() -> None:
    parts = ["gibbs", "optimisers", "scaling"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    wanted = parser.parse_args().only
    if "gibbs" in wanted:
        print(
            "| Cores | K | Million tokens/s | tomotopy | Ratio | Kept draw, in sweeps | Perplexity "
            "| tomotopy | Time to its perplexity | tomotopy |\n" + "| --- " * 10 + "|"
        )
        for cores in (1, 2):
            for rank in (20, 100):
                print(apart(cores, gibbs, cores, rank))
    if "optimisers" in wanted:
        print(apart(2, optimisers))
    if "scaling" in wanted:
        for method in ("collapsed_gibbs", "gibbs", "vb"):
            seconds, memory = np.divide(apart(2, cost, method, 10), apart(2, cost, method, 1))
            print(
                f"{method} at ten times the data: {seconds:.1f} the time, {memory:.1f} the memory"
            )


if __name__ == "__main__":
    main()
