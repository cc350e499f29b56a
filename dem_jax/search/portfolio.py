"""A portfolio is a list of members. Here they become subsolvers, a few at a time and only when they are wanted."""

import importlib
import itertools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dem_jax.runtime import loading
from dem_jax.runtime.session import POLL_SECONDS, OutOfTime
from dem_jax.search.answers import Rank
from dem_jax.search.pool import View
from dem_jax.search.subsolver import Job, Subsolver
from dem_jax.system.memory import OverTheLimit
from dem_jax.transforms.base import Context, Guarantee, Transform, Transformer

OTHER_FORM = 0.1
"""What a share is multiplied by if its subsolver works on another form of the problem than the favourite does."""
SET_UP_SHARE, LATER_SET_UP_SHARE = 0.6, 0.1
"""Of the time left, what a transform may take before any search has begun, and afterwards."""
SEARCH_PER_SET_UP = 5
"""Another form is set up once the search has run this many times as long as set-up has, or for that later share."""
QUICK_SET_UP = 5000
"""Up to this many terms, set-up is not worth a thread."""
FIRST_ANSWER_SECONDS, TARGET_SECONDS = 0.02, 0.2
"""The host's head start before JAX is imported; and the same if reaching a target may spare the import."""


class Member(NamedTuple):
    """A subsolver, and the transforms that lead from the user's problem to the one that it works on.

    Attributes:
        through: applied in turn. If one does not apply, neither does the member.
        subsolver: makes it, or gives None if it does not apply.
        is_challenger: whether it is made only under a time limit, and once the favourite has begun.
        is_opening: whether it runs before those that follow are made, which it may make needless. It runs only
            without a time limit, and where no other search does.
        has_partner: whether the next form that is searched has an equal claim, with or without a time limit.
    """

    through: tuple[Transformer, ...]
    subsolver: Callable[[Job], Subsolver | None]
    is_challenger: bool = False
    has_partner: bool = False
    is_opening: bool = False


@dataclass(frozen=True)
class Compiled:
    """Makes a subsolver that needs JAX, and only then imports it. `maker` is "module.function" within `subsolvers`."""

    maker: str

    def __call__(self, job: Job) -> Subsolver | None:
        session, (module, function) = job.session, self.maker.split(".")
        if job.fills_time and job.request.solver.is_auto:
            head_start = FIRST_ANSWER_SECONDS if job.view.pool.target is None else TARGET_SECONDS
            if not loading.wait_to_load(
                head_start, session.seconds_left, lambda: session.abandoned or session.seconds_left <= 0
            ):
                raise OutOfTime
        loading.load()
        return getattr(importlib.import_module(f"dem_jax.search.subsolvers.{module}"), function)(job)


@dataclass(eq=False)
class Account:
    """A subsolver, and what it has had and shown.

    Attributes:
        is_needed: whether it would run without a time limit too.
        curve: its seconds so far and its own best rank, after each slice.
        slice_beside: its slice, if that runs beside the others.
    """

    subsolver: Subsolver
    through: tuple[Transformer, ...] = ()
    share: float = 0.0
    is_needed: bool = True
    has_partner: bool = False
    may_compile: bool = False
    seconds: float = 0.0
    curve: list[tuple[float, Rank]] = field(default_factory=list)
    slice_beside: Future[None] | None = None

    @property
    def goes_first(self) -> bool:
        return not self.subsolver.waits and self.slice_beside is None

    @property
    def best(self) -> Rank:
        return self.subsolver.view.own_best


