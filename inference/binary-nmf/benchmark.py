"""Times the binary kernels beside their peers. Run it on an otherwise idle machine."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from nbmf_mm import NBMF

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, DirDir

ROUNDS = 5
WHOLE_PROCESS = """
import nbmf_zoo as nz
X = nz.datasets.load("parliament")
nz.fit(nz.models.BetaDir(100, 1, 1, 0.01), X, chains=1, warmup=4000, draws=1000, progress=False)
"""


@numba.njit(fastmath=True, error_model="numpy")
def plain_gibbs(X: np.ndarray, rank: int, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    """Algorithm 1 as printed, with every component weighed for every cell."""
    picks = rng.integers(0, rank, X.shape)
    rows, outcomes = np.zeros((X.shape[0], rank)), np.zeros((X.shape[1], 2, rank))
    for f, n in np.ndindex(X.shape):
        rows[f, picks[f, n]] += 1
        outcomes[n, X[f, n], picks[f, n]] += 1
    weights = np.empty(rank)
    for _ in range(sweeps):
        for f, n in np.ndindex(X.shape):
            row, same, other = rows[f], outcomes[n, X[f, n]], outcomes[n, 1 - X[f, n]]
            row[picks[f, n]] -= 1
            same[picks[f, n]] -= 1
            total = 0.0
            for k in range(rank):
                weights[k] = (1 / rank + row[k]) * (1 + same[k]) / (2 + same[k] + other[k])
                total += weights[k]
            k, left = 0, rng.random() * total - weights[0]
            while left > 0 and k < rank - 1:
                k += 1
                left -= weights[k]
            picks[f, n] = k
            row[k] += 1
            same[k] += 1
    return picks


def seconds_per_unit(jobs: dict[str, tuple[Callable[[], Any], int]]) -> dict[str, float]:
    """Each job's median time per unit of work. The jobs take turns, after an untimed round."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(1 + ROUNDS):
        for name, (job, units) in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append((time.perf_counter() - began) / units)
    return {name: float(np.median(values[1:])) for name, values in times.items()}


def maximum_likelihood(name: str, iterations: int) -> None:
    X = nz.datasets.load(name)
    values = np.asarray(X, float)
    peer = NBMF(8, alpha=1, beta=1, max_iter=iterations // 10, tol=0, random_state=0)
    ours = partial(nz.fit, BetaDir(8), X, "ml", max_iter=iterations, tol=0, progress=False)
    each = seconds_per_unit(
        {"peer": (partial(peer.fit, values), peer.max_iter), "ml": (ours, iterations)}
    )
    assert peer.n_iter_ == peer.max_iter
    print(
        f"| `ml`, K=8, on `{name}` | {each['ml'] / values.size * 1e9:.1f} | "
        f"{each['peer'] / each['ml']:.1f} times as fast as `nbmf-mm` |"
    )


def main() -> None:
    warnings.simplefilter("ignore")
    X = nz.datasets.load("parliament")
    values, paper = np.asarray(X), BetaDir(100, 1, 1, 0.01)
    fit = partial(nz.fit, X=X, progress=False)

    def gibbs(model: Any, sweeps: int, draws: int = 1, **more: Any) -> tuple[Callable, int]:
        settings = {"chains": 1, "warmup": sweeps - draws, "draws": draws, **more}
        return partial(fit, model, **settings), sweeps

    rng = np.random.default_rng(0)
    each = seconds_per_unit(
        {
            "plain": (partial(plain_gibbs, values.astype(int), 100, 500, rng), 500),
            "numba": gibbs(paper, 3000),
            "two chains": gibbs(paper, 3000, chains=2),
            "kept": gibbs(paper, 1000, draws=1000),
            "jax": gibbs(paper, 150, backend="jax"),
            "dir-dir": gibbs(DirDir(100, 0.01, 1), 500),
            "cvb0": (partial(fit, paper, method="cvb0", max_iter=150, tol=0, draws=1), 150),
            "process": (
                partial(subprocess.run, [sys.executable, "-c", WHOLE_PROCESS], check=True),
                1,
            ),
        }
    )
    each["kept"] -= each["numba"]
    print("| Work | ns per cell | Against |\n| --- | --- | --- |")
    for name, title, ratio in [
        ("plain", "Plain dense Numba loop, K=100", ""),
        (
            "numba",
            "`collapsed_gibbs`, Numba",
            f"{each['plain'] / each['numba']:.1f} times as fast as the plain loop",
        ),
        (
            "two chains",
            "Two such chains",
            f"{each['two chains'] / each['numba']:.2f} times the time of one",
        ),
        (
            "kept",
            "A kept draw, with its alignment",
            f"{each['kept'] / each['plain']:.2f} of a sweep of the plain loop",
        ),
        (
            "jax",
            "`collapsed_gibbs`, JAX",
            f"{each['jax'] / each['plain']:.1f} times the plain loop's time",
        ),
        ("dir-dir", "Dir-Dir `collapsed_gibbs`, Numba", ""),
        ("cvb0", "`cvb0`, K=100", ""),
    ]:
        print(f"| {title} | {each[name] / values.size * 1e9:.1f} | {ratio} |")
    for name, iterations in [("parliament", 3000), ("paleo", 500), ("lastfm", 500)]:
        maximum_likelihood(name, iterations)
    print(f"\nThe paper's 5,000 sweeps, in a fresh process: {each['process']:.1f} s")


if __name__ == "__main__":
    main()
