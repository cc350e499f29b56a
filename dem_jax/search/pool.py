"""The answers that all subsolvers share, in float64 on the user's problem, and the way back to it."""

import functools
import math
import threading
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from dem_jax.heuristics.neighbourhoods import Relaxation
from dem_jax.model.problem import Problem, adds_exactly, is_better, rounding_of_sums
from dem_jax.search.answers import WORST, Answer, Rank, scored
from dem_jax.search.claims import Claims
from dem_jax.transforms.base import Guarantee, Transform, Transformer
from dem_jax.transforms.general import simplified

ELITE, MOST_PARENTS = 8, 16


class Pool:
    """Holds up to `keep` distinct answers, best first. A feasible one drives out all others. Any thread may offer.

    Attributes:
        starts: the user's warm starts as columns, if any.
        stage: what found the incumbent, which is the best answer.
        trace: (seconds since `started`, objective) at each better feasible answer.
        gained_at: when the incumbent was found, on the clock of `time.perf_counter`.
        claims: what is proven about it.
        seconds_left: for the linear program that an answer's continuous values may take.
        elite: with rows or integers, the best few feasible answers, whatever `keep` is.
        relaxations: what the LP says, for each form of the problem that it was solved for.
        lp_work: what it took to solve, where it was solved to the end.
        solved: forms of the problem in which nothing is left to find, though that proves nothing.
        forms: the problem after each chain of transformers that has been tried, or None if one did not apply.
        parents_made: recent parents for recombination, if searches on other machines want them.
        parents_received: those from other machines that have not been used yet.
        on_gain: called with each new incumbent and its stage and seconds.
        on_run: called with the steps of each run that ends, and all its samples as columns.
    """

    def __init__(self, problem: Problem, keep: int = 1, target: float | None = None, started: float = 0.0) -> None:
        self.problem, self.keep, self.target, self.started = problem, keep, target, started
        self.answers: list[Answer] = []
        self.starts: np.ndarray | None = None
        self.trace: list[tuple[float, float]] = []
        self.stage, self.gained_at = "", started
        self.seconds_left: Callable[[], float] = lambda: math.inf
        self.elite: list[Answer] = []
        self.relaxations: dict[Problem, Relaxation] = {}
        self.lp_work: dict[Problem, float] = {}
        self.solved: set[Problem] = set()
        self.forms: dict[tuple[Transformer, ...], Transform | None] = {}
        self.claims = Claims(problem, functools.partial(_simplified, problem, self.forms), started)
        self.parents_made = deque[np.ndarray](maxlen=0)
        self.parents_received = deque[np.ndarray](maxlen=MOST_PARENTS)
        self.on_gain: Callable[[Answer, str, float], object] | None = None
        self.on_run: Callable[[int, np.ndarray], object] | None = None
        self.lock = threading.RLock()
        self._by_identity: dict[bytes, Answer] = {}

    @property
    def incumbent(self) -> Answer:
        return self.answers[0]

    @property
    def best_rank(self) -> Rank:
        return self.incumbent.rank if self.answers else WORST

    @property
    def needs_an_answer(self) -> bool:
        """Whether it has none that is feasible."""
        return not self.answers or self.incumbent.violation > 0

    @property
    def reached_target(self) -> bool:
        if self.target is None or self.needs_an_answer:
            return False
        return self.problem.sign * (self.incumbent.objective - self.target) <= 1e-12 * abs(self.target)

    @property
    def simplified(self) -> Transform:
        """For a plain problem, this is the problem itself."""
        return _simplified(self.problem, self.forms)

    def offer(self, assignments: np.ndarray, stage: str) -> Rank:
        """Consider each column, and return the best rank among them. Among equals, earlier offers stay ahead."""
        with self.lock:
            seen, new, best = self._by_identity, [], WORST
            for x in assignments.T:
                if (identity := self._identity(x)) not in seen:
                    seen[identity] = scored(self.problem, x, self.seconds_left)
                    new.append(seen[identity])
                best = min(best, seen[identity].rank)
            before = self.answers[:1]
            leader = functools.reduce(self._better, before + new)
            ranked = sorted(self.answers + new, key=lambda answer: (answer is not leader, answer.rank))[: self.keep]
            self.answers = [answer for answer in ranked if leader.violation or not answer.violation]
            kept = set(map(id, self.answers))
            self._by_identity = {identity: answer for identity, answer in seen.items() if id(answer) in kept}
            if self._has_rows_or_integers:
                distinct = {answer.x.tobytes(): answer for answer in self.elite + new if not answer.violation}
                self.elite = sorted(distinct.values(), key=lambda answer: answer.rank)[:ELITE]
            if not before or leader is not before[0]:
                self._note_gain(stage)
            return best

    def _note_gain(self, stage: str) -> None:
        self.stage, self.gained_at = stage, time.perf_counter()
        if not self.incumbent.violation:
            self.trace.append((self.gained_at - self.started, self.incumbent.objective))
            self.claims.review(self.incumbent.x, self.incumbent.objective)
        if self.on_gain is not None:
            self.on_gain(self.incumbent, stage, self.gained_at - self.started)

    def _better(self, earlier: Answer, later: Answer) -> Answer:
        """Objectives that round to one float64, as they do beside a large offset, may still differ."""
        if earlier.rank == later.rank and not self._adds_exactly:
            return later if is_better(self.problem, later.point.values, earlier.point.values) else earlier
        return later if later.rank < earlier.rank else earlier

    @property
    def _has_rows_or_integers(self) -> bool:
        return bool(self.problem.constraints) or self.problem.kind == "integer"

    @functools.cached_property
    def _adds_exactly(self) -> bool:
        return adds_exactly(self.problem)

    def _identity(self, x: np.ndarray) -> bytes:
        """A cut and its mirror image are one answer, unless constraints tell the sides apart."""
        if self.problem.kind == "integer":
            return x.astype(np.int64).tobytes()
        is_cut = self.problem.kind == "maxcut" and not self.problem.constraints
        return np.packbits(x == x[:1] if is_cut else x > 0).tobytes()


