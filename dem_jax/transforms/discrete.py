"""From a stated model towards one whose variables are all whole, and of a range that can be searched.

`towards_discrete` is exact, and may stop short. `on_a_grid` always gets there, by a guess.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import LARGEST_VALUE, WIDEST_RANGE, Bounds
from dem_jax.model.grids import common_step
from dem_jax.model.problem import (
    Problem,
    column_bounds,
    completed,
    constrained,
    implied_bounds,
    is_discrete,
    is_factor,
    on_integers,
    rows_of,
)
from dem_jax.transforms.base import Guarantee, Transform, as_qubo
from dem_jax.transforms.continuous import without_continuous
from dem_jax.transforms.rewrites.edits import mapped

LEAST_BOX = 100
"""How far from 0 a variable without a bound is searched, if nothing in the model suggests more."""
STEPS_WITHOUT_A_GRID = 2**16
ONLY_A_BOX = "Integers without bounds were searched only as far as the model's numbers suggest. It may be unbounded."


def without_spins(problem: Problem) -> Transform:
    if problem.kind in ("qubo", "integer"):
        return Transform.none(problem)
    if not problem._continuous.labels:
        return as_qubo(problem)
    is_spin = np.arange(len(problem.linear)) < problem.n
    onto = sp.csr_array(sp.diags_array(1.0 + is_spin))
    on_bits = mapped(problem, onto, -1.0 * is_spin, Bounds.of_bits(problem.n), problem._continuous)
    on_bits = dataclasses.replace(on_bits, _labels=problem._labels)
    return Transform(on_bits, problem.from_bits, lambda spins: (spins > 0).astype(np.int8))


def towards_discrete(problem: Problem, insists: bool = False) -> Transform:
    """The same discrete variables, as bits or integers."""
    form = without_spins(problem)
    form = form.then(_with_implied_bounds(form.problem))
    return form.then(without_continuous(form.problem, insists))


def _with_implied_bounds(problem: Problem) -> Transform:
    """An integer whose own bounds are missing or too far apart takes those that the hard rows imply."""
    if problem.kind != "integer" or not (is_wide := problem.bounds.is_too_wide).any():
        return Transform.none(problem)
    implied = implied_bounds(problem)[0].at(np.arange(problem.n))
    bounds = Bounds(*np.where(is_wide, implied, problem.bounds))
    terms = problem.sense, problem.linear, problem.quadratic, problem.offset
    tighter = on_integers(*terms, problem._labels, bounds, problem._continuous)
    return Transform(constrained(tighter, problem.constraints), np.asarray, bounds.clipped)


def discrete_problem(problem: Problem) -> Problem:
    """For the methods of `Problem` that need one. It has the same labels, and spins stay spins."""
    found = towards_discrete(problem, insists=True).problem
    if found._continuous.labels:
        column = found._completion.dependence.staying[0]
        cause = f"the continuous variable {found._continuous.labels[column - found.n]!r} is no slack"
        raise ValueError(f"{cause}, and no equality defines it, so it cannot be left out. `solve` takes it as it is.")
    for j in np.flatnonzero(found.bounds.is_too_wide)[:1]:
        raise ValueError(
            f"the integer {found.labels[j]!r} has over {WIDEST_RANGE:,} steps between its bounds, and the rows imply "
            "no closer ones. `solve` takes it as it is."
        )
    return found.to_ising() if problem.kind == "ising" else found


def on_a_grid(problem: Problem) -> Transform:
    """Each variable without a bound gets one, and each continuous variable counts in whole steps."""
    if is_discrete(problem):
        return Transform.none(problem)
    n, box = problem.n, _box(problem)
    steps, is_rounded = _steps(problem, box)
    lowest = np.floor(box.lower / steps) * steps
    bounds = Bounds(np.zeros(len(steps)), np.minimum(np.ceil((box.upper - lowest) / steps), WIDEST_RANGE))
    rows = rows_of(problem)
    room = abs(rows.matrix) @ (is_rounded * steps / 2)
    roomy = constrained(problem, dataclasses.replace(rows, floor=rows.floor - room, ceiling=rows.ceiling + room))

    def lift(counts: np.ndarray) -> np.ndarray:
        return problem.bounds.clipped(counts[:n] + lowest[:n, None])

    def restrict(x: np.ndarray) -> np.ndarray:
        return bounds.clipped(np.rint((completed(problem, x).values - lowest[:, None]) / steps[:, None]))

    guess = mapped(roomy, sp.csr_array(sp.diags_array(steps)), lowest, bounds)
    is_all_there_is = (problem.bounds.is_too_wide & is_factor(problem)[:n]).any()  # HiGHS cannot take such a product.
    return Transform(guess, lift, restrict, Guarantee.GUESS, ONLY_A_BOX if is_all_there_is else "")


def _box(problem: Problem) -> Bounds:
    """A variable that is too wide may go as far as it takes to outweigh the rest of any of its rows, or its square."""
    bounds, rows = implied_bounds(problem)[0], rows_of(problem)
    nearest, is_wide = np.clip(0, *bounds), bounds.is_too_wide
    limits = np.abs([rows.lower, rows.upper])
    rest = rows.sizes(np.where(is_wide, np.abs(nearest), bounds.sizes)) + np.where(limits < 1e15, limits, 0).max(axis=0)
    entries, squares = rows.matrix.tocoo(), np.abs(problem.quadratic.diagonal())
    reach = np.maximum(LEAST_BOX, np.abs(problem.linear) / np.where(squares > 0, squares, np.inf))
    np.maximum.at(reach, entries.col, 2 * rest[entries.row] / np.abs(entries.data))
    reach[: problem.n] = np.minimum(np.ceil(reach[: problem.n]), WIDEST_RANGE // 2)
    narrow = np.maximum(bounds.lower, nearest - reach), np.minimum(bounds.upper, nearest + reach)
    return Bounds(*np.clip(np.where(is_wide, narrow, bounds), -LARGEST_VALUE, LARGEST_VALUE))


def _steps(problem: Problem, box: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """For each column its step, and whether that is coarser than what the rows can ask of it."""
    rows, n = rows_of(problem), problem.n
    entries = rows.matrix.tocoo()
    units = np.full(len(rows), np.inf)
    np.minimum.at(units, entries.row[entries.col >= n], np.abs(entries.data[entries.col >= n]))
    limits = np.array([rows.lower, rows.upper])
    of_limits = np.where(np.isfinite(limits), limits, 0) / units
    of_bounds = np.array(column_bounds(problem))[:, n:]
    amounts = np.concatenate([entries.data / units[entries.row], of_limits.ravel(), of_bounds.ravel()])
    step = common_step(amounts[np.abs(amounts) < 1e15]) or 0.0
    is_continuous = np.arange(len(problem.linear)) >= n
    is_rounded = is_continuous & (box.ranges >= step * WIDEST_RANGE)
    coarse = np.where(box.ranges > 0, box.ranges / STEPS_WITHOUT_A_GRID, 1)
    return np.where(is_rounded, coarse, np.where(is_continuous, step, 1.0)), is_rounded
