"""Tabu search in NumPy on a small dense matrix. Its walks are the rows of one array, so they share each call."""

import numpy as np


def walks(matrix: np.ndarray, count: int, moves: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The best spins of each walk from a random start, as rows, and their energies s'Qs.

    A flipped spin stays for a few moves. Each walk draws its tenures from a range of its own, to suit any problem.
    """
    n, each = len(matrix), np.arange(count)
    spins = rng.choice([-1.0, 1.0], (count, n))
    fields, first = spins @ matrix, spins.copy()
    jitter = 1e-9 * np.abs(matrix).max() * rng.random((count, n))  # It breaks ties at random.
    longest = np.geomspace(min(4, n / 4), max(n / 4, 2), count)
    freed_at = np.arange(moves)[:, None] + 2 + (rng.random((moves, count)) * longest + longest / 4).astype(np.int32)
    free_at, flipped, gained = (
        np.zeros((count, n), np.int32),
        np.empty((moves, count), int),
        np.zeros((moves + 1, count)),
    )
    rows_begin, twice = n * each, 2 * matrix
    for move in range(moves):
        gains = spins * fields
        flipped[move] = chosen = np.where(free_at > move, -np.inf, gains + jitter).argmax(axis=1)
        places = rows_begin + chosen
        gained[move + 1], before = gains.take(places), spins.take(places)
        fields -= before[:, None] * twice[chosen]
        spins.put(places, -before)
        free_at.put(places, freed_at[move])
    is_before_best = np.arange(moves)[:, None] < gained.cumsum(axis=0).argmax(axis=0)
    flips = np.bincount((rows_begin + flipped)[is_before_best], minlength=count * n).reshape(count, n)
    best = np.where(flips % 2, -first, first)
    return best, np.sum(best * (best @ matrix), axis=1)
