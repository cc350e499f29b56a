"""Find the penalties P x (1 - y), which stand for x <= y. Each is a heavy negative coupling and a linear term."""

import numpy as np
import scipy.sparse as sp

LEAST_COUNT, MARGIN = 6, 4
"""How many there must be, and how much heavier than any other coupling."""
MOST_ROUNDS = 200


def could_be_among(couplings: np.ndarray, lightest: float = 0.0) -> bool:
    """From the values of a QUBO's couplings, turned to minimise."""
    if not len(couplings) or MARGIN * couplings.max() >= -(least := couplings.min()):
        return False
    is_heavy = MARGIN * couplings < least
    weakest = -couplings[is_heavy].max()
    return is_heavy.sum() >= LEAST_COUNT and weakest > max(
        MARGIN * np.abs(couplings[~is_heavy]).max(initial=0), lightest
    )


def implications(pairs: sp.csr_array, linear: np.ndarray) -> sp.csr_array | None:
    """P at (x, y) for each, or None unless they explain the linear terms too. `pairs` is symmetric.

    A variable that implies no other has little in its linear term. Once those are set aside, others show that have
    nothing left in theirs, and so on up every chain.
    """
    n, upper = len(linear), sp.triu(pairs, 1, format="coo")
    is_heavy = MARGIN * upper.data < upper.data.min()
    ends, weights = np.stack(upper.coords)[:, is_heavy], -upper.data[is_heavy]
    left, is_open = linear.copy(), np.ones(len(weights), bool)
    for _ in range(MOST_ROUNDS):
        held = np.bincount(ends.ravel(), np.tile(weights * is_open, 2), n)
        shares = (left / np.where(held > 0, held, 1))[ends]
        heaviest = np.zeros(n)
        np.maximum.at(heaviest, ends[:, is_open].ravel(), np.tile(weights[is_open], 2))
        is_sink = left < heaviest
        is_sink[ends[(shares >= shares[::-1]) & is_open]] = False
        if not (settled := is_open & is_sink[ends].any(axis=0)).any():
            break
        ends = np.where(settled & is_sink[ends[0]], ends[::-1], ends)
        left -= np.bincount(ends[0], weights * settled, n)
        is_open &= ~settled
    if is_open.any() or (np.abs(left[ends]) >= weights).any():
        return None
    return sp.csr_array((weights, tuple(ends)), shape=(n, n))
