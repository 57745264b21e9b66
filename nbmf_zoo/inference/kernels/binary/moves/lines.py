"""Moving whole rows and columns, with the components of their cells summed out.

Under small concentrations a row cannot take up a component, nor a loading go from near 0 to near
1, unless many cells move together. So this move draws the factors, makes the Metropolis proposals
of `resplit` on them, and then draws the cells' components afresh.

It works on the components that hold more than a few cells, and on their cells alone. It is
reversible, so it stays exact if its result is discarded whenever that set would change.
"""

import math

import numpy as np

from nbmf_zoo.inference.cpu.variates import below, beta, chance, log_gamma, part

# The proposals that each row and each column gets, for each component.
_PROPOSALS = 2
# This many ratios can be multiplied without leaving the range of float64.
_RUN = 32


@part
def move_lines(
    stream: np.ndarray,
    assignments: np.ndarray,
    rows: np.ndarray,
    outcomes: np.ndarray,
    gamma: np.ndarray,
    prior: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Move the cells of the larger components among those components, in place."""
    (height, length), fewest = cells.shape, 1 + below(stream, 1 + int(math.sqrt(cells.size) / 4))
    is_used, used, count = np.zeros(len(gamma), np.bool_), np.empty(len(gamma), np.int64), 0
    for k in range(len(gamma)):
        size = 0.0
        for f in range(height):
            size += rows[f, k]
        is_used[k], used[count] = size >= fewest, k
        count += is_used[k]
    if count < 2:
        return
    used = used[:count]
    scores, loadings = _factors(stream, rows, outcomes, gamma, prior, used)
    # A cell's sign is that of the change in its probability when its mean rises.
    signs = np.zeros(cells.shape, np.int8)
    for f in range(height):
        for n in range(length):
            if cells[f, n] >= 0 and is_used[assignments[f, n]]:
                signs[f, n] = 2 * cells[f, n] - 1
    first = below(stream, 2)
    for turn in range(2):
        if turn == first:
            _propose_loadings(
                stream, _slopes(signs, scores, loadings), scores, loadings, prior, used
            )
        else:
            slopes = _slopes(_turned(signs), loadings, scores)
            _propose_scores(stream, slopes, scores, loadings, gamma, used)
    picks, sizes = _picked(stream, signs, _turned(scores), _turned(loadings))
    for size in sizes:
        if size < fewest:
            return
    for f in range(height):
        for n in range(length):
            if signs[f, n]:
                old, new, v = assignments[f, n], used[picks[f, n]], cells[f, n]
                rows[f, old] -= 1
                outcomes[old, n, v] -= 1
                assignments[f, n] = new
                rows[f, new] += 1
                outcomes[new, n, v] += 1


@part
def _factors(
    stream: np.ndarray,
    rows: np.ndarray,
    outcomes: np.ndarray,
    gamma: np.ndarray,
    prior: np.ndarray,
    used: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the scores and loadings of the `used` components, both with the components first."""
    scores, loadings = np.empty((len(used), len(rows))), np.empty((len(used), outcomes.shape[1]))
    for f in range(len(rows)):
        largest, total = -np.inf, 0.0
        for j, k in enumerate(used):
            scores[j, f] = log_gamma(stream, np.float64(gamma[k]) + rows[f, k])
            largest = max(largest, scores[j, f])
        for j in range(len(used)):
            scores[j, f] = math.exp(scores[j, f] - largest)
            total += scores[j, f]
        for j in range(len(used)):
            scores[j, f] /= total
    for j, k in enumerate(used):
        zeros, ones = np.float64(prior[k, 0]), np.float64(prior[k, 1])
        for n in range(outcomes.shape[1]):
            loadings[j, n] = beta(stream, ones + outcomes[k, n, 1], zeros + outcomes[k, n, 0])
    return scores, loadings


@part
def _slopes(signs: np.ndarray, scores: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the derivative of each cell's log probability with respect to its mean.

    The transposed `signs`, with the factors exchanged, give the transposed result.
    """
    slopes = np.zeros(signs.shape)
    for f in range(len(signs)):
        for j in range(len(scores)):
            for n in range(signs.shape[1]):
                slopes[f, n] += scores[j, f] * loadings[j, n]
        for n in range(signs.shape[1]):
            probability = slopes[f, n] if signs[f, n] > 0 else 1 - slopes[f, n]
            slopes[f, n] = signs[f, n] / max(probability, 1e-15)
    return slopes


@part
def _propose_loadings(
    stream: np.ndarray,
    slopes: np.ndarray,
    scores: np.ndarray,
    loadings: np.ndarray,
    prior: np.ndarray,
    used: np.ndarray,
) -> None:
    """Offer each column a value from the prior for a random component, several times over.

    The values must be independent. One that the columns shared would tie them to each other.
    """
    values, changes = np.empty(loadings.shape[1]), np.empty(loadings.shape[1])
    for _ in range(_PROPOSALS * len(used)):
        j = below(stream, len(used))
        for n in range(len(changes)):
            values[n] = beta(stream, np.float64(prior[used[j], 1]), np.float64(prior[used[j], 0]))
            changes[n] = values[n] - loadings[j, n]
        _decide(stream, slopes, scores[j], changes)
        for n in range(len(changes)):
            loadings[j, n] = values[n] if changes[n] else loadings[j, n]


@part
def _propose_scores(
    stream: np.ndarray,
    slopes: np.ndarray,
    scores: np.ndarray,
    loadings: np.ndarray,
    gamma: np.ndarray,
    used: np.ndarray,
) -> None:
    """Offer each row a split from the prior between two components, several times over."""
    shares, changes = np.empty(scores.shape[1]), np.empty(scores.shape[1])
    contrast = np.empty(loadings.shape[1])
    for _ in range(_PROPOSALS * len(used)):
        a = below(stream, len(used))
        b = (a + 1 + below(stream, len(used) - 1)) % len(used)
        for f in range(len(changes)):
            shares[f] = beta(stream, np.float64(gamma[used[a]]), np.float64(gamma[used[b]]))
            changes[f] = shares[f] * scores[b, f] - (1 - shares[f]) * scores[a, f]
        for n in range(len(contrast)):
            contrast[n] = loadings[a, n] - loadings[b, n]
        _decide(stream, slopes, contrast, changes)
        for f in range(len(changes)):
            if changes[f]:
                total = scores[a, f] + scores[b, f]
                scores[a, f], scores[b, f] = shares[f] * total, (1 - shares[f]) * total


@part
def _decide(
    stream: np.ndarray, slopes: np.ndarray, weights: np.ndarray, changes: np.ndarray
) -> None:
    """Judge the proposal that adds `outer(weights, changes)` to the means, column by column.

    The `changes` that are rejected become 0, and the `slopes` are brought up to date for the rest.
    """
    count = len(changes)
    gains, ratios = np.zeros(count), np.empty(count)
    for top in range(0, len(weights), _RUN):
        for n in range(count):
            ratios[n] = 1.0
        for f in range(top, min(top + _RUN, len(weights))):
            weight, line = weights[f], slopes[f]
            for n in range(count):
                ratios[n] *= max(1 + weight * changes[n] * line[n], 0.0)
        for n in range(count):
            gains[n] += math.log(ratios[n])
    for n in range(count):
        if not (gains[n] >= 0 or chance(stream) < math.exp(gains[n])):
            changes[n] = 0
    for f in range(len(weights)):
        weight, line = weights[f], slopes[f]
        for n in range(count):
            line[n] /= 1 + weight * changes[n] * line[n]


@part
def _picked(
    stream: np.ndarray, signs: np.ndarray, scores: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a component for each cell that has a sign, given factors with the components last.

    Returns the picks, and how often each component was picked.
    """
    count = scores.shape[1]
    picks, sizes, running = np.empty(signs.shape, np.int32), np.zeros(count), np.empty(count)
    for f in range(len(signs)):
        for n in range(signs.shape[1]):
            sign = signs[f, n]
            if sign:
                total, offset = 0.0, (1 - sign) / 2
                for j in range(count):
                    total += scores[f, j] * (offset + sign * loadings[n, j])
                    running[j] = total
                target, pick = chance(stream) * total, 0
                for j in range(count - 1):
                    pick += running[j] < target
                picks[f, n] = pick
                sizes[pick] += 1
    return picks, sizes


@part
def _turned(matrix: np.ndarray) -> np.ndarray:
    """Return a contiguous transpose. Numba takes seconds to compile NumPy's own."""
    turned = np.empty((matrix.shape[1], matrix.shape[0]), matrix.dtype)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            turned[j, i] = matrix[i, j]
    return turned
