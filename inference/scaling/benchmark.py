"""The figures of docs/scaling.md. Run it on an idle Linux machine with 2 GB of free disk."""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import cosine_similarity

import nbmf_zoo as nz
from nbmf_zoo.models import (
    BetaDir,
    DirichletMultinomial,
    GammaPoisson,
    LogisticFactor,
    NegBinomialFactor,
    NegBinomialNMF,
)

sys.path.extend(str(Path(__file__).parents[2] / name) for name in ("tools", "tests/support"))

from measure import apart, peak_bytes, timed
from parts import run_parts

DOCUMENTS, LENGTH, WORDS, TOPICS = 500_000, 200, 20_000, 20
CELLS, GENES, FILES = 1_000_000, 2000, 10
PASSES = 2
BITS = 100_000, 20_000


def topics() -> np.ndarray:
    """Each has Zipf's law over its own order of the words."""
    rng, law = np.random.default_rng(0), 1 / np.arange(10, WORDS + 10)
    return np.array([rng.permutation(law / law.sum()) for _ in range(TOPICS)])


def documents(count: int, seed: int) -> sparse.csr_array:
    rng = np.random.default_rng(seed)
    shares = rng.multinomial(LENGTH, rng.dirichlet(np.full(TOPICS, 0.1), count))
    return tokens_of(shares, topics(), rng)


def tokens_of(
    shares: np.ndarray, loadings: np.ndarray, rng: np.random.Generator
) -> sparse.csr_array:
    """Draw a column for each of the tokens, which `shares` counts by row and component."""
    rows = np.concatenate([np.repeat(np.arange(len(shares)), tokens) for tokens in shares.T])
    words = [rng.choice(len(p), n, p=p) for n, p in zip(shares.sum(axis=0), loadings, strict=True)]
    places = rows.astype(np.int32), np.concatenate(words).astype(np.int32)
    return sparse.csr_array(
        (np.ones(len(rows), np.float32), places), (len(shares), len(loadings.T))
    )