class Portfolio:
    """The `accounts` of the members that have been made. `arrival` is that of the next group, in the background."""

    def __init__(self, members: Sequence[Member], job: Job) -> None:
        wanted = [member for member in members if not (member.is_opening if job.fills_time else member.is_challenger)]
        groups = itertools.groupby(wanted, lambda member: (member.through, member.is_challenger, member.is_opening))
        self._waiting, self._job, self._pool = [list(group) for _, group in groups], job, job.view.pool
        self._transforms = self._pool.forms
        self._transforms[()] = job.view.transform
        self._rng = None if self._pool.on_run is None else np.random.default_rng(job.session.seed)
        self._set_up_seconds = 0.0
        self.accounts: list[Account] = []
        self.arrival: Future[list[tuple[Member, Subsolver]]] | None = None

    @property
    def searches(self) -> list[Account]:
        return [each for each in self.accounts if not each.subsolver.proves]

    @property
    def active(self) -> list[Account]:
        unfinished = (each for each in self.accounts if not each.subsolver.is_finished)
        unsolved = (each for each in unfinished if each.subsolver.view.problem not in self._pool.solved)
        return [each for each in unsolved if self.is_wanted(each.subsolver.proves)]

    @property
    def favourite_form(self) -> Transform:
        """The user's own problem, until a search has been made."""
        form = self._transforms[self.searches[0].through if self.searches else ()]
        assert form is not None
        return form

    @property
    def has_only_guesses(self) -> bool:
        return {each.subsolver.view.transform.guarantee for each in self.searches} == {Guarantee.GUESS}

    @property
    def has_work(self) -> bool:
        is_coming = self.arrival is not None or bool(self._waiting)
        return bool(self.active) or (is_coming and self.is_wanted(proves=not self.accounts))

    def is_wanted(self, proves: bool) -> bool:
        """A bound that the user asked for is still wanted once the target is reached.

        If no answer is feasible, the favourite has its usual run to find the nearest.
        """
        if self._job.session.abandoned or self._pool.claims.leave_nothing_to_find:
            return False
        if self._pool.claims.is_infeasible:
            return not (
                proves or any(each.curve and each.subsolver.has_had_its_usual_run for each in self.searches[:1])
            )
        return not self._pool.reached_target or (proves and self._job.proof is not None)

    def take_in(self, end: float) -> None:
        """Make the members whose time has come. The search is to stop at `end`."""
        problem, waiting = self._pool.problem, self._waiting
        terms = problem.n + problem.quadratic.nnz + (problem.constraints.matrix.nnz if problem.constraints else 0)
        while self.arrival is None or self.arrival.done():
            if self.arrival is not None:
                arrival, self.arrival = self.arrival, None
                self._open_accounts(arrival.result())
            while waiting and not self._job.fills_time and not self._is_needed(waiting[0][0]):
                waiting.pop(0)
            if not (waiting and self.has_work and self._is_time_for(waiting[0][0], end)):
                return
            is_quick = terms < QUICK_SET_UP and not any(_must_load(member) for member in waiting[0])
            if end == math.inf or is_quick:
                self._open_accounts(self._made(waiting.pop(0), end))
            else:
                self.arrival = self._job.session.background.submit(self._made, waiting.pop(0), end)

    def _is_needed(self, member: Member) -> bool:
        """Without a time limit, only the first form of the problem that is more than a guess is searched."""
        forms = {each.through for each in self.searches if not each.has_partner}
        if member.is_opening:
            return not self.searches
        return not member.is_challenger and (not forms or member.through in forms or self.has_only_guesses)

    def _is_time_for(self, member: Member, end: float) -> bool:
        """Nothing may delay the favourite's first answers."""
        if any(each.goes_first and not each.subsolver.proves for each in self.active):
            return False
        if all(each.subsolver.proves or each.has_partner for each in self.active):
            return not any(each.goes_first for each in self.active)
        searched = sum(each.seconds for each in self.searches)
        if member.through == self.searches[-1].through:
            return searched > 0 or not member.is_challenger
        enough = min(SEARCH_PER_SET_UP * self._set_up_seconds, LATER_SET_UP_SHARE * (end - self._pool.started))
        return self._job.fills_time and searched > enough

    def _made(self, group: list[Member], end: float) -> list[tuple[Member, Subsolver]]:
        """Those of the group that apply. They differ only in their subsolvers."""
        began, made = time.perf_counter(), []
        end = began + (LATER_SET_UP_SHARE if self.searches else SET_UP_SHARE) * max(end - began, POLL_SECONDS)

        def seconds_left() -> float:
            return 0.0 if self._job.session.abandoned else end - time.perf_counter()

        transform = self._transform(group[0].through, Context(self._pool.keep > 1, seconds_left, self._rng))
        for member in group if transform and transform.problem not in self._pool.solved else ():
            try:
                if subsolver := member.subsolver(self._job._replace(view=View(self._pool, transform))):
                    made.append((member, subsolver))
            except OverTheLimit:
                if not member.is_challenger:
                    raise
        self._set_up_seconds += time.perf_counter() - began
        return made

    def _transform(self, through: tuple[Transformer, ...], context: Context) -> Transform | None:
        if through not in self._transforms:
            before = self._transform(through[:-1], context)
            last = before and through[-1](before.problem, context)
            self._transforms[through] = before and last and before.then(last)
        return self._transforms[through]

    def _open_accounts(self, made: list[tuple[Member, Subsolver]]) -> None:
        for member, subsolver in sorted(made, key=lambda pair: 0 if pair[1].proves else -pair[1].share):
            favourite = next(
                (each for each in self.searches if not (each.subsolver.is_finished or each.has_partner)), None
            )
            is_other = not subsolver.proves and favourite is not None and favourite.through != member.through
            share = subsolver.share * (OTHER_FORM if is_other else 1)
            is_needed = subsolver.proves or (self._is_needed(member) and subsolver.share >= 1)
            if is_needed or self._job.fills_time:
                self.accounts.append(Account(subsolver, member.through, share, is_needed, member.has_partner))
            if is_needed and subsolver.view.transform.note:
                self._job.session.notes.append(subsolver.view.transform.note)


def _must_load(member: Member) -> bool:
    """Whether it has to wait for JAX, or for the trial that tells which form of kernel to lay its problem out for."""
    if not isinstance(member.subsolver, Compiled):
        return False
    if not loading.is_loaded():
        return True
    from dem_jax.kernels import backend  # It needs JAX.

    return backend.awaits_trial()
