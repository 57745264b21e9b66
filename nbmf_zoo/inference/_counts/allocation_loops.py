"""The compiled CPU loops behind `allocation`."""

import numpy as np

from nbmf_zoo.inference._counts.allocation import GIVEN, POSITIVE
from nbmf_zoo.inference._occupancy import locate
from nbmf_zoo.inference._streams import sweep, vector_sweep

_MOST_SINGLE_TOKENS = 64


@vector_sweep
def weigh(
    by_row: np.ndarray,
    by_word: np.ndarray,
    logs: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scores: np.ndarray,
    words: np.ndarray,
    wanted: np.ndarray,
) -> None:
    """Sum count / total times the other factor, by row and by word, and count × log total."""
    rank = scores.shape[1]
    for entry in range(len(values)):
        i, j = np.uint32(rows[entry]), np.uint32(columns[entry])
        total = np.float32(0)
        for k in range(rank):
            total += scores[i, k] * words[j, k]
        ratio = values[entry] / total
        if wanted[0]:
            for k in range(rank):
                by_row[i, k] += ratio * words[j, k]
        if wanted[1]:
            for k in range(rank):
                by_word[j, k] += ratio * scores[i, k]
        if wanted[2]:
            logs[i] += values[entry] * np.log(total)


def draw(by_row: np.ndarray, by_word: np.ndarray, *read: np.ndarray) -> None:
    # A float32 sum above 2^24 would lose every single token added to it.
    wide = np.zeros(by_row.shape), np.zeros(by_word.shape)
    _draw(*wide, *read[:-2], read[-2].item(), np.random.Generator(np.random.SFC64(read[-1])))
    by_row[:], by_word[:] = wide


@sweep
def _draw(
    by_row: np.ndarray,
    by_word: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scores: np.ndarray,
    words: np.ndarray,
    kind: int,
    rng: np.random.Generator,
) -> None:
    rank = scores.shape[1]
    running = np.empty(rank)
    for entry in range(len(values)):
        if values[entry] == 0:
            continue
        i, j = np.uint32(rows[entry]), np.uint32(columns[entry])
        total = 0.0
        for k in range(rank):
            total += scores[i, k] * words[j, k]
            running[k] = total
        if kind == GIVEN:
            count = int(values[entry])
        elif kind == POSITIVE:
            first = -np.log1p(rng.random() * np.expm1(-total))
            count = 1 + rng.poisson(max(total - first, 0.0))
        else:
            count = rng.poisson(total)

        if count <= _MOST_SINGLE_TOKENS:
            for _ in range(count):
                chosen = locate(running, rank, rng.random() * total)
                by_row[i, chosen] += 1
                by_word[j, chosen] += 1
            continue
        for k in range(rank - 1, -1, -1):
            if count > 0:
                taken = rng.binomial(count, min(scores[i, k] * words[j, k] / running[k], 1.0))
                by_row[i, k] += taken
                by_word[j, k] += taken
                count -= taken
