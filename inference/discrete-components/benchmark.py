"""The count kernels beside their peers, on `newsgroups`. tools/contests.py runs them."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from contests import Contest, Entry, Job, against_nuts, fitting, run
from measure import peak_bytes

ALPHA, GAMMA = 0.1, 0.01
SWEEPS, DRAWS = 150, 50


def perplexity(memberships: np.ndarray, topics: np.ndarray, test: Any) -> str:
    """That of a peer's point estimate."""
    cells, topics = test.tocoo(), topics / topics.sum(axis=1, keepdims=True)
    chances = np.einsum("nk,nk->n", memberships[cells.row], topics.T[cells.col])
    return f"perplexity {np.exp(-np.average(np.log(chances), weights=cells.data)):,.0f}"


def lda(train: Any, test: Any, rank: int, method: str, work: int, **settings: Any) -> Job:
    model = f"DirichletMultinomial({rank}, {ALPHA}, {GAMMA})"
    return fitting(
        model,
        train,
        method,
        work,
        lambda fit: f"perplexity {fit.perplexity(test):,.0f}",
        **settings,
    )


def tomotopy_lda(train: Any, test: Any, rank: int, cores: int, sweeps: int) -> Job:
    """It is scored as we are, by one draw of the factors given its last state."""
    import tomotopy

    peer = tomotopy.LDAModel(k=rank, alpha=ALPHA, eta=GAMMA, seed=0)
    peer.optim_interval, kept = 0, np.diff(train.indptr) > 0
    for row in train[kept]:
        peer.add_doc(np.repeat(row.indices, row.data.astype(int)).astype(str).tolist())
    peer.train(0, workers=cores)

    def result(_: None) -> str:
        of_rows, of_words = (
            np.full((len(kept), rank), ALPHA),
            np.full((rank, train.shape[1]), GAMMA),
        )
        words = np.array(peer.used_vocabs, int)
        for row, document in zip(np.flatnonzero(kept), peer.docs, strict=True):
            np.add.at(of_rows, (row, document.topics), 1)
            np.add.at(of_words, (document.topics, words[document.words]), 1)
        memberships, topics = map(np.random.default_rng(0).gamma, (of_rows, of_words))
        return perplexity(memberships / memberships.sum(axis=1, keepdims=True), topics, test)

    return Job(partial(peer.train, sweeps, workers=cores), lambda _: sweeps, result, compiles=False)


def kl_nmf(X: Any, iterations: int) -> Job:
    from sklearn.decomposition import NMF

    peer = NMF(
        20, init="random", solver="mu", beta_loss="kullback-leibler", max_iter=iterations, tol=0
    )
    return Job(partial(peer.fit, X.astype(float)), compiles=False, churns=True)


def batch_lda(train: Any, test: Any) -> Job:
    from sklearn.decomposition import LatentDirichletAllocation

    peer = LatentDirichletAllocation(
        20, doc_topic_prior=ALPHA, topic_word_prior=GAMMA, random_state=0
    )
    run = partial(peer.fit_transform, train.astype(float))
    return Job(run, result=lambda found: perplexity(found, peer.components_, test), compiles=False)


def growing(X: Any, method: str, copies: int) -> Job:
    short = {"max_iter": 20, "tol": 0} if method == "vb" else {"warmup": 20, "chains": 1}
    job = fitting("GammaPoisson(20)", sparse.vstack([X] * copies), method, copies, draws=5, **short)
    return job._replace(result=lambda _: f"peak {peak_bytes() / 1e6:,.0f} MB")


def contests() -> Iterator[Contest]:
    import nbmf_zoo as nz

    posts = nz.datasets.load("newsgroups")
    data = train, _ = [part.values for part in nz.holdout(posts, 0.2, seed=0, by="counts")]
    for cores in (1, 2):
        large = [(400, 60), (500, 60)] if cores == 1 else []
        for rank, sweeps in [(20, SWEEPS), (100, SWEEPS), *large]:
            settings = {"chains": cores, "warmup": sweeps - 1, "draws": 1}
            ours = Entry(lda, *data, rank, "collapsed_gibbs", cores * sweeps, **settings)
            peer = Entry(tomotopy_lda, *data, rank, cores, sweeps)
            work = f"LDA by `collapsed_gibbs`, K={rank}, {sweeps} sweeps, cores: {cores}"
            yield Contest(work, ours, "`tomotopy`", peer, cores)
            if (cores, rank) == (2, 20):
                short = Entry(
                    lda, *data, rank, "collapsed_gibbs", SWEEPS, chains=2, warmup=2, draws=2
                )
                yield Contest("LDA to its perplexity, by 2 + 2 sweeps", short, "`tomotopy`", peer)
                settings |= {"warmup": SWEEPS - DRAWS, "draws": DRAWS}
                kept = Entry(lda, *data, rank, "collapsed_gibbs", cores * SWEEPS, **settings)
                yield Contest(f"LDA at K=20, {DRAWS} sweeps kept", kept, "ours, keeping one", ours)
    ours = Entry(fitting, "GammaPoisson(20)", train, "ml", max_iter=100, tol=0)
    yield Contest(
        "KL-NMF by `ml`, K=20, 100 iterations", ours, "scikit-learn", Entry(kl_nmf, train, 100)
    )
    ours = Entry(lda, *data, 20, "vb", 1, max_iter=10, draws=DRAWS)
    yield Contest(
        f"LDA by `vb`, K=20, 10 iterations and {DRAWS} draws",
        ours,
        "scikit-learn",
        Entry(batch_lda, *data),
    )
    for method in ("collapsed_gibbs", "gibbs", "vb"):
        large, small = (Entry(growing, posts.values[:3000], method, n) for n in (10, 1))
        yield Contest(
            f"`{method}` on 3,000 posts, ten times over", large, "ours on them once", small
        )
    few = posts.values[:200][:, np.argsort(-posts.values.sum(axis=0))[:300]]
    about = "200 posts × 300 words"
    for model in ("GammaPoisson(5, 0.5, 0.1, 0.5)", "DirichletMultinomial(5, 0.5, 0.5)"):
        yield from against_nuts(model, few, about, "collapsed_gibbs", "gibbs")
    yield from against_nuts("BernoulliPoisson(5, 0.5, 0.1, 0.5)", few > 0, about, "gibbs")


if __name__ == "__main__":
    run("discrete-components")
