"""Gibbs draws of the learned hyperparameters, by the augmentation of Teh et al. (2006).

Given a Beta number for each Dirichlet vector and a count of tables for each of its entries, a
concentration is Gamma. A component without cells thus gets fresh values at every draw.
"""

import math

import numpy as np

from nbmf_zoo.inference.cpu.variates import SMALLEST, log_beta, log_gamma, part, tables


@part
def draw_gamma(
    stream: np.ndarray, rows: np.ndarray, gamma: np.ndarray, hyperpriors: np.ndarray
) -> None:
    """Draw the Dirichlet concentration of every component in place, given the rows' counts."""
    mass, rate = 0.0, float(hyperpriors[2, 1])
    for value in gamma:
        mass += value
    opened = np.zeros(len(gamma))
    for f in range(len(rows)):
        total = 0.0
        for k in range(len(gamma)):
            if rows[f, k] > 0:
                total += rows[f, k]
                opened[k] += tables(stream, np.float64(rows[f, k]), np.float64(gamma[k]))
        if total:
            rate -= log_beta(stream, mass, total)
    for k in range(len(gamma)):
        gamma[k] = max(math.exp(log_gamma(stream, hyperpriors[2, 0] + opened[k])) / rate, SMALLEST)


@part
def draw_priors(
    stream: np.ndarray, outcomes: np.ndarray, prior: np.ndarray, hyperpriors: np.ndarray
) -> None:
    """Draw each component's beta and alpha in place, where learned, given the columns' counts."""
    for k in range(len(prior)):
        exposure = 0.0
        for n in range(outcomes.shape[1]):
            total = np.float64(outcomes[k, n, 0] + outcomes[k, n, 1])
            if total:
                exposure -= log_beta(stream, np.float64(prior[k, 0]) + prior[k, 1], total)
        for v in range(2):
            shape = np.float64(hyperpriors[v, 0])
            if shape:
                for n in range(outcomes.shape[1]):
                    shape += tables(stream, np.float64(outcomes[k, n, v]), np.float64(prior[k, v]))
                drawn = math.exp(log_gamma(stream, shape)) / (hyperpriors[v, 1] + exposure)
                prior[k, v] = max(drawn, SMALLEST)
