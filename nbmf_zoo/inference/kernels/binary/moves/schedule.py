"""The one call into Numba that makes the sweeps and the moves between them."""

import numpy as np

from nbmf_zoo.inference.cpu.splitmix import sweep
from nbmf_zoo.inference.cpu.variates import chance, new_stream, part
from nbmf_zoo.inference.kernels.binary.beta_dir_sweep import sweeps
from nbmf_zoo.inference.kernels.binary.moves.hyperparameters import draw_gamma, draw_priors
from nbmf_zoo.inference.kernels.binary.moves.lines import move_lines
from nbmf_zoo.inference.kernels.binary.moves.split_merge import split_or_merge

# Below this share of observed cells, the rows and columns move less often, in proportion.
_WELL_OBSERVED = 0.5


@sweep
def sweeps_and_moves(
    assignments: np.ndarray,
    rows: np.ndarray,
    outcomes: np.ndarray,
    gamma: np.ndarray,
    prior: np.ndarray,
    cells: np.ndarray,
    hyperpriors: np.ndarray,
    chances: np.ndarray,
    cooling: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Follow each sweep by a random choice of moves, changing five arrays in place.

    Args:
        assignments: Each cell's component, rows × columns.
        rows: The counts L, rows × rank.
        outcomes: The counts of zeros and of ones, rank × columns × 2.
        gamma: The Dirichlet concentration of each component.
        prior: Each component's beta and alpha, rank × 2.
        cells: The data as 0, 1 or -1 for a missing cell, rows × columns.
        hyperpriors: The Gamma shape and rate for beta, alpha and gamma, 3 × 2. The shape is 0 for
            one that is not learned.
        chances: The mean number of calls of `split_or_merge`, and the probabilities of
            `move_lines` and of drawing the hyperparameters.
        cooling: One number, of the first sweeps in which beta and alpha are held.
        seeds: The seed and the range of sweeps to make, from `sweep_seeds`.
    """
    # Rows of padding would cost the moves as much as real ones.
    height, share = _extent(cells)
    assignments, rows, cells = assignments[:height], rows[:height], cells[:height]
    of_lines = chances[1] * share
    one, held = seeds.copy(), hyperpriors.copy()
    held[0, 0] = held[1, 0] = 0
    for number in range(seeds[2], seeds[3]):
        one[2], one[3] = number, number + 1
        sweeps(assignments, rows, outcomes, cells, gamma, prior, one)
        stream, learned = new_stream(one), held if number < cooling[0] else hyperpriors
        for _ in range(int(chances[0] + 1 - chance(stream))):
            split_or_merge(stream, assignments, rows, outcomes, gamma, prior, cells, learned)
        if chance(stream) <= of_lines:
            move_lines(stream, assignments, rows, outcomes, gamma, prior, cells)
        if chance(stream) <= chances[2]:
            if learned[2, 0]:
                draw_gamma(stream, rows, gamma, learned)
            if learned[0, 0] or learned[1, 0]:
                draw_priors(stream, outcomes, prior, learned)


@part
def _extent(cells: np.ndarray) -> tuple[int, float]:
    """Return the rows before the padding, and the share of its usual rate that `move_lines` gets.

    That move works on every cell, and a sweep only on the observed ones. The lines of padding,
    which come last, do not count as missing.
    """
    observed, height, length = 0, 1, 1
    for f in range(len(cells)):
        for n in range(cells.shape[1]):
            if cells[f, n] >= 0:
                observed, height, length = observed + 1, f + 1, max(length, n + 1)
    return height, min(observed / (_WELL_OBSERVED * height * length), 1.0)
