"""The best bound so far, and whether it proves an answer optimal. Values are objectives to minimise.

If all costs are multiples of 5, a bound of 11.2 is as good as one of 15, and an answer of 15 is
proven exactly. Without such a *step*, a proof leaves open what rounding may have lost, and counts
only if that is negligible.
"""

import dataclasses
import math

import numpy as np

from dem_jax.model.bounds import Bounds
from dem_jax.model.exact import BITS_PER_LEVEL, EPSILON, is_whole
from dem_jax.model.grids import common_step
from dem_jax.model.problem import Problem, column_bounds, constrained, moved_sizes, size_of
from dem_jax.model.tolerance import CENT
from dem_jax.transforms.integer_form import LAST_DIGITS
from dem_jax.transforms.rewrites.soft_rows import steps_of_misses

GROWTH = 16
"""Counting the variables from their lower bounds makes the terms up to 9 times as large."""
OF_OBJECTIVE = 1e-8
OF_SMALLEST = 1e-6
"""A tolerance is negligible below these shares of the objective or of the smallest coefficient."""
BY_CHANCE = 1e-3
"""Of m random numbers, the closest two are about 1/m² of their size apart, and only this often
this much closer."""


class Gap:
    """It is for a problem whose objective may be off by `error`.

    Attributes:
        least: a value that no feasible assignment is below.
        noise: the most by which the transforms may have moved one objective against another.
    """

    def __init__(self, problem: Problem, error: float = 0.0) -> None:
        units, dearest = _prices(problem)
        size = size_of(dataclasses.replace(problem, offset=0.0)) + dearest
        coefficients = np.concatenate([problem.linear, problem.quadratic.data, units])
        self._sign = problem.sign
        self._offset = problem.sign * problem.offset
        self._sizes = np.abs(coefficients[(coefficients != 0) & ~np.isnan(coefficients)])
        # A continuous variable can move by less than 1, and so can the violation of a soft row.
        moves_by_less = problem._continuous.labels or len(units) or not len(self._sizes)
        self._smallest = self._sizes.min(initial=1.0 if moves_by_less else np.inf)

        is_exact = is_whole(coefficients).all() and size < 2**BITS_PER_LEVEL / _growth(problem)
        self.noise = error + (0.0 if is_exact else GROWTH * (problem.n + 64) * EPSILON * size)
        step = None if np.isnan(units).any() else common_step(coefficients, 4 * LAST_DIGITS)
        self._finest = step if step and step > CENT / 2 else math.inf
        has_grid = step and step > 8 * self.noise and not problem._continuous.labels
        self._origin, self._step = _grid(problem, units, step) if step and has_grid else (0.0, 0.0)

        self._trivial = trivial_bound(problem)
        self.forget()

    def forget(self) -> None:
        """Go back to the bound that needs no proof."""
        self.least = -math.inf
        self._reach = -math.inf  # What a proof might have shown, but for its rounding.
        self.raise_to(self._trivial)

    @property
    def tolerance(self) -> float:
        """The most by which an assignment can beat an answer that closes the gap."""
        lost = self._reach - self.least if math.isfinite(self.least) else 0.0
        return 0.0 if self._step else lost + 3 * self.noise

    def raise_to(self, least: float, rounding: float = 0.0) -> None:
        """Its proof may have lost `rounding` on the way."""
        drift = 4 * EPSILON * (abs(self._offset) + abs(least))  # From adding the offset.
        is_whole_sum = not self.noise and is_whole(np.array(self._origin)) and self._is_on_the_grid(least)
        if is_whole_sum or not (self._offset and math.isfinite(least)):
            drift = 0.0
        least -= self.noise + drift
        if self._is_on_the_grid(least):
            steps = math.ceil((least - self._origin) / self._step)
            least = self._origin + self._step * steps - self.noise - drift
        if math.isfinite(least):
            self.least = max(self.least, least)
            self._reach = max(self._reach, least + rounding + 2 * drift)

    def bound(self) -> float:
        """An objective that no feasible assignment can beat."""
        return self._sign * self.least

    def closing_bound(self, objective: float) -> float | None:
        """The bound to report, if a feasible answer leaves nothing to prove."""
        if self._sign * objective - self.least > max(self._step / 2, self.tolerance):
            return None
        if self._step:
            return objective if self._is_on_the_grid(objective) else None
        return self.bound() if self._is_negligible(self.tolerance, objective) else None

    def bound_from_optimum(self, objective: float, tolerance: float) -> float | None:
        """The bound to report, if an answer that none beats by over `tolerance` may be called the best."""
        if not tolerance or 2 * tolerance < self._step:
            return objective
        is_negligible = self._is_negligible(tolerance, objective)
        return objective - self._sign * tolerance if is_negligible else None

    def _is_on_the_grid(self, value: float) -> bool:
        """Whether float64 can tell the steps apart at such a value."""
        return max(abs(value), abs(self._origin)) < self._step * 2**BITS_PER_LEVEL

    def _is_negligible(self, tolerance: float, objective: float) -> bool:
        """It never is if it could hide a cent in a model that counts in cents, or a near tie."""
        if 2 * tolerance > self._finest:
            return False
        scale = min(abs(objective), abs(self._sign * objective - self._offset))
        is_small = tolerance <= max(OF_OBJECTIVE * scale, OF_SMALLEST * self._smallest)
        return bool(is_small) and not _hides_a_near_tie(np.unique(self._sizes), tolerance)


