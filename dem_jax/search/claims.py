"""The one place that decides what may be claimed about the stated model.

Subsolvers hand in evidence: a bound, an optimum, a refutation, a ray. Each answer that the pool gains is held against
it. An answer that contradicts a claim withdraws it, and after that HiGHS's word counts no more in this solve.
"""

import math
import time
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import Problem, is_discrete, is_plain, size_of
from dem_jax.proofs.gap import Gap
from dem_jax.proofs.general_gap import GeneralGap, every_term_at_its_best
from dem_jax.transforms.base import Transform
from dem_jax.transforms.integer_form import IntegerForm


class _Feasible(NamedTuple):
    x: np.ndarray
    objective: float


class Claims:
    """Whoever changes them holds the pool's lock.

    Attributes:
        bound: the best objective that a feasible answer could have, as far as that is proven.
        bound_trace: (seconds since the solve began, bound) at each better one.
        is_optimal: whether the incumbent is proven the best.
        is_complete: whether the pool holds the `keep` best of all assignments.
        has_all_optima: whether every assignment that it lacks is proven worse than the incumbent.
        is_infeasible: whether it is proven that no assignment keeps the rows.
        conflicting_rows: then the numbers of some rows that cannot hold together, once those have been sought.
        has_ray: whether there is a direction in which every feasible answer can improve without end.
        rests_on_highs: whether any of those is known only from HiGHS's branch and bound.
        trusts_highs: whether that has not failed or been contradicted.
    """

    def __init__(self, problem: Problem, simplified: Callable[[], Transform], started: float) -> None:
        self._problem, self._simplified, self._started = problem, simplified, started
        self._best: _Feasible | None = None
        self.bound: float | None = None
        self.bound_trace: list[tuple[float, float]] = []
        self.is_optimal = self.is_complete = self.has_all_optima = self.is_infeasible = False
        self.conflicting_rows: np.ndarray | None = None
        self.has_ray = self.rests_on_highs = False
        self.trusts_highs = True

    @property
    def is_unbounded(self) -> bool:
        return self.has_ray and self._best is not None

    @property
    def leave_nothing_to_find(self) -> bool:
        return self.is_optimal or self.is_complete or self.is_unbounded

    @property
    def conflict(self) -> tuple[Hashable, ...]:
        """All the hard rows, if there was no time to narrow them down."""
        if not (self.is_infeasible and (rows := self._problem.constraints)):
            return ()
        if self.conflicting_rows is None:
            return rows.hard.names
        return tuple(rows.names[k] for k in self.conflicting_rows.tolist())

    @cached_property
    def gap(self) -> Gap | GeneralGap:
        if is_plain(self._problem):
            return Gap(IntegerForm.of(self._problem))
        if is_discrete(self._problem):
            return GeneralGap(self._problem)
        form = self._simplified()  # Only there can it be seen that the objectives lie on a grid.
        return GeneralGap(form.problem, form.error)

    # Evidence.

    def review(self, x: np.ndarray, objective: float) -> None:
        """Of a feasible answer that is the new incumbent."""
        self._best = _Feasible(x, objective)
        if self.is_infeasible or (self.bound is not None and self._is_beaten(self._problem.sign * self.bound)):
            self.withdraw()
        has_rows_or_integers = self._problem.constraints or not is_plain(self._problem)
        if has_rows_or_integers and "gap" in vars(self):
            self.take_stock()

    def add_bound(self, least: float, rounding: float, by_highs: bool = False, is_attained: bool = False) -> None:
        """No feasible answer has a lower `sign * objective`. Its proof may have lost `rounding` on the way.

        If it `is_attained`, its proof came with an answer, which the pool has been offered.
        """
        if self.is_optimal or self.is_infeasible or (by_highs and not self.trusts_highs):
            return
        if self._is_beaten(least):
            self.withdraw()
            return
        before = self.gap.least
        self.gap.raise_to_objective(least, rounding)
        if self.gap.least > before:
            self.rests_on_highs = by_highs
        self.take_stock()
        if is_attained and not self.is_optimal and self._best is not None:
            is_met = self._problem.sign * self._best.objective - least <= rounding
            if is_met and self.gap.bound_from_optimum(self._best.objective) is not None:
                self.is_optimal, self.rests_on_highs = True, by_highs

    def add_optimum(self, objective: float, is_exact: bool) -> None:
        """The best answer of an exact transform has this objective. It `is_exact` if no rounding stands between."""
        if self._is_beaten(self._problem.sign * objective - (0 if is_exact else self.gap.tolerance)):
            return
        if (bound := objective if is_exact else self.gap.bound_from_optimum(objective)) is not None:
            self.raise_bound(bound, is_met=True)

    def add_refutation(self, by_highs: bool = False) -> None:
        """No assignment keeps the rows."""
        if self._best is not None:
            self.withdraw()
        elif not self.is_infeasible and (self.trusts_highs or not by_highs):
            self.is_infeasible, self.rests_on_highs = True, by_highs

    def withdraw(self) -> None:
        """Some evidence was wrong, and it cannot be told which. So all of it goes."""
        self.bound, self.bound_trace, self.conflicting_rows = None, [], None
        self.is_optimal = self.is_complete = self.has_all_optima = self.is_infeasible = False
        self.rests_on_highs = self.trusts_highs = False
        if "gap" in vars(self):
            self.gap.forget()

    def distrust_highs(self) -> None:
        if self.rests_on_highs:
            self.withdraw()
        self.trusts_highs = False

    def raise_bound(self, bound: float, is_met: bool = False) -> None:
        """If it `is_met`, what is left between it and the incumbent is only negligible rounding."""
        if math.isfinite(bound) and (self.bound is None or self._problem.sign * (bound - self.bound) > 0):
            self.bound = bound
            self.bound_trace.append((time.perf_counter() - self._started, bound))
        self.is_optimal = self.is_optimal or is_met

    def take_stock(self) -> None:
        """Take the bound from the gap, and see whether the incumbent meets it."""
        closing = self._best and self.gap.closing_bound(*self._best)
        if closing is None and self._best and self._problem.sign * self._best.objective <= self._least_of_terms:
            closing = self._best.objective
        self.raise_bound(self.gap.bound() if closing is None else closing, is_met=closing is not None)

    @cached_property
    def _least_of_terms(self) -> float:
        """A square that is 0 is seen to be the best only as it was stated, since its expansion rounds."""
        problem = self._problem
        if not problem._continuous.labels or problem.linear.any() or problem.offset:
            return -math.inf
        return every_term_at_its_best(problem)

    def _is_beaten(self, least: float) -> bool:
        """By more than rounding can explain."""
        if self._best is None or (value := self._problem.sign * self._best.objective) >= least:
            return False
        rounding = self.gap.tolerance + 64 * EPSILON * (abs(value) + size_of(self._problem))
        return bool(least - value > rounding)

    # What the user is told.

    def reported_bound(self, was_asked_for: bool) -> float | None:
        is_enumerated = self.is_complete and not self.rests_on_highs
        is_of_interest = was_asked_for or (self.is_optimal and not is_enumerated)
        if self.bound is None or self.is_infeasible or self.has_ray or not is_of_interest:
            return None
        if self._best is not None and self._problem.sign * (self.bound - self._best.objective) > 0:
            return self._best.objective  # They differ by rounding, or the bound would have been withdrawn.
        return self.bound
