"""Planar inverse kinematics with one-hot angles.

Link j has length l_j and points at one of m absolute angles φ_a = 2πa/m, chosen by the bits y_ja. The objective is

    ‖Σ_j Σ_a l_j (cos φ_a, sin φ_a) y_ja - goal‖² + P Σ_j (Σ_a y_ja - 1)² + P (joints outside their limits),

so a feasible answer's objective is its squared end-effector error.

The penalty P has two jobs. Let ρ be the error of a feasible pose from a quick beam search, and l the longest link.

- The optimum must be one-hot. Any other assignment costs at least P, so P > ρ² is enough. Without joint limits,
  P > l² + 2lρ is too: the optimum's error is at most ρ, and a flip towards one-hot adds at most that to the error.
- Solvers that flip one bit must be able to get there. Below l², an arm that lacks a link and touches the goal is a
  local minimum, and such arms far outnumber the good poses.

So P is l² + 2lρ, or ρ² where limits make that larger, plus 1%. For a goal far out of reach it tends to the least
penalty that keeps the optimum one-hot, and for a reachable one to the least that leaves no such trap.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dem_jax.families.synthetic import checked_count
from dem_jax.model.inputs import VectorLike, real_array, real_number
from dem_jax.model.limits import check_size
from dem_jax.model.matrices import from_qubo
from dem_jax.model.problem import Problem

BEAM = 16
"""Poses that the search keeps for each angle of the last link."""


class Pose(NamedTuple):
    """An arm. Where a link has no bit set or several, it is the sum of their vectors, and its angle is NaN.

    Attributes:
        joint_angles: each link's angle from the one before, or from the x axis, in (-π, π].
        link_angles: each link's angle from the x axis.
        points: the base, then the end of each link.
        error: the distance from the last point to the goal.
        one_hot: whether each link has exactly one angle.
        feasible: whether it is one-hot and within the joint limits.
    """

    joint_angles: np.ndarray
    link_angles: np.ndarray
    points: np.ndarray
    error: float
    one_hot: bool
    feasible: bool


def _wrapped(angles: np.ndarray) -> np.ndarray:
    return np.pi - (np.pi - angles + 1e-12) % (2 * np.pi) + 1e-12


def _within(joint_angles: np.ndarray, limits: np.ndarray) -> np.ndarray:
    low, high = limits[..., 0], limits[..., 1]
    return (joint_angles - low + 1e-9) % (2 * np.pi) <= high - low + 2e-9


def _allowed(grid: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """By joint, the angle before it and the angle after it."""
    return _within(grid - grid[:, None], limits[:, None, None])


def _squared_error(links: np.ndarray, goal: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its quadratic and linear terms."""
    vectors = np.outer(links, units).ravel()
    return np.real(np.outer(vectors, vectors.conj())), -2 * np.real(vectors.conj() * complex(*goal))


@dataclass(frozen=True, eq=False)
class Arm:
    """An instance. Variable `j * len(grid) + a` is y_ja."""

    problem: Problem
    links: np.ndarray
    goal: np.ndarray
    grid: np.ndarray
    limits: np.ndarray
    penalty: float

    @cached_property
    def constrained(self) -> Problem:
        """The same arm with no penalty: the squared error, with a one-hot row for each link and rows for the limits."""
        count, m = len(self.links), len(self.grid)
        matrix, linear = _squared_error(self.links, self.goal, np.exp(1j * self.grid))
        problem = from_qubo(matrix + np.diag(linear), offset=self.goal @ self.goal)
        problem = problem.subject_to(np.kron(np.eye(count), np.ones(m)), 1, 1, [f"link {j}" for j in range(count)])
        barred, rows = ~_allowed(self.grid, self.limits), {}
        if barred[0, 0].any():
            rows["joint 0"] = dict.fromkeys(np.flatnonzero(barred[0, 0]).tolist(), 2)
        for j, a in np.argwhere(barred[1:].any(axis=2)).tolist():  # Link j at angle a, or the next one out of reach.
            after = (j + 1) * m + np.flatnonzero(barred[j + 1, a])
            rows[f"joint {j + 1} from angle {a}"] = dict.fromkeys([j * m + a, *after.tolist()], 1)
        return problem.subject_to(rows, upper=1) if rows else problem

    def decode(self, x: VectorLike) -> Pose:
        bits = (self.problem.to_spins(x)[: self.problem.n] > 0).reshape(len(self.links), -1)
        ends = np.concatenate([[0], np.cumsum(self.links * (bits @ np.exp(1j * self.grid)))])
        single = bits.sum(axis=1) == 1
        link_angles = np.where(single, self.grid[bits.argmax(axis=1)], np.nan)
        joints = _wrapped(np.diff(link_angles, prepend=0))
        feasible = bool(single.all() and _within(joints, self.limits).all())
        points = np.column_stack([ends.real, ends.imag])
        return Pose(
            joints, link_angles, points, float(np.linalg.norm(points[-1] - self.goal)), bool(single.all()), feasible
        )


