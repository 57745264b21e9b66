"""Semi-NMF on a tiny matrix by brute force: loadings in closed form, the rest by Sobol points."""

import numpy as np
from exact_binary import Exact
from scipy import special, stats

SIGNALS = np.array([[1.2, -0.7, 0.3], [0.5, -1.1, np.nan]])


def posterior(X, model):
    """The moments are those of the scores, the loadings, the cells and the noise variance."""
    rank, rows = model.rank, len(X)
    points = stats.qmc.Sobol(rows * rank + 1, rng=0).random_base2(17)
    scores = -np.log1p(-points[:, 1:]).reshape(-1, rows, rank) / np.asarray(model.mixing_rate)
    noise = stats.invgamma(model.noise_shape, scale=model.noise_scale).ppf(points[:, 0])
    mean, variance = (np.broadcast_to(v, rank) for v in (model.source_mean, model.source_var))
    logs, loadings = 0, []
    for column in X.T:
        seen = scores[:, ~np.isnan(column)]
        offsets = column[~np.isnan(column)] - seen @ mean
        covariance = seen * variance @ seen.mT + noise[:, None, None] * np.eye(seen.shape[1])
        solved = np.linalg.solve(covariance, offsets[..., None])
        logs = (
            logs
            - (
                (offsets * solved[..., 0]).sum(axis=1)
                + np.linalg.slogdet(2 * np.pi * covariance)[1]
            )
            / 2
        )
        loadings.append(mean + variance * (seen.mT @ solved)[..., 0])
    loadings = np.stack(loadings, axis=-1)
    parts = [part.reshape(len(points), -1) for part in (scores, loadings, scores @ loadings, noise)]
    return Exact(special.logsumexp(logs, b=1 / len(logs)), special.softmax(logs) @ np.hstack(parts))
