"""Tabu search in NumPy on a small dense matrix. Its walks are the rows of one array, so they share each call."""

import numpy as np

SHORTEST_TENURE, LONGEST_TENURE = 4, 0.25
"""In moves, and as a share of the spins."""


def walks(
    matrix: np.ndarray, starts: np.ndarray, moves: int, rng: np.random.Generator, linear: np.ndarray | float = 0.0
) -> np.ndarray:
    """The spins of least s'Qs + 2 linear·s that a walk from each row of `starts` comes by.

    A flipped spin stays for some moves. Each walk draws those from a range of its own, so that some suit any problem.
    """
    (count, n), spins = starts.shape, starts.astype(matrix.dtype)
    fields = spins @ matrix + linear
    jitter = (64 * np.finfo(matrix.dtype).eps * np.abs(fields).max() * rng.random((count, n))).astype(matrix.dtype)
    longest = rng.permutation(np.geomspace(SHORTEST_TENURE, max(LONGEST_TENURE * n, SHORTEST_TENURE), count))
    freed_at = np.arange(moves)[:, None] + 2 + ((rng.random((moves, count)) + 1 / 4) * longest).astype(np.int32)
    free_at, rows_begin = np.zeros((count, n), np.int32), n * np.arange(count)
    flipped, gained = np.empty((moves, count), int), np.zeros((moves + 1, count))
    for move in range(moves):
        gains = spins * fields
        flipped[move] = chosen = np.where(free_at > move, -np.inf, gains + jitter).argmax(axis=1)  # It breaks ties.
        places = rows_begin + chosen
        gained[move + 1], before = gains.take(places), spins.take(places)
        fields -= (2 * before)[:, None] * matrix[chosen]
        spins.put(places, -before)
        free_at.put(places, freed_at[move])
    is_before_best = np.arange(moves)[:, None] < gained.cumsum(axis=0).argmax(axis=0)
    flips = np.bincount((rows_begin + flipped)[is_before_best], minlength=count * n).reshape(count, n)
    return np.where(flips % 2, -starts, starts)
