"""The semi-NMF sampler beside NUTS, and `GaussianNMF` beside scikit-learn.

tools/contests.py runs them.
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, Job, against_nuts, fitting, run

MODEL = "SemiNMF(2, 3, 0.01, 0.2, 1, 0.001)"


def error(X: Any, scores: np.ndarray, loadings: np.ndarray) -> float:
    """The norm of the residual over that of the data."""
    scores, loadings = np.asarray(scores, float), np.asarray(loadings, float)
    total = (X.multiply(X) if sparse.issparse(X) else X**2).sum()
    fitted = ((scores.T @ scores) * (loadings @ loadings.T)).sum()
    return float(np.sqrt(1 + (fitted - 2 * (scores * (X @ loadings.T)).sum()) / total))


def their_nmf(X: Any, rank: int) -> Job:
    from sklearn.decomposition import NMF

    peer = NMF(rank, random_state=0)

    def said(scores: np.ndarray) -> str:
        return f"error {error(X, scores, peer.components_):.5f}"

    return Job(partial(peer.fit_transform, X), result=said, compiles=False, churns=True)


def our_nmf(X: Any, rank: int, iterations: int) -> Job:
    def said(fit: Any) -> str:
        return f"error {error(X, fit.scores, fit.loadings):.5f}"

    return fitting(f"GaussianNMF({rank})", X, "ml", result=said, max_iter=iterations, tol=0)


def to_their_error(X: Any, rank: int, data: str) -> Contest:
    """We get the first of 10, 20, 40 and more iterations that reaches scikit-learn's error."""
    peer = their_nmf(X, rank)
    target, iterations = peer.result(peer.run()), 10
    while iterations < 640 and (job := our_nmf(X, rank, iterations)).result(job.run()) > target:
        iterations *= 2
    work = f"`GaussianNMF({rank})` by `ml` to its error, on {data}"
    return Contest(
        work, Entry(our_nmf, X, rank, iterations), "scikit-learn", Entry(their_nmf, X, rank)
    )


def contests() -> Iterator[Contest]:
    rng = np.random.default_rng(0)
    X = rng.normal(rng.exponential(size=(78, 2)) @ rng.normal(size=(2, 195)), 0.5)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    yield from against_nuts(MODEL, X, "78 × 195, simulated", "gibbs")
    ours = Entry(fitting, MODEL, X, chains=1, warmup=50_000, draws=50_000)
    yield Contest("`SemiNMF`, its paper's 100,000 sweeps, half of them kept", ours)

    from sklearn.feature_extraction.text import TfidfTransformer

    import nbmf_zoo as nz

    digits = np.asarray(nz.datasets.load("digits", binary=False), float)
    yield to_their_error(digits, 16, "`digits`")
    images = np.asarray(nz.datasets.load("mnistbinary")[:10_000], float)
    yield to_their_error(images, 20, "10,000 of `mnistbinary`")
    weights = TfidfTransformer().fit_transform(nz.datasets.load("newsgroups").values)
    yield to_their_error(weights, 20, "the sparse tf-idf of `newsgroups`")


if __name__ == "__main__":
    run("semi-nmf")
