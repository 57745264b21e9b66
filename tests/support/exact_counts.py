"""Exact posteriors of tiny count matrices, by summing over every split of the counts."""

import itertools

import numpy as np
from checks import moments
from exact_binary import Exact, log_sequence, normalised
from scipy.special import gammaln, logsumexp

# A hidden count is summed up to here. With beta of 3 or more, what lies beyond is below 1e-5.
MOST_HIDDEN = 9


def splits(totals, rank):
    vectors = itertools.product(range(max(totals) + 1), repeat=rank)
    return np.array([vector for vector in vectors if sum(vector) in totals])


def tensors(X, rank, hidden, ones=(1,)):
    """Every V (cases × rows × columns × rank). A missing cell's total is any of `hidden`."""
    options = [
        splits(hidden if np.isnan(x) else ones if x == 1 else [int(x)], rank) for x in X.ravel()
    ]
    chosen = np.indices([len(cell) for cell in options]).reshape(X.size, -1)
    cells = [cell[index] for cell, index in zip(options, chosen, strict=True)]
    return np.stack(cells, axis=1).reshape(-1, *X.shape, rank)


def mixed(V, of_rows, scores, gamma, groups):
    words, gamma = V.sum(axis=1).mT, np.broadcast_to(gamma, V.shape[2])
    logs, loadings = of_rows - gammaln(V + 1).sum(axis=(1, 2, 3)), np.empty(words.shape)
    for group in set(groups):
        own = np.array(groups) == group
        logs += log_sequence(words[..., own], gamma[own]).sum(axis=1)
        loadings[..., own] = normalised(words[..., own] + gamma[own])
    return Exact(logsumexp(logs), np.exp(logs - logsumexp(logs)) @ moments(scores, loadings))


def poisson_posterior(X, model):
    """Eqs 7, 8 and 21."""
    alpha, beta, rho = (np.asarray(getattr(model, name, 0.0)) for name in ("alpha", "beta", "rho"))
    ones = range(1, MOST_HIDDEN + 1) if model.support.name == "binary" else [1]
    V = tensors(X, model.rank, range(MOST_HIDDEN + 1), ones)
    c = V.sum(axis=2)
    slab = gammaln(c + alpha) - gammaln(alpha) + alpha * np.log(beta) - (c + alpha) * np.log1p(beta)
    slab = (1 - rho) * np.exp(slab)
    each = slab + rho * (c == 0)
    scores = slab / each * (c + alpha) / (1 + beta)
    return mixed(V, np.log(each).sum(axis=(1, 2)), scores, model.gamma, [0] * X.shape[1])


def multinomial_posterior(X, model):
    """Eqs 11 and 22."""
    groups = model.groups or [0] * X.shape[1]
    V = tensors(X, model.rank, [0])
    totals = [np.nansum(X[:, np.array(groups) == group], axis=1) for group in set(groups)]
    c, alpha = V.sum(axis=2), np.broadcast_to(model.alpha, model.rank)
    of_rows = log_sequence(c, alpha).sum(axis=1) + gammaln(np.array(totals) + 1).sum()
    return mixed(V, of_rows, normalised(c + alpha), model.gamma, groups)


def posterior(X, model):
    return (multinomial_posterior if model.per_token else poisson_posterior)(X, model)
