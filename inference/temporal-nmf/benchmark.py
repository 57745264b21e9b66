"""The temporal kernels beside their peers. tools/contests.py runs them."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, Job, against_nuts, fitting, run

CHAINS, ITERATIONS = ("independent", "rate", "hier_rate", "shape", "bgar"), 1000
SAMPLED = (
    "RateChain(10, 10)",
    "HierRateChain(20, 19, 20, 20)",
    "ShapeChain(0.1, 0.1)",
    "BGAR(11, 0.05, 0.9)",
    "Independent(2, 0.01)",
)


def kl_nmf(X: np.ndarray) -> Job:
    from sklearn.decomposition import NMF

    settings = {"init": "random", "solver": "mu", "beta_loss": "kullback-leibler", "tol": 0}
    return Job(
        partial(NMF(5, max_iter=ITERATIONS, random_state=0, **settings).fit, X),
        compiles=False,
        churns=True,
    )


def grid(X: np.ndarray) -> Job:
    import nbmf_zoo as nz

    chains = [
        nz.models.BGAR(alpha, beta, 0.9) for alpha in (11, 110, 1100) for beta in (0.1, 1, 10)
    ]
    fit = partial(nz.fit, X=X, tol=1e-5, progress=False)
    return Job(
        lambda: [fit(nz.models.TemporalNMF(3, chain, season=None, trend=None)) for chain in chains]
    )


def contests() -> Iterator[Contest]:
    import nbmf_zoo as nz

    def mm(chain: str, X: np.ndarray, work: int = 1, count: int = ITERATIONS) -> Entry:
        model = f"TemporalNMF(5, {chain!r}, season=None, trend=None)"
        return Entry(fitting, model, X, "mm", work, max_iter=count, tol=0)

    peer = Entry(kl_nmf, X := np.asarray(nz.datasets.load("lastfm_monthly")))
    for chain in CHAINS:
        yield Contest(
            f"`mm` with `{chain}`, K=5, {ITERATIONS:,} iterations on last.fm",
            mm(chain, X),
            "scikit-learn's KL-NMF",
            peer,
        )
    train = np.array(nz.datasets.load("nips"))
    train[[6, 15, 22, 10, 19, 28]] = np.nan
    yield Contest("The paper's grid of nine BGAR fits on NIPS", Entry(grid, train))
    rng = np.random.default_rng(0)
    scores = 300 * np.exp(np.sin(np.arange(3000)[:, None] / rng.uniform(5, 50, 5)))
    X = rng.poisson(scores @ rng.dirichlet(np.full(200, 0.3), 5))
    yield Contest(
        "`mm` with `bgar` on 3,000 steps",
        mm("bgar", X, 10, 200),
        "ours on 300",
        mm("bgar", X[:300], 1, 200),
    )
    # NUTS cannot fit the hierarchical shape chain, whose steps are linked by counts.
    for chain in SAMPLED:
        model = f"TemporalNMF(3, {chain}, season=None, trend=None)"
        yield from against_nuts(model, X[:60, :100], "60 × 100, simulated", "gibbs")


if __name__ == "__main__":
    run("temporal-nmf")
