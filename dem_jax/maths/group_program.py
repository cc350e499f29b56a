"""The host's part of `groups.py`: the difference-of-convex iteration among the groups that touch, in NumPy.

All kinks between two groups have the same separation, so they add up to one, which is convex or concave as a whole.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.maths.cone_program import SOLVED, Cost, Pairs, Subproblem, entries_at, minimiser
from dem_jax.maths.derivative import TIED

TOLERANCE = 1e-8
"""Clarabel's. These programs are small, and their answers must show which pairs stay together."""
COINCIDENT = 1e-5
"""Rows that are closer than this are not told apart by float32."""
AT_REST = 1e-3
"""A speed of parting below this counts as none. The largest coupling alone would give a speed of about one."""


class Touching(NamedTuple):
    """What the host is sent. A group's numbers stand in its leader's row.

    Attributes:
        masses: how many rows each group has, as a column.
        pulls: the sum of their gradients.
        kinks: those between rows of different groups, each pair once, in the layout of the couplings' weights.
        first: the leader at one end of each entry.
        second: the leader at the other.
        previous: the last direction.
        tie_break: a random tangent.
    """

    factor: np.ndarray
    leaders: np.ndarray
    masses: np.ndarray
    pulls: np.ndarray
    kinks: np.ndarray
    first: np.ndarray
    second: np.ndarray
    previous: np.ndarray
    tie_break: np.ndarray
    iterations: np.ndarray
    seconds: np.ndarray | None


class Motion(NamedTuple):
    """Each group's direction in its leader's row, a bound on the slope of Φ along it, and the leaders afterwards."""

    direction: Any
    slope: Any
    leaders: Any
    status: Any
    cost: Cost


def motion_on_host(box: bool, asked: Touching) -> Motion:
    factor, pairs = asked.factor.astype(np.float64), _net_pairs(asked)
    convex, concave = pairs.only(pairs.weights > 0), pairs.only(pairs.weights < 0)
    normals = factor[:, ::-1] * [-1, 1] if box else None
    direction, cost = asked.previous, Cost()
    for _ in range(int(asked.iterations)):
        linear = asked.pulls + _concave_gradient(concave, factor, direction, asked.tie_break)
        costs = linear if normals is None else np.sum(linear * normals, axis=1, keepdims=True)
        left = None if asked.seconds is None else float(asked.seconds - cost.clarabel_seconds)
        found, status, spent = minimiser(Subproblem(costs, factor, convex, asked.masses[:, 0], box), left, TOLERANCE)
        direction = found if normals is None else found * normals
        cost = Cost(*map(operator.add, cost, spent))
        if status != SOLVED:
            return Motion(direction, 0.0, asked.leaders, status, cost)
    parting = _lengths(convex.separations(direction))
    # Rows that move as one, but are not yet at one point, have tangents that differ by about their distance.
    slack = 3 * _lengths(convex.separations(factor)) * _lengths(direction[convex.first])
    leaders = _united(asked.leaders, convex.only(parting <= slack + AT_REST))
    return Motion(direction, np.sum(linear * direction) + convex.weights @ parting, leaders, SOLVED, cost)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


def _net_pairs(asked: Touching) -> Pairs:
    n = len(asked.factor)
    first, second, kinks = entries_at(asked.kinks != 0, asked.first, asked.second, asked.kinks)
    codes, places = np.unique(first.astype(np.int64) * n + second, return_inverse=True)
    first, second = np.divmod(codes, n)
    sides = np.where(np.sum(asked.factor[first] * asked.factor[second], axis=1) < 0, -1.0, 1.0)
    return Pairs(first, second, np.bincount(places, kinks, len(codes)).astype(np.float64), sides)


def _concave_gradient(pairs: Pairs, factor: np.ndarray, direction: np.ndarray, tie_break: np.ndarray) -> np.ndarray:
    """A supergradient of the concave kinks.

    Groups that are near but not at one point have a true gradient, along the line between them. The others go the way
    that `direction` parts them, as in the paper, or else that of `tie_break`.
    """
    ways = pairs.separations(tie_break).astype(np.float64)
    for rows, least in ((direction, TIED * np.abs(direction).max()), (factor, COINCIDENT)):
        separations = pairs.separations(rows)
        ways = np.where(_lengths(separations)[:, None] > least, separations, ways)
    pushes = (pairs.weights / np.maximum(_lengths(ways), 1e-30))[:, None] * ways
    gradient = np.zeros_like(factor)
    np.add.at(gradient, pairs.first, pushes)
    np.add.at(gradient, pairs.second, -pairs.sides[:, None] * pushes)
    return gradient - np.sum(gradient * factor, axis=1, keepdims=True) * factor


def _united(leaders: np.ndarray, pairs: Pairs) -> np.ndarray:
    """The leaders, once the two groups of each pair are one."""
    if not len(pairs.first):
        return leaders
    links = sp.coo_array((pairs.weights, (pairs.first, pairs.second)), (len(leaders),) * 2)
    components = connected_components(links, directed=False)[1]
    return np.unique(components, return_index=True)[1][components[leaders]]