def write_files(folder: Path) -> None:
    import anndata

    np.save(folder / "mnist.npy", np.asarray(nz.datasets.load("mnistbinary"), np.uint8))
    corpus = sparse.vstack([documents(DOCUMENTS // 20, seed) for seed in range(1, 21)], "csr")
    anndata.AnnData(corpus).write_h5ad(folder / "corpus.h5ad")


def planted() -> np.ndarray:
    """Each programme raises a tenth of the genes above a common, uneven level."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1, GENES) * (
        0.2 + (rng.random((TOPICS, GENES)) < 0.1) * rng.gamma(4, 2, (TOPICS, GENES))
    )
    return rates / rates.sum(axis=1, keepdims=True)


def cells(count: int, seed: int) -> sparse.csr_array:
    """The programmes differ tenfold in how common they are, and 5% of the counts are not zero."""
    rng, usual = np.random.default_rng([1, seed]), np.geomspace(0.02, 0.2, TOPICS)
    shares = rng.poisson(rng.dirichlet(usual, count) * rng.gamma(6, 20.3, (count, 1)))
    return tokens_of(shares, planted(), rng)


def write_cells(folder: Path) -> None:
    import anndata

    for number in range(FILES):
        adata = anndata.AnnData(cells(CELLS // FILES, number))
        adata.obs_names = [f"cell-{number}-{i}" for i in range(len(adata))]
        adata.var_names = [f"gene-{j}" for j in range(GENES)]
        adata.write_h5ad(folder / f"{number}.h5ad")


def streamed(model: nz.models.Model, path: Path) -> str:
    X = nz.stream(path)
    seconds, fit = timed(partial(nz.fit, model, X, max_iter=PASSES, tol=0, progress=False))
    cells = X._entries or X.shape[0] * X.shape[1]
    return (
        f"| {path.name}, {cells / 1e6:.0f} million entries | `{type(model).__name__}` | "
        f"{seconds:.0f} s | {fit.state.posterior.size} | {peak_bytes() / 1e9:.2f} GB |"
    )


def memory() -> None:
    print(f"| Data | Model | {PASSES} passes and the result | Draws stored | Peak memory |")
    with tempfile.TemporaryDirectory() as folder:
        apart(write_files, Path(folder))
        for model, name in [
            (BetaDir(), "mnist.npy"),
            (LogisticFactor(), "mnist.npy"),
            (DirichletMultinomial(TOPICS), "corpus.h5ad"),
            (GammaPoisson(TOPICS), "corpus.h5ad"),
        ]:
            print(apart(streamed, model, Path(folder, name)), flush=True)


def held_out(loadings: np.ndarray) -> float:
    """The mean log probability of half of new cells' tokens, with scores from the other half."""
    whole, loadings = cells(10_000, FILES), loadings / loadings.sum(axis=1, keepdims=True) + 1e-9
    given, test = (part.values.tocoo() for part in nz.holdout(whole, 0.5, by="counts"))
    scores = np.ones((whole.shape[0], len(loadings)))

    def rates(at: sparse.coo_array) -> np.ndarray:
        return np.einsum("nk,nk->n", scores[at.row], loadings.T[at.col])

    for _ in range(50):
        ratios = sparse.coo_array((given.data / rates(given), given.coords), given.shape)
        scores = scores * (ratios @ loadings.T) + 0.1
    scores /= scores.sum(axis=1, keepdims=True)
    return np.average(np.log(rates(test)), weights=test.data)


def judged(name: str, seconds: float, loadings: np.ndarray) -> tuple[float, float]:
    peak, score = peak_bytes(), held_out(loadings)
    worst = cosine_similarity(planted(), loadings).max(axis=1).min()
    print(
        f"| {name} | {seconds:.0f} s | {peak / 1e9:.2f} GB | {score:.4f} | {worst:.3f} |",
        flush=True,
    )
    return seconds, score


def our_million(paths: list[Path]) -> tuple[float, float]:
    def job() -> np.ndarray:
        fit = nz.fit(GammaPoisson(TOPICS), nz.stream(paths), progress=False)
        fit.interval(0.9, site="loadings")
        print(f"The least stability is {float(fit.stability.min()):.2f}.")
        return fit.loadings.to_numpy()

    return judged("The default fit, with intervals and all the scores", *timed(job))


def their_million(paths: list[Path], our_seconds: float, our_score: float) -> None:
    """It is stopped at our score, or after three times our time. Reading and scoring are free."""
    from sklearn.decomposition import MiniBatchNMF

    X, clock = sparse.vstack([nz.read(path).values for path in paths], "csr"), []

    class Watched(MiniBatchNMF):
        def _minibatch_convergence(self, *facts: Any) -> bool:
            H, step = facts[2], facts[5]
            if (step + 1) % (CELLS // self.batch_size):
                return False
            seconds = time.perf_counter() - sum(clock)
            pause, (_, score) = timed(partial(judged, "`MiniBatchNMF`, after a pass", seconds, H))
            clock.append(pause)
            return score >= our_score or seconds > 3 * our_seconds

    clock.append(time.perf_counter())
    Watched(TOPICS, beta_loss="kullback-leibler", random_state=0).fit(X)


def million() -> None:
    print("| Fit | Time | Peak memory | Held-out score | Worst cosine |")
    with tempfile.TemporaryDirectory() as folder:
        apart(write_cells, Path(folder))
        paths = sorted(Path(folder).iterdir())
        apart(their_million, paths, *apart(our_million, paths))
    print(f"The planted loadings score {held_out(planted()):.4f}.")


def coverage() -> None:
    """How often the intervals from 100,000 cells hold the loadings of five times as many others."""
    X = sparse.vstack([cells(CELLS // FILES, seed) for seed in range(1, 6)], "csr")
    endless = nz.fit(GammaPoisson(TOPICS), X, draws=1, method="stochastic_vb", progress=False)
    fit = nz.fit(GammaPoisson(TOPICS), nz.stream(cells(CELLS // FILES, 0)), progress=False)
    lower, upper = fit.interval(0.9, site="loadings").to_numpy()
    for name, truth in {
        "the larger fit's": endless.loadings.values,
        "the planted": planted(),
    }.items():
        truth = truth[cosine_similarity(fit.loadings, truth).argmax(axis=1)]
        print(f"They hold {np.mean((lower <= truth) & (truth <= upper)):.0%} of {name} loadings.")


def accuracy() -> None:
    digits, cells = nz.datasets.load("mnistbinary")[:5000], nz.datasets.load("pbmc_facs")
    genes = np.asarray(cells[:, np.argsort(-cells.values.sum(axis=0))[:300]])
    print("| Sample | Model | `vb` | `stochastic_vb` | Difference | Passes |")
    for name, X, model in [
        ("mnistbinary", digits, BetaDir()),
        ("mnistbinary", digits, LogisticFactor()),
        ("corpus", documents(5000, 1), DirichletMultinomial(TOPICS)),
        ("corpus", documents(5000, 1), GammaPoisson(TOPICS)),
        ("pbmc_facs", genes, NegBinomialFactor()),
        ("pbmc_facs", genes, NegBinomialNMF(6)),
    ]:
        train, test = nz.holdout(X, 0.25, seed=0, by="counts" if name == "corpus" else "cells")
        batch = nz.fit(model, train, "vb", draws=50, progress=False)
        online = nz.fit(model, train, "stochastic_vb", draws=50, batch_size=250, progress=False)
        scores = [
            -np.log(fit.perplexity(test)) if name == "corpus" else fit.log_predictive(test)
            for fit in (batch, online)
        ]
        print(
            f"| {name} | `{type(model).__name__}` | {scores[0]:.4f} | {scores[1]:.4f} | "
            f"{1 - scores[1] / scores[0]:+.1%} | {len(online.objective)} |",
            flush=True,
        )


def per_iteration(model: nz.models.Model, method: str, rows: int, count: int) -> tuple[float, int]:
    import jax
    from checks import exchanged_bytes

    jax.config.update("jax_num_cpu_devices", count)
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",)) if count > 1 else None
    X = documents(rows, 1)

    def seconds(steps: int) -> float:
        length = (
            {"warmup": steps, "chains": 1} if method == "gibbs" else {"max_iter": steps, "tol": 0}
        )
        settings = {"draws": 1, "start": "random", "progress": False, **length}
        return timed(partial(nz.fit, model, X, method, mesh=mesh, **settings))[0]

    seconds(1)
    return (seconds(21) - seconds(1)) / 20, exchanged_bytes(model, X, method, mesh) if mesh else 0


def devices() -> None:
    print("| Method | Rows | One core | Two devices on two cores | Ratio | Bytes exchanged |")
    model = GammaPoisson(TOPICS)
    for method in ("vb", "gibbs"):
        for rows in (5_001, 50_001):
            (one, _), (two, size) = (
                apart(per_iteration, model, method, rows, n, cores=n) for n in (1, 2)
            )
            print(
                f"| `{method}` | {rows:,} | {one * 1e3:.0f} ms | {two * 1e3:.0f} ms | "
                f"{one / two:.2f} | {size:,} |",
                flush=True,
            )


def as_bits(method: str) -> str:
    """Each row has 100 ones, all in one quarter of the columns."""
    rng, (rows, columns) = np.random.default_rng(0), BITS
    places = np.sort(rng.integers(0, columns // 4 - 100, (rows, 100), np.int32), axis=1)
    places += np.arange(100) + np.arange(rows)[:, None] % 4 * (columns // 4)
    starts = 100 * np.arange(rows + 1, dtype=np.int32)
    X = sparse.csr_array((np.ones(places.size, np.float32), places.ravel(), starts), BITS)
    settings = {"max_iter": 2, "tol": 0, "start": "random", "progress": False}
    settings |= {"draws": 2} if method == "vb" else {}
    seconds, _ = timed(lambda: nz.fit(BetaDir(8), X, method, **settings).summary())
    return f"| `{method}` | {seconds:.0f} s | {peak_bytes() / 1e9:.2f} GB |"


def bits() -> None:
    print("| Method | Two iterations and the summary | Peak memory |")
    for method in ("ml", "vb"):
        print(apart(as_bits, method), flush=True)


def whole_job(copies: int) -> str:
    """A default fit of the rows of `pbmc_facs`, repeated."""
    X = sparse.vstack([nz.datasets.load("pbmc_facs").values] * copies, "csr")
    fitting, fit = timed(partial(nz.fit, DirichletMultinomial(6), X, progress=False))
    summing, reporting = timed(fit.summary)[0], timed(partial(nz.report, fit))[0]
    return (
        f"| {X.nnz:,} | `{fit.method}` | {fitting + summing:.0f} s | "
        f"{fitting + summing + reporting:.0f} s | {peak_bytes() / 1e9:.2f} GB |"
    )


def tenfold() -> None:
    print("| Non-zeros | Method | Fit and summary | With the report | Peak memory |")
    for copies in (1, 10):
        print(apart(whole_job, copies), flush=True)


if __name__ == "__main__":
    run_parts(million, coverage, memory, accuracy, devices, bits, tenfold)
