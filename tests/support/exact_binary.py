"""Exact posteriors of tiny binary matrices, by summing over every assignment of the cells."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, roots_laguerre

TINY = np.array([[1, 1, 0], [1, 0, np.nan]])


class Exact(NamedTuple):
    log_evidence: float
    moments: np.ndarray  # The means of the scores, the loadings and the cells, end to end.


def log_sequence(counts, prior):
    """The Dirichlet-categorical probability of sequences with these counts along the last axis."""
    prior = np.asarray(prior, float)
    total = prior.sum(axis=-1)
    each = (gammaln(prior + counts) - gammaln(prior)).sum(axis=-1)
    return each + gammaln(total) - gammaln(total + counts.sum(axis=-1))


def normalised(weights):
    return weights / weights.sum(axis=-1, keepdims=True)


def mixture(terms):
    """From (log weight, mean scores, mean loadings) for each assignment."""
    logs = np.array([term[0] for term in terms])
    moments = [np.concatenate([s.ravel(), h.ravel(), (s @ h).ravel()]) for _, s, h in terms]
    return Exact(logsumexp(logs), np.exp(logs - logsumexp(logs)) @ np.array(moments))


def beta_dir_counts(X, rank):
    cells = np.argwhere(~np.isnan(X))
    for picks in itertools.product(range(rank), repeat=len(cells)):
        rows, outcomes = np.zeros((len(X), rank)), np.zeros((X.shape[1], rank, 2))
        for (f, n), k in zip(cells, picks, strict=True):
            rows[f, k] += 1
            outcomes[n, k, int(X[f, n])] += 1
        yield rows, outcomes


def beta_dir_posterior(X, alpha, beta, gamma):
    pair = np.stack([beta, alpha], axis=-1)
    return mixture(
        [
            (
                log_sequence(rows, gamma).sum() + log_sequence(outcomes, pair).sum(),
                normalised(rows + gamma),
                normalised(outcomes + pair)[..., 1].T,
            )
            for rows, outcomes in beta_dir_counts(X, len(gamma))
        ]
    )


def dir_dir_posterior(X, gamma, eta):
    rank, cells, terms = len(gamma), np.argwhere(~np.isnan(X)), []
    pairs = list(itertools.product(range(rank), repeat=2))
    allowed = [[(z, c) for z, c in pairs if (z == c) == X[f, n]] for f, n in cells]
    for picks in itertools.product(*allowed):
        rows, columns = np.zeros((len(X), rank)), np.zeros((X.shape[1], rank))
        for (f, n), (z, c) in zip(cells, picks, strict=True):
            rows[f, z] += 1
            columns[n, c] += 1
        weight = log_sequence(rows, gamma).sum() + log_sequence(columns, eta).sum()
        terms.append((weight, normalised(rows + gamma), normalised(columns + eta).T))
    return mixture(terms)


def learned_beta_dir(X, odds):
    """At rank 2, with the means of alpha, beta and gamma as moments, by quadrature."""
    nodes, weights = roots_laguerre(60)
    grid, mass = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2), np.outer(weights, weights)

    def integrate(counts, values):
        density = mass.ravel() * np.exp(log_sequence(counts, values[:, None]).sum(axis=1))
        return density.sum(), density @ values / density.sum()

    total, sums = 0, 0
    for rows, outcomes in beta_dir_counts(X, 2):
        of_rows, gamma = integrate(rows, grid / 2)
        parts = [integrate(outcomes[:, k], grid * [odds**-0.5, odds**0.5]) for k in range(2)]
        weight = of_rows * parts[0][0] * parts[1][0]
        beta, alpha = (parts[0][1] + parts[1][1]) / 2
        total, sums = total + weight, sums + weight * np.array([alpha, beta, gamma.mean()])
    return Exact(np.log(total), sums / total)
