"""Random variates for Numba loops that draw from many places, and so share one mutable stream.

The stream is an array that holds the state of `splitmix`. A tight sweep is faster if it keeps that
state in a variable of its own.
"""

import math

import numba
import numpy as np

from nbmf_zoo.inference.cpu.splitmix import open_stream, uniform

# The decorator for the larger functions that a cached loop calls. It may reorder sums. Python must
# not call such a function, since the wrappers for that take a third of the time to compile.
part = numba.njit(
    error_model="numpy",
    fastmath={"reassoc", "contract", "nsz"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)

# Keeps a concentration, and its reciprocal, far from the ends of float32.
SMALLEST = 1e-12


@part
def new_stream(seeds: np.ndarray) -> np.ndarray:
    """Return a stream for the first sweep in `callback.sweep_seeds`, apart from the sweep's own."""
    stream = np.empty(1, np.uint64)
    stream[0] = open_stream(seeds, seeds[2] + 2**32)
    return stream


@part
def chance(stream: np.ndarray) -> float:
    """Return a uniform number in (0, 1], whose logarithm is finite."""
    stream[0], u = uniform(stream[0])
    return 1 - u


@part
def below(stream: np.ndarray, count: int) -> int:
    """Return a uniform whole number from 0 to `count - 1`."""
    return min(int(chance(stream) * count), count - 1)


@part
def normal(stream: np.ndarray) -> float:
    """Return a standard normal number, by Marsaglia's polar method."""
    while True:
        x, y = 2 * chance(stream) - 1, 2 * chance(stream) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@part
def log_gamma(stream: np.ndarray, shape: float) -> float:
    """Return the logarithm of a Gamma(shape, 1) number, by the method of Marsaglia and Tsang."""
    d = shape + (shape < 1) - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        cube, u = (1 + c * x) ** 3, chance(stream)
        if cube > 0 and (
            u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - cube + math.log(cube))
        ):
            return math.log(d * cube) + (math.log(chance(stream)) / shape if shape < 1 else 0.0)


@part
def beta(stream: np.ndarray, first: float, second: float) -> float:
    """Return a Beta(first, second) number."""
    return 1 / (1 + math.exp(log_gamma(stream, second) - log_gamma(stream, first)))


@part
def log_beta(stream: np.ndarray, first: float, second: float) -> float:
    """Return the logarithm of a Beta(first, second) number, exact even where that underflows."""
    gap = log_gamma(stream, second) - log_gamma(stream, first)
    return -max(gap, 0.0) - math.log1p(math.exp(-abs(gap)))


@part
def tables(stream: np.ndarray, customers: float, concentration: float) -> int:
    """Return how many tables these customers open in a Chinese restaurant process."""
    opened = int(customers > 0)
    for seated in range(1, int(customers)):
        opened += chance(stream) * (concentration + seated) <= concentration
    return opened
