"""`nbmf-zoo demo`: Beta-Dir on binarised digits, scored on held-out pixels."""

from argparse import Namespace

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import FigureBase

from nbmf_zoo import datasets, plot
from nbmf_zoo.call import fit
from nbmf_zoo.cli._destinations import results_folder
from nbmf_zoo.data import Matrix, holdout
from nbmf_zoo.models import BetaDir
from nbmf_zoo.plot import colours
from nbmf_zoo.results import Fit

_PICTURE = "demo.png"
_PIXELS = (8, 8)
_EXAMPLES = 16


def run(arguments: Namespace) -> None:
    X = datasets.load("digits", classes=4, images=120)
    train, test = holdout(X, 0.25, seed=0)
    print(f"The digits 0 to 3: {X.shape[0]:,} images × {X.shape[1]} pixels, a quarter hidden.")
    with results_folder(arguments, [_PICTURE], overwrite=True) as draft:
        result = fit(BetaDir(), train)
        figure = plt.figure(figsize=(12, 5.8), layout="constrained")
        top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=(2.6, 3)))  # type: ignore[arg-type]
        plot.loadings(result, image_shape=_PIXELS, figure=top)
        top.suptitle("The components, each with its share of the ink")
        _examples(bottom, X, result)
        figure.savefig(draft(_PICTURE), dpi=90)
        plt.close(figure)
    print(f"\n{result}\n\nArviZ diagnostics, after alignment:")
    print(result.diagnostics().head(10).round({"r_hat": 2, "ess": 0}).to_string())
    print(
        f"\nLoss per hidden pixel: {-result.log_predictive(test):.3f} nats, against "
        f"{_loss_of_column_means(train, test):.3f} for each pixel's mean."
        f"\nThe picture is in {arguments.out / _PICTURE}"
    )


def _loss_of_column_means(train: Matrix, test: Matrix) -> float:
    """Return the log loss per hidden pixel of a baseline: each pixel's smoothed training mean."""
    known, hidden = np.asarray(train), np.asarray(test)
    means = (np.nansum(known, axis=0) + 1) / (np.isfinite(known).sum(axis=0) + 2)
    return float(-np.nanmean(hidden * np.log(means) + (1 - hidden) * np.log1p(-means)))


def _examples(figure: FigureBase, X: Matrix, result: Fit) -> None:
    """Draw the first few digits in three lines: as the model saw them, as predicted, and whole."""
    rows = {"seen": result.data, "predicted": result.predict(slice(_EXAMPLES)), "true": X}
    grid = figure.subplots(len(rows), _EXAMPLES)
    scale = colours(np.asarray(X))
    for line, (title, images) in zip(grid, rows.items(), strict=True):
        for axes, image in zip(line, np.asarray(images), strict=False):
            axes.imshow(image.reshape(_PIXELS), **scale)
            axes.set(xticks=[], yticks=[])
        line[0].set_ylabel(title)
    figure.suptitle("Filling in the hidden pixels (orange)")
