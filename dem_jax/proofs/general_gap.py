"""As `Gap`, for a problem with integers, products in rows or soft rows. Values are objectives to minimise."""

import math

import numpy as np

from dem_jax.model.bounds import Bounds
from dem_jax.model.exact import BITS_PER_LEVEL, EPSILON, is_whole
from dem_jax.model.grids import common_step
from dem_jax.model.problem import Problem, column_bounds, moved_sizes, size_of
from dem_jax.model.tolerance import CENT
from dem_jax.transforms.integer_form import LAST_DIGITS, OF_OBJECTIVE, OF_SMALLEST
from dem_jax.transforms.rewrites.soft_rows import steps_of_misses

GROWTH = 16
"""Counting the variables from their lower bounds makes the objective's terms up to 9 times as large."""


class GeneralGap:
    """If all objectives lie on a grid that rounding cannot blur, a bound moves up to it, and a proof is exact.

    Attributes:
        least: a value that no feasible assignment is below.
        noise: the most by which the transforms may have moved any objective.
    """

    def __init__(self, given: Problem, error: float = 0.0) -> None:
        """The objective of `given` may be off by `error`."""
        self._sign, problem = given.sign, given if given.kind in ("qubo", "integer") else given.to_qubo()
        units, dearest = _prices(problem)
        coefficients, size = np.concatenate([problem.linear, problem.quadratic.data, units]), size_of(problem) + dearest
        self._origin, self._smallest = self._sign * problem.offset, np.abs(coefficients[coefficients != 0])
        is_exact = is_whole(np.append(coefficients, problem.offset)).all() and GROWTH * size < 2**BITS_PER_LEVEL
        self.noise = error + (0.0 if is_exact else GROWTH * (problem.n + 64) * EPSILON * size)
        step = None if np.isnan(units).any() else common_step(coefficients, tolerance=4 * LAST_DIGITS)
        self._step = step if step and step > 8 * self.noise and not problem._continuous.labels else 0.0
        self._finest = step if step and step > CENT / 2 else math.inf
        self._trivial = self._origin + every_term_at_its_best(problem)
        self._trivial -= 4 * EPSILON * abs(self._trivial) * (abs(self._trivial) > size)
        self.forget()

    def forget(self) -> None:
        """Go back to the bound that needs no proof."""
        self.least, self._rounding = -math.inf, 0.0
        self.raise_to_objective(self._trivial)

    @property
    def tolerance(self) -> float:
        """The most by which an assignment can beat an answer that closes the gap."""
        return 0.0 if self._step else self._rounding + 3 * self.noise

    def raise_to_objective(self, least: float, rounding: float = 0.0) -> None:
        least -= self.noise
        if abs(least) < self._step * 2**BITS_PER_LEVEL:
            least = self._origin + self._step * math.ceil((least - self._origin) / self._step) - self.noise
        if least > self.least:
            self.least, self._rounding = least, rounding

    def bound(self) -> float:
        return self._sign * self.least

    def closing_bound(self, x: np.ndarray, objective: float) -> float | None:
        """The bound to report, if a feasible answer leaves nothing to prove."""
        if self._sign * objective - self.least > max(self._step / 2, self.tolerance):
            return None
        if self._step:
            return objective if abs(objective) < self._step * 2**BITS_PER_LEVEL else None
        return self.bound() if self._is_negligible(self.tolerance, objective) else None

    def bound_from_optimum(self, objective: float) -> float | None:
        """The bound to report, if the optimum of an exact transform may be called the best."""
        if self._step:
            return objective
        return objective - self._sign * self.noise if self._is_negligible(self.noise, objective) else None

    def _is_negligible(self, tolerance: float, objective: float) -> bool:
        """It never is if it could hide a cent, in a model that counts in cents."""
        if 2 * tolerance > self._finest:
            return False
        scale = min(abs(objective), abs(self._sign * objective - self._origin))
        return bool(tolerance <= max(OF_OBJECTIVE * scale, OF_SMALLEST * np.fmin.reduce(self._smallest, initial=1.0)))


def _prices(problem: Problem) -> tuple[np.ndarray, float]:
    """What each soft row's price is a multiple of, or NaN; and what the terms of all prices can add up to."""
    rows = problem.constraints
    if not (rows and rows.prices):
        return np.zeros(0), 0.0
    soft = rows.only(np.flatnonzero(rows.prices.is_soft))
    largest = soft.sizes(moved_sizes(problem)) + np.abs(np.clip(0, soft.lower, soft.upper))
    return soft.all_prices.of(steps_of_misses(soft)), float(soft.all_prices.of(largest).sum())


def every_term_at_its_best(problem: Problem) -> float:
    """Without the offset, and turned to minimise."""
    pairs, bounds = problem.quadratic.tocoo(), column_bounds(problem)
    values = problem.sign * np.append(problem.linear, pairs.data)
    return float(bounds.joined(bounds.of_products(pairs.row, pairs.col)).times(Bounds(values, values)).lower.sum())
