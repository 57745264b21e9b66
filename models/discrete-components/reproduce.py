"""Reproduces sections VIII and IX of Buntine and Jakulin: prints the tables, writes the figures."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import accuracy_score, precision_score, recall_score
from sklearn.svm import LinearSVC

import nbmf_zoo as nz
from nbmf_zoo.models import DirichletMultinomial

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from parts import run_parts

PAPER_BITS = {4: 9449, 5: 9246, 6: 9283, 7: 9277, 10: 9347}
CATEGORIES = ["earn", "acq", "money-fx", "grain", "crude", "trade"]
# The paper takes a component to be absent from a document below this many words.
FEWEST_WORDS = 0.01


def senate(out: Path) -> None:
    """The paper's text makes each roll call a document; its figures make each voter one."""
    for rows in ("roll_calls", "voters"):
        X = nz.datasets.load("senate", rows=rows)
        groups = nz.datasets.column_info("senate", rows=rows)["group"]
        train, test = nz.holdout(X, 0.25, by="groups", groups=groups)
        table = {}
        for rank, paper in PAPER_BITS.items():
            model = DirichletMultinomial(rank, alpha=0.1, gamma=0.5, groups=groups)
            whole, part = (
                nz.fit(model, data, "gibbs", warmup=1000, draws=200, thin=3, progress=False)
                for data in (X, train)
            )
            bits = -float(whole.idata.posterior["total_log_likelihood"].mean()) / np.log(2)
            table[rank] = [
                round(bits),
                paper,
                round(-part.log_predictive(test), 4),
                whole.converged,
            ]
            if rank == 5:
                (draw_blocs if rows == "voters" else draw_patterns)(whole, out)
        print(
            rows, pd.DataFrame(table, ["bits", "paper", "held-out loss", "converged"]).T, sep="\n"
        )


def draw_blocs(fit: nz.Fit, out: Path) -> None:
    parties = nz.datasets.row_info("senate", rows="voters")["party"]
    nz.plot.memberships(fit, groups=parties).savefig(out / "senate-blocs.png", dpi=100)


def draw_patterns(fit: nz.Fit, out: Path) -> None:
    yeas = fit.loadings[:, ::2]
    voters = nz.datasets.column_info("senate")[::2]
    divisive = yeas.to_numpy().std(axis=1).argmax()
    order = np.lexsort((yeas[divisive], voters["party"].astype(str)))
    figure, axes = plt.subplots(figsize=(13, 3), layout="constrained")
    image = axes.imshow(yeas[:, order], aspect="auto", cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(len(order)), voters["group"].iloc[order], rotation=90, size="xx-small")
    axes.set_ylabel("kind of roll call")
    figure.colorbar(image, label="chance of a yea", pad=0.01)
    figure.savefig(out / "senate-patterns.png", dpi=100)


def topics(X: nz.Matrix, rank: int, groups: list[str] | None = None) -> nz.Fit:
    model = DirichletMultinomial(rank, groups=groups)
    return nz.fit(model, X, chains=1, warmup=100, draws=20, thin=2, progress=False)


def component_words(fit: nz.Fit, test: nz.Matrix) -> list[sparse.csr_array]:
    both = nz.topics.expected_words(fit), nz.topics.expected_words(fit, test)
    return [sparse.csr_array(np.where(words < FEWEST_WORDS, 0, words)) for words in both]


def classified(blocks: list[list[sparse.csr_array]], labels: np.ndarray) -> np.ndarray:
    """The test rows' classes, by a linear SVM on tf-idf. Each block is [train, test]."""
    train, test = (sparse.hstack(parts, format="csr") for parts in zip(*blocks, strict=True))
    weights = TfidfTransformer().fit(train)
    return LinearSVC().fit(weights.transform(train), labels).predict(weights.transform(test))


def reuters() -> None:
    """Table V."""
    train, test = (nz.datasets.load("reuters", split=split) for split in ("train", "test"))
    known = [nz.datasets.row_info("reuters", split=split)["topics"] for split in ("train", "test")]
    words = [train.values, test.values]
    few, many = (component_words(topics(train, rank), test) for rank in (50, 200))
    features = {"words": [words], "words + 50": [words, few], "50": [few], "200": [many]}
    table = pd.DataFrame(index=CATEGORIES, columns=list(features))
    for category in CATEGORIES:
        labels, truth = (np.array([category in names for names in split]) for split in known)
        for name, blocks in features.items():
            found = classified(blocks, labels)
            a, p, r = (
                100 * f(truth, found) for f in (accuracy_score, precision_score, recall_score)
            )
            table.loc[category, name] = f"{a:.2f} ({p:.0f}/{r:.0f})"
    print(table.to_string())


def posts(split: str) -> tuple[nz.Matrix, np.ndarray]:
    names = nz.datasets.row_info("newsgroups", split=split)["newsgroup"].to_numpy(str)
    return nz.datasets.load("newsgroups", split=split), names


def newsgroups(out: Path) -> None:
    (train, labels), (test, truth) = map(posts, ("train", "test"))
    words, fit = [train.values, test.values], topics(train, 50)
    nz.plot.top_words(fit, relevance=0.6, components=range(15)).savefig(
        out / "newsgroups.png", dpi=80
    )
    few = component_words(fit, test)
    for name, blocks in {"words": [words], "words + 50": [words, few], "50": [few]}.items():
        print(f"SVM on {name}: {accuracy_score(truth, classified(blocks, labels)):.1%}")

    classes = np.unique(labels)
    named = np.vstack([labels[:, None] == classes, np.full((len(test), len(classes)), np.nan)])
    X = nz.as_matrix(sparse.hstack([sparse.vstack(words), sparse.csr_array(named)]))
    groups = ["word"] * train.shape[1] + ["class"] * len(classes)
    for rank in (50, 100):
        chances = topics(X, rank, groups).predict(
            slice(len(train), None), slice(-len(classes), None)
        )
        found = classes[chances.to_numpy().argmax(axis=1)]
        print(f"The class as a missing group, K={rank}: {accuracy_score(truth, found):.1%}")


def curve() -> None:
    """The held-out loss and the accuracy of the components alone, as their number grows."""
    (train, labels), (test, truth) = map(posts, ("train", "test"))
    seen, hidden = nz.holdout(train, 0.2, by="counts")
    for rank in (20, 50, 100, 200, 300, 500):
        model = DirichletMultinomial(rank, alpha=5 / rank, gamma=0.01)
        fit = nz.fit(model, seen, chains=1, warmup=100, draws=10, thin=5, progress=False)
        accuracy = accuracy_score(truth, classified([component_words(fit, test)], labels))
        print(
            f"K={rank}: perplexity {fit.perplexity(hidden):,.0f}, accuracy {accuracy:.1%}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(senate, reuters, newsgroups, curve)