def _feasible_error(links: np.ndarray, goal: complex, units: np.ndarray, allowed: np.ndarray) -> float:
    """The error of a good feasible pose. Poses are kept for every last angle, so one is found if any exists."""
    ends, last = np.zeros(1, complex), np.zeros(1, int)
    for j, length in enumerate(links):
        reached = ends[:, None] + length * units
        rest, distance = links[j + 1 :], np.abs(reached - goal)
        nearest = max(0.0, 2 * rest.max(initial=0) - rest.sum())
        costs = np.where(allowed[j][last], np.maximum(distance - rest.sum(), nearest - distance), np.inf)
        kept = np.argsort(costs, axis=0)[:BEAM]
        rows, last = np.nonzero(np.isfinite(np.take_along_axis(costs, kept, 0)))
        if not len(last):
            raise ValueError(f"no angle of the grid is within the limits of joint {j}")
        ends = reached[kept[rows, last], last]
    return float(np.abs(ends - goal).min())


def inverse_kinematics(
    links: ArrayLike, goal: ArrayLike, angles: int, limits: ArrayLike | None = None, penalty: float | None = None
) -> Arm:
    """The QUBO that points a planar arm at `goal`.

    In the paper, this is the problem of Table 2.

    Args:
        links: the length of each link.
        goal: (x, y), from the base.
        angles: how many evenly spaced directions each link may take.
        limits: (low, high) in radians, for all joints or for each, on the angle from the previous link.
        penalty: P, in place of the derived one.

    Returns:
        An instance with a `problem` of one variable for each link and angle, the same as a `constrained` one,
        and a `decode` that gives the pose.

    Example:
        >>> from dem_jax import families
        >>> families.inverse_kinematics([1], (1, 0), angles=4).decode([1, 0, 0, 0]).error
        0.0
    """
    links, goal = real_array(links, "links"), real_array(goal, "goal")
    if links.ndim != 1 or not len(links) or not (np.isfinite(links) & (links > 0)).all():
        raise ValueError(f"links must be a list of positive lengths, not {links.tolist()}")
    if goal.shape != (2,) or not np.isfinite(goal).all():
        raise ValueError(f"goal must be a finite (x, y), not {goal.tolist()}")
    count, m = len(links), checked_count(angles, "angles")
    check_size(count * m, (count * m) ** 2)
    bounds = real_array((-np.pi, np.pi) if limits is None else limits, "limits")
    if bounds.shape not in ((2,), (count, 2)) or not (np.isfinite(bounds).all() and (np.diff(bounds) >= 0).all()):
        raise ValueError(f"limits must be one (low, high) or {count} of them, with low ≤ high, not {bounds.tolist()}")
    bounds = np.broadcast_to(bounds, (count, 2))
    grid = 2 * np.pi * np.arange(m) / m
    units = np.exp(1j * grid)
    allowed = _allowed(grid, bounds)
    error = _feasible_error(links, complex(*goal), units, allowed)
    if penalty is None:
        penalty = 1.01 * max(links.max() * (links.max() + 2 * error), 0.0 if allowed.all() else error**2)
    elif real_number(penalty, "penalty") <= 0:
        raise ValueError(f"penalty must be above 0, not {penalty}")

    matrix, linear = _squared_error(links, goal, units)
    matrix, linear = matrix + penalty * np.kron(np.eye(count), np.ones((m, m))), linear - 2 * penalty
    linear[:m] += penalty * ~allowed[0, 0]
    for j in range(1, count):
        matrix[(j - 1) * m : j * m, j * m : (j + 1) * m] += penalty * ~allowed[j]
    problem = from_qubo(matrix + np.diag(linear), offset=goal @ goal + count * penalty)
    return Arm(problem, links, goal, grid, bounds, float(penalty))


def random_arm(n: int, links: int = 3, seed: int = 0) -> Arm:
    """An arm with links of length 0.5 to 1.5 and a goal at 30% to 90% of its reach.

    Args:
        n: about how many variables it has.
        links: how many links.
        seed: the same seed gives the same instance.

    Returns:
        An instance with a `problem` of one variable for each link and angle, the same as a `constrained` one,
        and a `decode` that gives the pose.

    Example:
        >>> from dem_jax import families
        >>> families.random_arm(30).problem.n
        30
    """
    rng = np.random.default_rng(seed)
    lengths = rng.uniform(0.5, 1.5, checked_count(links, "links"))
    goal = rng.uniform(0.3, 0.9) * lengths.sum() * np.exp(2j * np.pi * rng.random())
    return inverse_kinematics(lengths, (goal.real, goal.imag), max(1, round(checked_count(n, "n") / links)))
