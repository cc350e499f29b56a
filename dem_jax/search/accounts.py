"""What the policy decides from, and what it decides. These are plain records, with no behaviour."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from dem_jax.search.answers import WORST, Rank
from dem_jax.search.subsolver import Resource, Role, Status


class Readiness(Enum):
    UNPREPARED = auto()
    PREPARING = auto()
    READY = auto()


class Entry(NamedTuple):
    """After a slice: all that the subsolver had spent by then, and its best rank."""

    spent: float
    best: Rank


@dataclass(eq=False)
class Account:
    """What one subsolver has had, and what it has shown.

    Attributes:
        role: the subsolver's, and so is its `resource`.
        share: its first claim on the time.
        is_main: whether it runs without a time limit too. Any other is a *challenger*.
        problem: stands for the form of the problem that it works on.
        is_guess: whether that form may lack the best answer.
        set_up_seconds: about what it takes to compile.
        terms: about how many a sweep over its problem visits.
        status: what it said last, or None before its first slice.
        history: an entry for each slice, in seconds or in work.
        has_the_incumbent: whether that is its find.
        is_running: whether it has a slice beside the others.
    """

    role: Role
    resource: Resource = Resource.CORES
    share: float = 1.0
    is_main: bool = True
    problem: Hashable = None
    is_guess: bool = False
    set_up_seconds: float = 0.0
    terms: float = 0.0
    readiness: Readiness = Readiness.UNPREPARED
    status: Status | None = None
    history: list[Entry] = field(default_factory=list)
    has_the_incumbent: bool = False
    is_running: bool = False

    @property
    def competes(self) -> bool:
        return self.role in (Role.SEARCH, Role.IMPROVE)

    @property
    def is_new(self) -> bool:
        return not self.history

    @property
    def has_settled(self) -> bool:
        return self.status not in (None, Status.WORKING)

    @property
    def spent(self) -> float:
        return self.history[-1].spent if self.history else 0.0

    @property
    def last_slice(self) -> float:
        return self.spent - (self.history[-2].spent if len(self.history) > 1 else 0.0)

    @property
    def best(self) -> Rank:
        return self.history[-1].best if self.history else WORST


class Situation(NamedTuple):
    """The solve at one moment. Times are in seconds.

    Attributes:
        elapsed: since it began.
        limit: when the search must end, counted from there.
        fills_time: whether the limit is there to be used. If not, budgets are work.
        cores: those that it may use.
        is_auto: whether the solver is `auto`, and not one that the user named.
        has_set_length: whether the user has said how many steps to take.
        wants_a_bound: whether the user has asked for one.
        has_target: whether the user has given one.
        has_rows: whether the problem has constraints.
        best: the incumbent's rank.
        since_gain: the time since that was found.
        is_over: whether nothing is left to find, or the user has said to stop.
        is_infeasible: whether that is proven.
        reached_target: whether the incumbent has.
        has_more_to_make: whether members of the portfolio have yet to be made.
        is_setting_up: whether some are being made now.
        set_up_seconds: what making the members has taken so far.
        load_seconds: about what importing JAX would take, or 0 once that has begun.
        compile_wait: how long the search has waited for programs.
        held_back: how long it has held set-up back, for the stand-in.
        waited: for how long no subsolver has had a slice.
    """

    elapsed: float = 0.0
    limit: float = math.inf
    fills_time: bool = False
    cores: int = 1
    is_auto: bool = True
    has_set_length: bool = False
    wants_a_bound: bool = False
    has_target: bool = False
    has_rows: bool = False
    best: Rank = WORST
    since_gain: float = 0.0
    is_over: bool = False
    is_infeasible: bool = False
    reached_target: bool = False
    has_more_to_make: bool = False
    is_setting_up: bool = False
    set_up_seconds: float = 0.0
    load_seconds: float = 0.0
    compile_wait: float = 0.0
    held_back: float = 0.0
    waited: float = 0.0

    @property
    def left(self) -> float:
        return self.limit - self.elapsed

    @property
    def has_a_spare_core(self) -> bool:
        """Without a time limit everything takes turns, so that nothing depends on timing."""
        return self.fills_time and self.cores > 1


class Candidate(NamedTuple):
    """The next members of the portfolio, which have not been made yet."""

    is_challenger: bool = False
    needs_jax: bool = False
    is_another_form: bool = False


class Slice(NamedTuple):
    """A subsolver's next budget. The scheduler does not wait for one beside the others."""

    account: Account
    seconds: float = math.inf
    work: float = math.inf
    is_beside: bool = False
