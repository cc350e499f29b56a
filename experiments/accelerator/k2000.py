"""K2000, the complete graph on which Ising machines are compared (Inagaki et al., 2016), from its authors' recipe.

It is `rudy -clique 2000 -random 0 1 20001 -times 2 -plus -1`. The weights are from Knuth's subtractive generator.
"""

import numpy as np
import scipy.sparse as sp

import dem_jax

VERTICES, SEED = 2000, 20001
BEST_KNOWN_CUT = 33_337
LONG_LAG, SHORT_LAG, MODULUS = 55, 24, 2**31
WARM_UP_CYCLES = 5


def _first_state(seed: int) -> np.ndarray:
    state, earlier, later = np.full(LONG_LAG, seed), seed, 1
    for k in range(1, LONG_LAG):
        state[21 * k % LONG_LAG - 1] = later
        seed = (seed >> 1) | ((seed & 1) << 30)
        earlier, later = later, (earlier - later - seed) % MODULUS
    return state


def subtractive_numbers(seed: int, count: int) -> np.ndarray:
    """a[k] = a[k - 55] - a[k - 24], modulo 2³¹. They are handed out 55 at a time, the last one first."""
    cycles = WARM_UP_CYCLES + count // LONG_LAG + 2
    numbers = np.append(_first_state(seed), np.zeros(cycles * LONG_LAG + SHORT_LAG, int))
    for k in range(LONG_LAG, (cycles + 1) * LONG_LAG, SHORT_LAG):
        numbers[k : k + SHORT_LAG] = (numbers[k - LONG_LAG :][:SHORT_LAG] - numbers[k - SHORT_LAG : k]) % MODULUS
    batches = numbers[: cycles * LONG_LAG].reshape(cycles, LONG_LAG)
    return batches[WARM_UP_CYCLES:, ::-1].ravel()[1 : count + 1]  # The warm-up has used the first.


def problem() -> dem_jax.Problem:
    rows, rising = np.triu_indices(VERTICES, 1)
    cols = VERTICES + rows - rising  # Rudy lists the later neighbours of each vertex from the last one down.
    weights = 2.0 * (subtractive_numbers(SEED, len(rows)) % 2) - 1
    return dem_jax.from_maxcut(sp.csr_array((weights, (rows, cols)), shape=(VERTICES, VERTICES)))
