"""The binary kernels beside their peers. tools/contests.py runs them."""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, Job, against_nuts, fitting, run

PAPER = "BetaDir(100, 1, 1, 0.01)"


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


def plain_loop(X: np.ndarray, sweeps: int) -> Job:
    import numba

    compiled = numba.njit(fastmath=True, error_model="numpy")(plain_gibbs)
    return Job(
        partial(compiled, X.astype(int), 100, sweeps, np.random.default_rng(0)), lambda _: sweeps
    )


def nbmf_mm(X: np.ndarray, iterations: int) -> Job:
    from nbmf_mm import NBMF

    peer = NBMF(8, alpha=1, beta=1, max_iter=iterations, tol=0, random_state=0)
    return Job(partial(peer.fit, X), lambda _: peer.n_iter_, compiles=False, churns=True)


def importing(code: str) -> Job:
    return Job(partial(subprocess.run, [sys.executable, "-c", code], check=True))


def command(X: np.ndarray, keeping: bool) -> Job:
    """`nbmf-zoo fit`, with the compiled code of its earlier runs or without."""
    lasting = TemporaryDirectory()

    def run() -> None:
        with TemporaryDirectory() as folder:
            np.save(Path(folder) / "X.npy", X)
            program = Path(sys.executable).with_name("nbmf-zoo")
            subprocess.run(
                [program, "fit", "X.npy", "--effort", "quick", "--out", "results"],
                cwd=folder,
                env=os.environ | {"NBMF_ZOO_CACHE": lasting.name if keeping else folder},
                capture_output=True,
                check=True,
            )

    return Job(run)


def contests() -> Iterator[Contest]:
    import nbmf_zoo as nz

    sets = {n: np.asarray(nz.datasets.load(n), float) for n in ("parliament", "paleo", "lastfm")}
    X, loop = sets["parliament"], "a plain Numba loop"

    def gibbs(
        sweeps: int, draws: int = 1, chains: int = 1, model: str = PAPER, **more: Any
    ) -> Entry:
        settings = {"chains": chains, "warmup": sweeps - draws, "draws": draws, **more}
        return Entry(fitting, model, X, work=chains * sweeps, **settings)

    # `import nbmf_zoo` alone loads nothing, so a user's wait begins with the first use of `fit`.
    ours, numpyro = (Entry(importing, c) for c in ("from nbmf_zoo import fit", "import numpyro"))
    yield Contest("Python with `from nbmf_zoo import fit`", ours, "`import numpyro`", numpyro)
    again, afresh = (Entry(command, X, keeping) for keeping in (True, False))
    yield Contest("`nbmf-zoo fit` on `parliament`, run again", again, "ours, first run", afresh)
    one = gibbs(2000)
    yield Contest(
        "`collapsed_gibbs`, K=100, 2,000 sweeps of `parliament`",
        one,
        loop,
        Entry(plain_loop, X, 2000),
    )
    yield Contest(
        "`collapsed_gibbs` on the JAX backend, K=100, 200 sweeps of `parliament`",
        gibbs(200, backend="jax"),
        loop,
        Entry(plain_loop, X, 200),
    )
    yield Contest("Two chains of `BetaDir`", gibbs(2000, chains=2), "one of ours", one)
    yield Contest(
        "`BetaDir`, its paper's 5,000 sweeps, 1,000 kept",
        gibbs(5000, 1000),
        "ours, keeping one of 2,000",
        one,
    )
    yield Contest("`DirDir`, K=100, 500 sweeps", gibbs(500, model="DirDir(100, 0.01, 1)"))
    yield Contest(
        "`cvb0`, K=100, 150 iterations",
        Entry(fitting, PAPER, X, "cvb0", max_iter=150, tol=0, draws=1),
    )
    for name, count in [("parliament", 500), ("paleo", 500), ("lastfm", 500)]:
        ours = Entry(fitting, "BetaDir(8)", sets[name], "ml", count, max_iter=count, tol=0)
        yield Contest(
            f"`ml`, K=8, {count:,} iterations on `{name}`",
            ours,
            "`nbmf-mm`",
            Entry(nbmf_mm, sets[name], count),
        )
    animals = np.asarray(nz.datasets.load("animals"))
    yield from against_nuts("BetaDir(8, 1, 1, 1)", X, "`parliament`", "collapsed_gibbs")
    yield from against_nuts("DirBeta(8, 1, 1, 1)", X, "`parliament`", "collapsed_gibbs")
    yield from against_nuts("DirDir(4, 1, 1)", animals, "`animals`", "collapsed_gibbs")


if __name__ == "__main__":
    run("binary-nmf")
