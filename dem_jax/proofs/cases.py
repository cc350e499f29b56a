"""One case of a dense proof, on the host: its merged couplings, its triangles, and the bound that they certify."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from dem_jax.model.exact import EPSILON
from dem_jax.transforms.reductions import Merger

LEAST_EXCESS = 0.03
"""Of a triangle that is worth adding."""


class Triangles(NamedTuple):
    """Inequalities (signs · s[corners])² ≥ 1, with corners in rising order. Each array has a row for each."""

    corners: np.ndarray
    signs: np.ndarray
    prices: np.ndarray

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros((0, 3), np.int16), np.zeros((0, 3), np.int8), np.zeros(0, np.float32))

    def only(self, rows: np.ndarray) -> "Triangles":
        return Triangles(self.corners[rows], self.signs[rows], self.prices[rows])

    def sides(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The places of their sides in a flat matrix of n columns, and the sign of each; both are (3, triangles)."""
        corners, signs, first, second = self.corners.T.astype(np.int32), self.signs.T, [0, 0, 1], [1, 2, 2]
        return corners[first] * n + corners[second], signs[first] * signs[second]

    def priced(self, couplings: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """The couplings of the Lagrangian. For spins, it is half their form less the prices, and at most the energy."""
        places, signs = self.sides(len(couplings))
        upper = np.bincount(places.ravel(), (signs * prices).ravel(), couplings.size).reshape(couplings.shape)
        return couplings - upper - upper.T

    def merged(self, merger: Merger) -> "Triangles":
        corners, signs = merger.source[self.corners], self.signs * merger.sign[self.corners]
        order = np.argsort(corners, axis=1) + 3 * np.arange(len(corners))[:, None]
        rising = Triangles(corners.take(order).astype(np.int16), signs.take(order), self.prices)
        return rising.only(np.flatnonzero(np.diff(rising.corners).all(axis=1)))

    def renewed(self, factor: np.ndarray, excess: np.ndarray, third: np.ndarray, room: int) -> "Triangles":
        """Those that have a price, and as many of the most broken as there is room for."""
        kept, places = self.only(np.flatnonzero(self.prices)), np.flatnonzero(excess > LEAST_EXCESS)
        places = places[np.argsort(-excess.take(places))[:room]]
        (i, j), k, products = np.divmod(places, len(excess)), third.take(places), factor @ factor.T
        side, to_i, to_j = products[i, j], products[i, k], products[j, k]
        second = np.where(np.abs(to_i + to_j) - side > np.abs(to_i - to_j) + side, 1, -1)
        signs = np.column_stack([np.ones_like(i), second, np.where(to_i + second * to_j > 0, -1, 1)])
        broken = Triangles(np.column_stack([i, j, k]).astype(np.int16), signs.astype(np.int8), np.zeros(len(i), "f4"))
        both = Triangles(*(np.concatenate(pair) for pair in zip(kept, broken, strict=True)))
        _, firsts = np.unique(both._identities(), return_index=True)
        return both.only(np.sort(firsts)[:room])

    def _identities(self) -> np.ndarray:
        turned = self.signs[:, 1:] != self.signs[:, :1]
        return self.corners @ np.array([2**34, 2**18, 4]) + turned @ np.array([2, 1])


def merged_couplings(couplings: np.ndarray, merger: Merger) -> tuple[np.ndarray, float]:
    """The couplings among the merged spins, and the energy of those within them. With whole weights both are exact."""
    members = np.zeros((len(couplings), merger.size))
    members[np.arange(len(couplings)), merger.source] = merger.sign
    merged = members.T @ couplings @ members
    constant = float(np.trace(merged)) / 2
    np.fill_diagonal(merged, 0)
    return merged, constant


def preconditioner(matrix: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The inverse of the dual's slack matrix, damped. It tames hubs, and couplings that share a sign."""
    pulls = np.maximum(_lengths(matrix @ factor), 1.5 * _lengths(matrix)) + 1e-3
    damping = 0.15
    while True:
        root, failed = lapack.dpotrf(matrix + np.diag(pulls * (1 + damping / 2)), lower=True)
        if not failed:
            root, _ = lapack.dpotrf(matrix + np.diag(pulls * (1 + damping)), lower=True)
            inverse, _ = lapack.dtrtri(root, lower=True)
            return 0.9 * inverse.T @ inverse
        damping *= 2


def certified(couplings: np.ndarray, triangles: Triangles, prices: np.ndarray, witness: np.ndarray) -> float:
    """A value that s'Cs / 2 cannot be below, from any prices and factor, by the argument of `certificate.py`."""
    n, prices, witness = len(couplings), np.maximum(prices.astype(np.float64), 0), witness.astype(np.float64)
    matrix = triangles.priced(couplings, prices)
    pulls = np.sum(witness * (matrix @ witness), axis=1)
    weights = np.maximum(np.abs(pulls), _lengths(matrix)) + 1e-9 * np.abs(matrix).max() + 1e-300
    if not np.isfinite(weights).all():
        return -math.inf
    least = np.linalg.eigvalsh((matrix - np.diag(pulls)) / np.sqrt(weights) / np.sqrt(weights)[:, None])[0]
    diagonal = (1e-11 * n - least) * weights - pulls
    root, failed = lapack.dpotrf(matrix + np.diag(diagonal), lower=True)
    if failed or not np.isfinite(root).all():
        return -math.inf
    factoring = (n + 2) * np.sum(np.sqrt(diagonal)) ** 2
    pricing = (len(prices) + 4) * (np.abs(couplings).sum() + 6 * prices.sum())
    return float(-diagonal.sum() / 2 - prices.sum() - 2 * EPSILON * (factoring + pricing))


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
