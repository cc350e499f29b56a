"""A portfolio is a list of members. Here they become subsolvers, a group at a time."""

import importlib
import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dem_jax.model.problem import Problem
from dem_jax.runtime import loading
from dem_jax.search.accounts import Account, Candidate
from dem_jax.search.forms import Through
from dem_jax.search.policy import Policy
from dem_jax.search.subsolver import Job, Role, Subsolver
from dem_jax.search.view import View
from dem_jax.system.memory import OverTheLimit
from dem_jax.transforms.base import Context, Guarantee, Transform

DENSE_SPEED = 30
"""So many entries of a dense matrix take about as long as one of a sparse one."""


class Member(NamedTuple):
    """A subsolver, and the way from the user's problem to the one that it works on.

    Attributes:
        name: under which it reports.
        through: transforms, applied in turn. If one does not apply, neither does the member.
        make: gives the subsolver, or None if it does not apply.
        is_challenger: whether it is made only under a time limit, once the favourite has begun.
        has_partner: whether the next form that is searched has an equal claim on the time.
    """

    name: str
    through: Through
    make: Callable[[Job], Subsolver | None]
    is_challenger: bool = False
    has_partner: bool = False


@dataclass(frozen=True)
class Compiled:
    """Makes a subsolver that needs JAX, and only then imports it.

    `maker` is "module.function" within `subsolvers`.
    """

    maker: str

    def __call__(self, job: Job) -> Subsolver | None:
        module, function = self.maker.split(".")
        loading.load()
        return getattr(importlib.import_module(f"dem_jax.search.subsolvers.{module}"), function)(
            job
        )


class Group(NamedTuple):
    """Members that are made together. One with none only works out the form."""

    through: Through
    is_challenger: bool
    needs_jax: bool
    members: tuple[Member, ...] = ()


class Made(NamedTuple):
    member: Member
    subsolver: Subsolver
    account: Account


class Portfolio:
    """Without a time limit, only the first form that is more than a guess is searched.

    Attributes:
        made: the members so far that apply.
        set_up_seconds: what making them has taken.
    """

    def __init__(self, members: Sequence[Member], job: Job, fills_time: bool) -> None:
        self.made: list[Made] = []
        self.set_up_seconds = 0.0
        self._job = job
        self._forms = job.view.findings.forms
        self._fills_time = fills_time
        self._waiting = _grouped([each for each in members if fills_time or not each.is_challenger])
        reports_runs = job.view.findings.on_run is not None
        self._rng = np.random.default_rng(job.session.seed) if reports_runs else None

    @property
    def searches(self) -> list[Made]:
        return [each for each in self.made if each.account.competes]

    @property
    def favourite_form(self) -> Transform | None:
        """The one that its member names. The subsolver's own view may leave terms to its kernel."""
        return self._forms.known(self.searches[0].member.through) if self.searches else None

    @property
    def has_more(self) -> bool:
        return bool(self._waiting)

    def candidate(self, policy: Policy) -> Candidate | None:
        """For the next group that may be of any use. Those before it are dropped."""
        while self._waiting and self._is_needless(self._waiting[0], policy):
            self._waiting.pop(0)
        if not self._waiting:
            return None
        group = self._waiting[0]
        leading = [each for each in self.searches if not each.member.has_partner]
        is_another_form = bool(leading) and leading[-1].member.through != group.through
        return Candidate(group.is_challenger, group.needs_jax, is_another_form)

    def take_group(self) -> Group:
        return self._waiting.pop(0)

    def make(self, group: Group, seconds: float) -> list[Made]:
        """Those of the group that apply. It may run in another thread, so it changes no account."""
        began = time.perf_counter()

        def seconds_left() -> float:
            return 0.0 if self._job.session.abandoned else began + seconds - time.perf_counter()

        context = Context(self._job.view.pool.keep > 1, seconds_left, self._rng)
        form = self._forms.get(group.through, context)
        made = []
        for member in group.members if form else ():
            view = View(self._job.view.findings, form, member.name)
            try:
                if subsolver := member.make(self._job.through(view)):
                    made.append(Made(member, subsolver, _account_for(subsolver)))
            except OverTheLimit:
                if not member.is_challenger:
                    raise
        self.set_up_seconds += time.perf_counter() - began
        return made

    def admit(self, made: list[Made], policy: Policy) -> None:
        """Of a group's searches, the one with the largest share comes first."""
        for each in sorted(made, key=lambda each: -each.account.share * each.account.competes):
            member, subsolver, account = each
            if account.competes:
                account.is_main = account.share >= 1 and self._is_main_form(member.through)
                account.share = policy.first_share(
                    account.share, self._is_another_form(member, policy)
                )
            account.is_main &= not member.is_challenger
            if account.is_main or self._fills_time:
                self.made.append(each)
            if account.is_main and subsolver.view.transform.note:
                self._job.session.notes.append(subsolver.view.transform.note)

    def _is_needless(self, group: Group, policy: Policy) -> bool:
        if self._forms.is_ruled_out(group.through):
            return True
        form = self._forms.known(group.through)
        if form is not None and policy.is_searched_enough(form.problem):
            return True
        return not (self._fills_time or self._is_main_form(group.through))

    def _is_main_form(self, through: Through) -> bool:
        searches = self.searches
        forms = {each.member.through for each in searches if not each.member.has_partner}
        return not forms or through in forms or all(each.account.is_guess for each in searches)

    def _is_another_form(self, member: Member, policy: Policy) -> bool:
        """Than the favourite's."""
        leading = (each for each in self.searches if not each.member.has_partner)
        favourite = next((each for each in leading if policy.is_open(each.account)), None)
        return favourite is not None and favourite.member.through != member.through


def _grouped(members: Sequence[Member]) -> list[Group]:
    """A form is worked out before JAX is imported for it, since it may not apply."""

    def kind(member: Member) -> tuple[Through, bool, bool]:
        return member.through, member.is_challenger, isinstance(member.make, Compiled)

    groups: list[Group] = []
    for (through, is_challenger, needs_jax), alike in itertools.groupby(members, kind):
        if not groups or groups[-1].through != through:
            groups.append(Group(through, is_challenger, needs_jax=False))
        groups.append(Group(through, is_challenger, needs_jax, tuple(alike)))
    return groups


def _account_for(subsolver: Subsolver) -> Account:
    view = subsolver.view
    return Account(
        subsolver.role,
        subsolver.resource,
        subsolver.share,
        problem=view.problem,
        is_guess=view.transform.guarantee == Guarantee.GUESS,
        set_up_seconds=0.0 if subsolver.role is Role.PROVE else subsolver.set_up_seconds(),
        terms=terms_of(view.problem),
    )


def terms_of(problem: Problem) -> float:
    """About what a sweep costs, in the entries of a sparse matrix."""
    in_rows = problem.constraints.matrix.nnz if problem.constraints else 0
    couplings = min(problem.n**2 / DENSE_SPEED, problem.quadratic.nnz / 2 + 8 * problem.n)
    return couplings + in_rows / 4
