"""Times temporal `mm` beside scikit-learn's KL-NMF. Run it on an otherwise idle machine."""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.decomposition import NMF

import nbmf_zoo as nz
from nbmf_zoo.models import BGAR, TemporalNMF

CHAINS = ("independent", "rate", "hier_rate", "shape", "bgar")
FEW, MANY, ROUNDS = 20, 220, 3


def seconds(run: Callable[[int], Any], iterations: int) -> float:
    began = time.perf_counter()
    run(iterations)
    return time.perf_counter() - began


def per_iteration(*runs: Callable[[int], Any]) -> np.ndarray:
    """In milliseconds, as the difference between a long and a short call. The runs take turns."""
    for run in runs:
        run(1)
    rounds = [[seconds(run, MANY) - seconds(run, FEW) for run in runs] for _ in range(ROUNDS)]
    return 1e3 * np.median(rounds, axis=0) / (MANY - FEW)


def ours(chain: str, X: np.ndarray) -> Callable[[int], Any]:
    return lambda n: nz.fit(TemporalNMF(5, chain), X, max_iter=n, tol=0, progress=False)


def main() -> None:
    warnings.simplefilter("ignore")
    train = np.array(nz.datasets.load("nips"))
    train[[6, 15, 22, 10, 19, 28]] = np.nan
    began = time.perf_counter()
    for alpha, beta in itertools.product((11, 110, 1100), (0.1, 1, 10)):
        nz.fit(TemporalNMF(3, BGAR(alpha, beta, 0.9)), train, tol=1e-5, progress=False)
    print(f"The BGAR grid on NIPS, with compilation: {time.perf_counter() - began:.1f} s")

    X = np.asarray(nz.datasets.load("lastfm_monthly"))
    settings = {"init": "random", "solver": "mu", "beta_loss": "kullback-leibler", "tol": 0}
    theirs, *found = per_iteration(
        lambda n: NMF(5, max_iter=n, random_state=0, **settings).fit(X),
        *(ours(c, X) for c in CHAINS),
    )
    for chain, mine in zip(CHAINS, found, strict=True):
        print(f"{chain}: {mine:.2f} ms against {theirs:.2f}, a share of {mine / theirs:.2f}")

    rng = np.random.default_rng(0)
    scores = 300 * np.exp(np.sin(np.arange(3000)[:, None] / rng.uniform(5, 50, 5)))
    X = rng.poisson(scores @ rng.dirichlet(np.full(200, 0.3), 5))
    for chain in CHAINS:
        short, long = per_iteration(ours(chain, X[:300]), ours(chain, X))
        print(f"{chain}: 3,000 steps cost {long / short:.1f} times as much as 300")


if __name__ == "__main__":
    main()
