"""Reproduces section 6 of Lumbreras et al.: prints the tables, writes the figures."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from nbmf_mm import NBMF

import nbmf_zoo as nz
from nbmf_zoo.models import BetaDir, DirDir, LogisticFactor

sys.path.append(str(Path(__file__).parents[2] / "tools"))

from parts import run_parts

SETS = ["animals", "parliament", "paleo", "lastfm", "unvotes"]
PAPER_LOSS = {"Beta-Dir GS": 4863, "Beta-Dir VB": 4729, "Dir-Dir GS": 8930, "bICA-8": 4957}
PAPER_LOGISTIC_LOSS = 1783
PEER_RANKS = (2, 4, 6, 8, 12, 16, 24)
ICA_RANKS = range(2, 9)
COMPONENTS_SHOWN = 8

NONPARAMETRIC = BetaDir(100, alpha=1, beta=1, gamma=0.01)
# The paper's 4,000 and 1,000 sweeps. Keeping a fifth of the latter saves time and memory.
LONG = {"chains": 1, "warmup": 4000, "draws": 200, "thin": 5}
SHORT = {"chains": 1, "warmup": 1000, "draws": 100, "thin": 5}


def fit(model: Any, X: nz.Matrix, method: str | None = None, **settings: Any) -> nz.Fit:
    return nz.fit(model, X, method, progress=False, **settings)


def paper_fits(
    X: nz.Matrix, gibbs: dict[str, int], seed: int = 0, **cvb0: Any
) -> dict[str, nz.Fit]:
    return {
        "Beta-Dir GS": fit(NONPARAMETRIC, X, seed=seed, **gibbs),
        "Beta-Dir VB": fit(
            NONPARAMETRIC, X, "cvb0", max_iter=500, start="random", seed=seed, **cvb0
        ),
        "Dir-Dir GS": fit(DirDir(100, gamma=0.01, eta=1), X, seed=seed, **gibbs),
    }


def ica(X: nz.Matrix, rank: int, method: str = "vb", **settings: Any) -> nz.Fit:
    """bICA by `vb`, and c-bICA by `cvb0`."""
    return fit(BetaDir(rank, 1, 1, 1), X, method, **{"max_iter": 500, **settings})


def loss(chance: Any, test: nz.Matrix) -> float:
    """Eq 67."""
    chance, values = np.clip(np.asarray(chance), 1e-12, 1 - 1e-12), np.asarray(test)
    return -float(np.nanmean(values * np.log(chance) + (1 - values) * np.log1p(-chance)))


def save(figure: plt.Figure, path: Path) -> None:
    figure.savefig(path, dpi=80)
    plt.close(figure)


def draw_dictionaries(fits: dict[str, nz.Fit], path: Path, groups: Any = None) -> None:
    """Figures 7 to 9: the scores of each method's largest components, rows in one order."""
    first = next(iter(fits.values()))
    scores = first.scores.to_numpy()
    order = np.lexsort((-scores.max(axis=1), scores.argmax(axis=1)))
    labels = np.asarray(first.data.rows, str)
    if groups is not None:
        order = order[np.argsort(np.asarray(groups, str)[order], kind="stable")]
        labels = np.asarray(groups, str)
    figure, panels = plt.subplots(1, len(fits), figsize=(10, 11), sharey=True, layout="constrained")
    for axes, (name, result) in zip(panels, fits.items(), strict=True):
        scores = result.scores.to_numpy()
        largest = np.argsort(-np.linalg.norm(scores, axis=0))[:COMPONENTS_SHOWN]
        axes.imshow(
            scores[order][:, largest],
            aspect="auto",
            cmap="Blues",
            vmin=0,
            vmax=1,
            interpolation="nearest",
        )
        axes.set(title=name, xlabel="component")
    ticks = np.arange(0, len(order), 1 + len(order) // 110)
    panels[0].set_yticks(ticks, [label[:26] for label in labels[order][ticks]], size=7)
    save(figure, path)


def parliament(out: Path) -> None:
    X = nz.datasets.load("parliament")
    fits = {**paper_fits(X, LONG, tol=0), "bICA-8": ica(X, 8)}
    rows = {
        name: [
            round(loss(result.predict(), X) * X.n_observed),
            PAPER_LOSS[name],
            result.active_rank,
        ]
        for name, result in fits.items()
    }
    print(pd.DataFrame(rows, ["negative log likelihood", "paper", "active components"]).T)
    draw_dictionaries(fits, out / "parliament.png", nz.datasets.row_info("parliament")["party"])
    pictures = {"Data": np.asarray(X), **{name: result.predict() for name, result in fits.items()}}
    figure, panels = plt.subplots(1, len(pictures), figsize=(12, 2.7), layout="constrained")
    for axes, (name, picture) in zip(panels, pictures.items(), strict=True):
        axes.imshow(picture, cmap="Blues", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
    save(figure, out / "parliament-fits.png")


def dictionaries(out: Path) -> None:
    for name in ("unvotes_coldwar", "paleo"):
        X = nz.datasets.load(name)
        fits = {**paper_fits(X, LONG), "bICA-7": ica(X, 7)}
        print(name, "active components:", {key: result.active_rank for key, result in fits.items()})
        draw_dictionaries(fits, out / f"{name}.png")


def peer_predictions(train: nz.Matrix, rank: int, seed: int) -> np.ndarray:
    values = np.asarray(train, float)
    peer = NBMF(rank, random_state=seed).fit(np.nan_to_num(values), mask=1.0 * ~np.isnan(values))
    return peer.W_ @ peer.components_


def heldout_losses(X: nz.Matrix, seed: int) -> dict[str, float]:
    train, test = nz.holdout(X, 0.25, seed=seed)
    values = np.asarray(train)

    def best(predictions: Iterable[Any]) -> float:
        return min(loss(chance, test) for chance in predictions)

    return {
        "Column means": loss((np.nansum(values, 0) + 1) / (np.isfinite(values).sum(0) + 2), test),
        **{k: loss(result.predict(), test) for k, result in paper_fits(train, SHORT, seed).items()},
        "bICA, best K": best(ica(train, k, seed=seed).predict() for k in ICA_RANKS),
        "c-bICA, best K": best(
            ica(train, k, "cvb0", start="random", seed=seed).predict() for k in ICA_RANKS
        ),
        "nbmf-mm, best K": best(peer_predictions(train, k, seed) for k in PEER_RANKS),
        "BetaDir(), nothing tuned": loss(fit(BetaDir(), train, seed=seed).predict(), test),
    }


def heldout(repeats: int) -> None:
    """Figure 10, as the mean over the repeats."""
    for name in SETS:
        X = nz.datasets.load(name)
        losses = pd.DataFrame([heldout_losses(X, seed) for seed in range(repeats)])
        print(f"{name}\n{losses.mean().round(4).to_string()}\n")


def logistic(repeats: int) -> None:
    """The paper's logistic PCA, and the same likelihood under priors."""
    X = nz.datasets.load("parliament")
    for bias in ("none", "column"):
        found = loss(fit(LogisticFactor(8, bias), X, "ml").predict(), X) * X.n_observed
        print(f"Logistic PCA-8, bias {bias}: {found:,.0f}; in the paper {PAPER_LOGISTIC_LOSS:,}")
    for name in SETS:
        losses = []
        for seed in range(repeats):
            train, test = nz.holdout(nz.datasets.load(name), 0.25, seed=seed)
            fits = {
                f"PCA-{k}": fit(LogisticFactor(k, "none"), train, "ml", seed=seed) for k in (2, 4)
            }
            fits["LogisticFactor()"] = fit(LogisticFactor(), train, seed=seed)
            losses.append({key: loss(result.predict(), test) for key, result in fits.items()})
        print(name, pd.DataFrame(losses).mean().round(4).to_dict())


def convergence(out: Path) -> None:
    """Figure 11. With one seed, a shorter run is the beginning of a longer one."""
    stops = [1, 2, 4, 8, 16, 32, 64, 128]
    methods = {
        "Beta-Dir VB": (NONPARAMETRIC, "cvb0"),
        "c-bICA-5": (BetaDir(5, 1, 1, 1), "cvb0"),
        "bICA-5": (BetaDir(5, 1, 1, 1), "vb"),
    }
    figure, panels = plt.subplots(1, len(SETS), figsize=(13, 3), layout="constrained")
    for axes, name in zip(panels, SETS, strict=True):
        train, test = nz.holdout(nz.datasets.load(name), 0.25, seed=0)
        for label, (model, method) in methods.items():
            runs = (
                fit(model, train, method, max_iter=n, tol=0, draws=1, start="random") for n in stops
            )
            losses = [loss(run.scores.to_numpy() @ run.loadings.to_numpy(), test) for run in runs]
            axes.semilogx(stops, losses, marker=".", label=label)
        axes.set(title=name, xlabel="iteration")
    panels[0].set_ylabel("held-out loss per cell")
    panels[0].legend()
    save(figure, out / "convergence.png")


if __name__ == "__main__":
    run_parts(
        parliament,
        dictionaries,
        heldout,
        logistic,
        convergence,
        repeats=(1, "held-out splits; the paper has 10"),
    )