def _simplified(problem: Problem, forms: dict[tuple[Transformer, ...], Transform | None]) -> Transform:
    form = forms[(simplified,)] = forms.get((simplified,)) or simplified(problem)
    return form


class View:
    """The pool as one subsolver sees it, through a chain of transforms. Assignments are columns of its `problem`.

    Attributes:
        own_best: the best rank that the subsolver has reached without the others' answers.
        gains: how often it has improved the incumbent.
        owns_its_gains: whether a gain counts as its own, as it must for a subsolver that only improves the incumbent.
    """

    def __init__(self, pool: Pool, transform: Transform | None = None, outer: "View | None" = None) -> None:
        self.pool, self.transform, self._outer = pool, transform or Transform.none(pool.problem), outer
        self.problem, self.own_best, self.gains, self.owns_its_gains = self.transform.problem, WORST, 0, False

    def through(self, further: Transform) -> "View":
        """What is offered there counts here too."""
        return View(self.pool, self.transform.then(further), self)

    @property
    def passes_bounds(self) -> bool:
        """Whether a bound on its problem is one on the user's."""
        return self.transform.guarantee in (Guarantee.EXACT, Guarantee.RELAXATION)

    @property
    def incumbent(self) -> np.ndarray | None:
        return self.transform.restrict(self.pool.incumbent.x[:, None]) if self.pool.answers else None

    @property
    def elite(self) -> np.ndarray:
        columns = [answer.x for answer in self.pool.elite]
        return self.transform.restrict(np.column_stack(columns)) if columns else np.zeros((self.problem.n, 0), np.int8)

    @property
    def starts(self) -> np.ndarray | None:
        return None if self.pool.starts is None else self.transform.restrict(self.pool.starts)

    def offer(self, assignments: np.ndarray, stage: str, is_own: bool = True) -> Rank:
        """Lift and rescore them. They are not the subsolver's own if it made them from the incumbent."""
        lifted = self.transform.lift(assignments)
        with self.pool.lock:
            before = self.pool.answers[:1]
            rank = self.pool.offer(lifted, stage)
            self._credit(rank, not before or self.pool.incumbent is not before[0], is_own)
        return rank

    def _credit(self, rank: Rank, is_gain: bool, is_own: bool) -> None:
        self.gains += is_gain
        if is_gain if self.owns_its_gains else is_own:
            self.own_best = min(self.own_best, rank)
        if self._outer is not None:
            self._outer._credit(rank, is_gain, is_own)

    def offer_spins(self, spins: np.ndarray, stage: str, is_own: bool = True) -> Rank:
        """`offer` for spins of the problem's `spin_form`."""
        if self.pool.keep > 1 and self.problem.kind != "maxcut":
            spins = np.hstack([spins, -spins])  # Without fields the mirror image is another answer, as good.
        return self.offer(self.problem.from_spins(spins), stage, is_own)

    def offer_optimum(self, assignments: np.ndarray, is_complete: bool) -> bool:
        """Offer the best of all, and return whether the chain's guarantee makes it the best of the user's problem.

        If it breaks a row, every assignment must.
        """
        pool, is_direct = self.pool, is_complete and self.problem is self.pool.problem
        best, claims = scored(pool.problem, self.transform.lift(assignments[:, :1])[:, 0]), pool.claims
        is_proof = is_direct
        if not is_direct and self.transform.guarantee == Guarantee.EXACT and not best.violation:
            is_proof = claims.gap.bound_from_optimum(best.objective) is not None
        with pool.lock:
            self.offer(assignments, "exact" if is_proof else "enumeration")
            if is_proof and not best.violation:
                claims.add_optimum(best.objective, is_exact=is_direct)
            elif self.problem.violations(assignments[:, 0]):
                self.offer_infeasible()
            claims.is_complete = is_direct
        return is_proof

    def offer_bound(
        self, least: float, rounding: float = 0.0, by_highs: bool = False, is_attained: bool = False
    ) -> None:
        """As `Claims.add_bound`, for its own problem."""
        if not self.passes_bounds:
            return
        pool = self.pool
        moved = 0.0 if self.problem is pool.problem else rounding_of_sums(pool.problem) + rounding_of_sums(self.problem)
        moved += self.transform.error
        _ = pool.claims.gap  # It may take a while to make, and others should not wait for that.
        with pool.lock:
            pool.claims.add_bound(least - moved, rounding + 2 * moved, by_highs, is_attained)

    def offer_infeasible(self, by_highs: bool = False) -> None:
        """No assignment of its problem keeps the rows."""
        if self.passes_bounds:
            with self.pool.lock:
                self.pool.claims.add_refutation(by_highs)

    def exchange_parents(self, made: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Leave these for searches on other machines, if there are any, and take theirs."""
        received = self.pool.parents_received
        if self.pool.parents_made.maxlen:
            self.pool.parents_made.extend(self.transform.lift(made()).T)
        taken = [received.popleft() for _ in range(len(received))]
        return self.transform.restrict(np.column_stack(taken)) if taken else None

    def report_run(self, steps: int, samples: Callable[[], np.ndarray]) -> None:
        if self.pool.on_run is not None:
            self.pool.on_run(steps, self.transform.lift(samples()))