def _growth(problem: Problem) -> int:
    """Float64 has room to spare for the change between spins and bits, but not for shifts."""
    return GROWTH if problem.kind == "integer" else 1


def _hides_a_near_tie(sizes: np.ndarray, tolerance: float) -> bool:
    """Whether two of the rising sizes, or the first and 0, are that close, and not by chance."""
    if not len(sizes):
        return False
    gaps = np.diff(sizes, prepend=0)
    unlikely = BY_CHANCE * np.median(sizes) / len(sizes) ** 2
    return bool(((gaps > LAST_DIGITS / 2 * sizes) & (gaps <= min(tolerance, unlikely))).any())


def _grid(problem: Problem, units: np.ndarray, step: float) -> tuple[float, float]:
    """A value, and a step that divides its distance from any other. Spins move two at a time."""
    if problem.kind in ("qubo", "integer"):
        return problem.sign * problem.offset, step
    qubo = constrained(problem, None).to_qubo()
    multiples = np.rint(np.concatenate([qubo.linear, qubo.quadratic.data, units]) / step)
    return qubo.sign * qubo.offset, step * (common_step(multiples) or 1)


def _prices(problem: Problem) -> tuple[np.ndarray, float]:
    """What each soft row's price is a multiple of, or NaN; and what all prices can add up to."""
    rows = problem.constraints
    if not (rows and rows.prices):
        return np.zeros(0), 0.0
    soft = rows.only(np.flatnonzero(rows.prices.is_soft))
    largest = soft.sizes(moved_sizes(problem)) + np.abs(np.clip(0, soft.lower, soft.upper))
    return soft.all_prices.of(steps_of_misses(soft)), float(soft.all_prices.of(largest).sum())


def trivial_bound(problem: Problem) -> float:
    """With every term at its best. Bits may fare better when they are written as spins."""
    forms = [problem]
    if problem.kind == "qubo" and not problem._continuous.labels:
        forms.append(constrained(problem, None).to_ising())
    return max(each.sign * each.offset + every_term_at_its_best(each) for each in forms)


def every_term_at_its_best(problem: Problem) -> float:
    """Without the offset, and turned to minimise."""
    values = problem.sign * np.append(problem.linear, problem.quadratic.data)
    if problem.kind != "integer" and not problem._continuous.labels:
        return float((-np.abs(values) if problem.kind == "ising" else np.minimum(values, 0)).sum())
    pairs = problem.quadratic.tocoo()
    bounds = column_bounds(problem)
    terms = bounds.joined(bounds.of_products(pairs.row, pairs.col))
    return float(terms.times(Bounds(values, values)).lower.sum())
