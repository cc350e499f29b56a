"""The findings as one subsolver sees them, through a chain of transforms.

What it offers is lifted and rescored on the user's problem. What it reads is restricted to its own.
Assignments are columns.
"""

from collections.abc import Callable

import numpy as np

from dem_jax.heuristics.neighbourhoods import Relaxation
from dem_jax.model.problem import Problem, rounding_of_sums
from dem_jax.search.answers import WORST, Rank, scored
from dem_jax.search.findings import Findings
from dem_jax.transforms.base import Guarantee, Transform


class View:
    """One subsolver's way to the findings, and its record there.

    Attributes:
        problem: the form that the subsolver works on.
        name: under which its answers, seconds and gains are reported.
        own_best: the best rank that it has reached without the others' answers.
        best_gain: the best with which it has improved the incumbent.
        gains: how often it has.
    """

    def __init__(
        self,
        findings: Findings,
        transform: Transform | None = None,
        name: str = "",
        outer: "View | None" = None,
    ) -> None:
        self.findings = findings
        self.pool = findings.pool
        self.claims = findings.claims
        self.transform = transform or Transform.none(self.pool.problem)
        self.problem = self.transform.problem
        self.name = name
        self.own_best = WORST
        self.best_gain = WORST
        self.gains = 0
        self._outer = outer

    @classmethod
    def apart(cls, problem: Problem, keep: int = 1) -> "View":
        """With findings of its own, which nothing else sees."""
        return cls(Findings(problem, keep))

    def through(self, further: Transform) -> "View":
        """What is offered there counts here too."""
        return self.on(self.transform.then(further))

    def on(self, form: Transform) -> "View":
        """The same, for another form of the user's problem."""
        return View(self.findings, form, self.name, self)

    @property
    def passes_bounds(self) -> bool:
        """Whether a bound on its problem is one on the user's."""
        return self.transform.guarantee in (Guarantee.EXACT, Guarantee.RELAXATION)

    @property
    def incumbent(self) -> np.ndarray | None:
        if not self.pool.answers:
            return None
        return self.transform.restrict(self.pool.incumbent.x[:, None])

    @property
    def elite(self) -> np.ndarray:
        if not (columns := [answer.x for answer in self.pool.elite]):
            return np.zeros((self.problem.n, 0), np.int8)
        return self.transform.restrict(np.column_stack(columns))

    @property
    def starts(self) -> np.ndarray | None:
        starts = self.findings.starts
        return None if starts is None else self.transform.restrict(starts)

    @property
    def relaxation(self) -> Relaxation | None:
        return self.findings.relaxations.get(self.problem)

    def offer(self, assignments: np.ndarray, stage: str = "", is_own: bool = True) -> Rank:
        """Return their best rank. They are not its own if it made them from the incumbent.

        `stage` says what found them, if that is not the subsolver's name.
        """
        lifted = self.transform.lift(assignments)
        with self.pool.lock:
            before = self.pool.answers[:1]
            rank = self.pool.offer(lifted, stage or self.name)
            is_gain = not before or self.pool.incumbent is not before[0]
            self._credit(rank, is_gain, is_own)
        return rank

    def _credit(self, rank: Rank, is_gain: bool, is_own: bool) -> None:
        if is_gain:
            self.gains += 1
            self.best_gain = min(self.best_gain, rank)
        if is_own:
            self.own_best = min(self.own_best, rank)
        if self._outer is not None:
            self._outer._credit(rank, is_gain, is_own)

    def offer_spins(self, spins: np.ndarray, stage: str = "", is_own: bool = True) -> Rank:
        """`offer` for spins of the problem's `spin_form`."""
        if self.pool.keep > 1 and self.problem.kind != "maxcut":
            spins = np.hstack([spins, -spins])  # Without fields the mirror image is as good.
        return self.offer(self.problem.from_spins(spins), stage, is_own)

    def offer_optimum(self, assignments: np.ndarray, is_complete: bool) -> bool:
        """Offer the best of all, and return whether that proves it the best of the user's problem.

        If it breaks a row, every assignment must. It `is_complete` if it has the `keep` best.
        """
        is_direct = is_complete and self.problem is self.pool.problem
        best = scored(self.pool.problem, self.transform.lift(assignments[:, :1])[:, 0])
        bound = best.objective if is_direct else None
        if not is_direct and self.transform.guarantee == Guarantee.EXACT and not best.violation:
            gap = self.claims.gap
            bound = gap.bound_from_optimum(best.objective, gap.noise)
        with self.pool.lock:
            self.offer(assignments, "enumeration" if bound is None else "exact")
            if bound is not None and not best.violation:
                self.claims.add_optimum(bound, is_complete=is_direct)
            elif self.problem.violations(assignments[:, 0]):
                self.offer_infeasible()
                self.claims.is_complete = is_direct
        return bound is not None

    def offer_bound(
        self, least: float, rounding: float = 0.0, by_highs: bool = False, is_attained: bool = False
    ) -> None:
        """As `Claims.add_bound`, for its own problem."""
        if not self.passes_bounds:
            return
        moved = self.transform.error
        if self.problem is not self.pool.problem:
            moved += rounding_of_sums(self.pool.problem) + rounding_of_sums(self.problem)
        _ = self.claims.gap  # It may take a while to make, and others should not wait for that.
        with self.pool.lock:
            self.claims.add_bound(least - moved, rounding + 2 * moved, by_highs, is_attained)

    def offer_infeasible(self, by_highs: bool = False) -> None:
        """No assignment of its problem keeps the rows."""
        if self.passes_bounds:
            with self.pool.lock:
                self.claims.add_refutation(by_highs)

    def exchange_parents(self, made: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Leave these for searches on other machines, if there are any, and take theirs."""
        if (parents := self.findings.parents) is None:
            return None
        parents.made.extend(self.transform.lift(made()).T)
        taken = [parents.received.popleft() for _ in range(len(parents.received))]
        return self.transform.restrict(np.column_stack(taken)) if taken else None

    def report_run(self, steps: int, samples: Callable[[], np.ndarray]) -> None:
        if self.findings.on_run is not None:
            self.findings.on_run(steps, self.transform.lift(samples()))
