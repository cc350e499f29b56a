"""The one place that decides what may be claimed about the stated model.

Subsolvers hand in evidence: a bound, an optimum, a refutation, a ray. Each answer that the pool
gains is held against it. An answer that contradicts a claim withdraws it, and after that HiGHS's
word counts no more in this solve.
"""

import math
import time
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import Problem, is_discrete, rounding_of_sums, size_of
from dem_jax.proofs.gap import GROWTH, Gap, every_term_at_its_best, trivial_bound
from dem_jax.search.answers import Answer
from dem_jax.transforms.base import Transform


class Claims:
    """Whoever changes them holds the pool's lock.

    Attributes:
        bound: the best objective that a feasible answer could have, as far as that is proven.
        bound_trace: (seconds since the solve began, bound) at each better one.
        is_optimal: whether the incumbent is proven the best.
        is_complete: whether the pool holds the `keep` best of all assignments.
        has_all_optima: whether every assignment that it lacks is proven worse than the incumbent.
        is_infeasible: whether it is proven that no assignment keeps the rows.
        conflicting_rows: then the numbers of some rows that cannot hold together, once sought.
        has_ray: whether in some direction every feasible answer can improve without end.
        rests_on_highs: whether any of those is known only from HiGHS's branch and bound.
        trusts_highs: whether that has not failed or been contradicted.
    """

    def __init__(
        self, problem: Problem, simplified: Callable[[], Transform], started: float
    ) -> None:
        self._problem = problem
        self._simplified = simplified
        self._started = started
        self._objective: float | None = None  # Of the incumbent, if that is feasible.
        self.has_ray = False
        self.trusts_highs = True
        self._clear()

    def _clear(self) -> None:
        self.bound: float | None = None
        self.bound_trace: list[tuple[float, float]] = []
        self.is_optimal = False
        self.is_complete = False
        self.has_all_optima = False
        self.is_infeasible = False
        self.conflicting_rows: np.ndarray | None = None
        self.rests_on_highs = False

    @property
    def is_unbounded(self) -> bool:
        return self.has_ray and self._objective is not None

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
    def gap(self) -> Gap:
        if is_discrete(self._problem):
            return Gap(self._problem)
        form = self._simplified()  # Only there can it be seen that the objectives lie on a grid.
        return Gap(form.problem, form.error)

    @property
    def has_a_gap(self) -> bool:
        """Whether that has been set up, which takes a while on a large problem."""
        return "gap" in vars(self)

    # Evidence.

    def review(self, incumbent: Answer, *_: object) -> None:
        """The pool has a new one."""
        if incumbent.violation:
            return
        self._objective = incumbent.objective
        is_beaten = self.bound is not None and self._is_beaten(self._problem.sign * self.bound)
        if self.is_infeasible or is_beaten:
            self.withdraw()
        if self.has_a_gap:
            self.take_stock()

    def add_bound(
        self, least: float, rounding: float, by_highs: bool = False, is_attained: bool = False
    ) -> None:
        """No feasible answer has a lower `sign * objective`. Its proof may have lost `rounding`.

        If it `is_attained`, its proof came with an answer, which the pool has been offered.
        """
        if self.is_optimal or self.is_infeasible or (by_highs and not self.trusts_highs):
            return
        if self._is_beaten(least):
            self.withdraw()
            return
        before = self.gap.least
        self.gap.raise_to(least, rounding)
        if self.gap.least > before:
            self.rests_on_highs = by_highs
        self.take_stock()
        if is_attained and not self.is_optimal and self._objective is not None:
            is_met = self._problem.sign * self._objective - least <= rounding
            if is_met and self.gap.bound_from_optimum(self._objective, self.gap.noise) is not None:
                self.is_optimal = True
                self.rests_on_highs = by_highs

    def add_exact_bound(self, bound: float, tolerance: float, is_met: bool) -> None:
        """From a proof on the stated problem itself, so that no transform's rounding is in it.

        If it `is_met`, no assignment beats the incumbent by more than the `tolerance`.
        """
        if self.is_optimal or self._is_beaten(self._problem.sign * bound):
            return
        closing = None
        if is_met and self._objective is not None:
            closing = self.gap.bound_from_optimum(self._objective, tolerance)
        self.raise_bound(bound)
        if closing is not None:
            self.add_optimum(closing)

    def add_trivial_bound(self) -> None:
        """With every term at its best. Unlike `take_stock`, this need not look at the rows."""
        least = trivial_bound(self._problem) - GROWTH * rounding_of_sums(self._problem)
        self.raise_bound(self._problem.sign * least)

    def add_optimum(self, bound: float, is_complete: bool = False, by_highs: bool = False) -> None:
        """The pool has been offered an answer that meets this bound, but for rounding."""
        if not self._is_beaten(self._problem.sign * bound):
            self.raise_bound(bound, is_met=True)
            self.is_complete = is_complete
            self.rests_on_highs = by_highs

    def add_all_optima(self, is_complete: bool, by_highs: bool) -> None:
        """The pool lacks no optimum. If it `is_complete`, it lacks no feasible answer at all."""
        self.has_all_optima = True
        self.is_complete |= is_complete
        self.rests_on_highs |= by_highs

    def add_refutation(self, by_highs: bool = False) -> None:
        """No assignment keeps the rows."""
        if self._objective is not None:
            self.withdraw()
        elif not self.is_infeasible and (self.trusts_highs or not by_highs):
            self.is_infeasible = True
            self.rests_on_highs = by_highs

    def withdraw(self) -> None:
        """Some evidence was wrong, and it cannot be told which. So all of it goes."""
        self._clear()
        self.trusts_highs = False
        if self.has_a_gap:
            self.gap.forget()

    def distrust_highs(self) -> None:
        if self.rests_on_highs:
            self.withdraw()
        self.trusts_highs = False

    def raise_bound(self, bound: float, is_met: bool = False) -> None:
        """If it `is_met`, only negligible rounding is left between it and the incumbent."""
        is_higher = self.bound is None or self._problem.sign * (bound - self.bound) > 0
        if math.isfinite(bound) and is_higher:
            self.bound = bound
            self.bound_trace.append((time.perf_counter() - self._started, bound))
        self.is_optimal |= is_met

    def take_stock(self) -> None:
        """Take the bound from the gap, and see whether the incumbent meets it."""
        closing = None
        if self._objective is not None:
            closing = self.gap.closing_bound(self._objective)
            if closing is None and self._problem.sign * self._objective <= self._least_of_terms:
                closing = self._objective
        self.raise_bound(self.gap.bound() if closing is None else closing, closing is not None)

    @cached_property
    def _least_of_terms(self) -> float:
        """A square that is 0 is seen to be the best only as stated, since its expansion rounds."""
        problem = self._problem
        if not problem._continuous.labels or problem.linear.any() or problem.offset:
            return -math.inf
        return every_term_at_its_best(problem)

    def _is_beaten(self, least: float) -> bool:
        """By more than rounding can explain."""
        if self._objective is None:
            return False
        value = self._problem.sign * self._objective
        if value >= least:
            return False
        rounding = self.gap.tolerance + 64 * EPSILON * (abs(value) + size_of(self._problem))
        return bool(least - value > rounding)

    # What the user is told.

    def reported_bound(self, was_asked_for: bool) -> float | None:
        is_enumerated = self.is_complete and not self.rests_on_highs
        is_of_interest = was_asked_for or (self.is_optimal and not is_enumerated)
        if self.bound is None or self.is_infeasible or self.has_ray or not is_of_interest:
            return None
        if self._objective is not None and self._problem.sign * (self.bound - self._objective) > 0:
            return self._objective  # They differ by rounding, or the bound had been withdrawn.
        return self.bound
