"""Posteriors of tiny factor models, by quasi-Monte Carlo quadrature over the prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from nbmf_zoo.models import GaussianFactor, LogisticFactor

BLOCKS, POINTS = 8, 2**16
SIDE = {"row": 0, "column": 1}


class Posterior(NamedTuple):
    moments: np.ndarray
    errors: np.ndarray
    log_evidence: float


def statistics(sites):
    """Bounded functions of each draw that do not depend on the components' signs."""
    cells = sites["scores"] @ sites["loadings"]
    parts = [cells, cells**2, sites["scores"] ** 2, sites["loadings"] ** 2]
    for name in sorted(sites.keys() - {"scores", "loadings"}):
        parts.append(sites[name] if name.endswith("bias") else np.log(sites[name]) / 3)
    return np.hstack([np.arctan(part.reshape(len(part), -1)) for part in parts])


def posterior(X, model):
    blocks = [weighted_prior(X, model, seed) for seed in range(BLOCKS)]
    means = np.array([weights @ statistics(sites) / weights.sum() for sites, weights in blocks])
    evidence = np.mean([weights.mean() for _, weights in blocks])
    return Posterior(means.mean(0), means.std(0, ddof=1) / BLOCKS**0.5, np.log(evidence))


def weighted_prior(X, model, seed):
    if model.bias == "auto":
        model = replace(model, bias="column")
    columns, sites = iter(stats.qmc.Sobol(36, seed=seed).random(POINTS).T + 2e-10), {}
    gaussian, scale = isinstance(model, GaussianFactor), getattr(model, "scale", None) or 1

    def uniforms(*shape):
        return np.stack([next(columns) for _ in np.ndindex(shape)], 1).reshape(-1, *shape)

    def positive(name, given, rate, *shape, concentration=1):
        if given is not None:
            return np.broadcast_to(given, (POINTS, *shape))
        sites[name] = -sum(np.log(uniforms(*shape)) for _ in range(concentration)) / rate
        return sites[name]

    def per_line(name, given, along, rate):
        values = positive(name, given, rate, *[X.shape[SIDE[along]]] if along in SIDE else [])
        return values.reshape(POINTS, -1, 1) if along == "row" else values.reshape(POINTS, 1, -1)

    precision = positive("precision", model.precision, 0.01 * scale**2, model.rank)
    sites["scores"] = special.ndtri(uniforms(len(X), model.rank))
    sites["loadings"] = (
        special.ndtri(uniforms(model.rank, X.shape[1])) / precision[..., None] ** 0.5
    )
    psi = sites["scores"] @ sites["loadings"]
    for axis, side in SIDE.items():
        if model.bias in (axis, "both"):
            name = f"{axis}_bias"
            along = getattr(model, "dispersion", None)
            wide = isinstance(along, str) and (axis in (along, "column") or model.bias == "row")
            given = model.bias_precision or (1 if wide else None)
            spread = positive(f"{name}_precision", given, 0.01 * scale**2) ** -0.5
            centre = (model.offset or 0) * (axis == "column" or model.bias == "row")
            sites[name] = centre + spread[:, None] * special.ndtri(uniforms(X.shape[side]))
            psi = psi + np.expand_dims(sites[name], 2 - side)
    if gaussian:
        noise = per_line("noise_precision", model.noise_precision, model.noise, 1e-3 * scale**2)
        logs = np.log(noise / (2 * np.pi)) / 2 - noise * (X - psi) ** 2 / 2
        return sites, np.exp(np.nansum(logs, axis=(1, 2)))
    if model.explicit_noise:
        noise = positive("noise_precision", model.noise_precision, 1, concentration=2)
        psi = psi + special.ndtri(uniforms(*X.shape)) / noise[:, None, None] ** 0.5
    if isinstance(model, LogisticFactor):
        logs = X * psi - np.logaddexp(0, psi)
    else:
        given = None if isinstance(model.dispersion, str) else model.dispersion
        r = per_line("dispersion", given, model.dispersion, 0.1)
        logs = special.gammaln(X + r) - special.gammaln(r) - special.gammaln(X + 1)
        logs = logs + X * psi - (X + r) * np.logaddexp(0, psi)
    return sites, np.exp(np.nansum(logs, axis=(1, 2)))
