"""Spend a budget on a plan: rounds of its stages, each round longer than the last, passing answers along."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from dem_jax.analysis.model import Model
from dem_jax.driver import harvest, runner
from dem_jax.driver.archive import Archive
from dem_jax.driver.layout import Layout
from dem_jax.driver.plans import Plan, Stage
from dem_jax.driver.runner import Run, Samples, Status
from dem_jax.driver.session import Session
from dem_jax.driver.starts import Start
from dem_jax.driver.stations import stations_of

GROWTH = 3.0
"""Early rounds give early answers; at this growth the last round still gets about two thirds of the time."""
TRAILING = 1 / 6
LOADING_SECONDS = 0.1
"""A rival whose programs take longer than this is still compiling, and misses its turn."""
FIRST_LOOK = 256
"""With a target, a run's samples are scored after this many steps, and again each time the count has quadrupled."""


class Turn(NamedTuple):
    """One run that the plan calls for: the stage's place in the plan, its steps, and its share of the time left."""

    place: int
    steps: float
    share: float


class Pace(NamedTuple):
    """What earlier runs of a stage showed about its speed."""

    step_seconds: float = 0.0
    finish_seconds: float | None = None  # to sample, score and fuse


class Summary(NamedTuple):
    """How the runs so far went.

    Attributes:
        lowest: the samples of the run that had the lowest energy.
        longest_run: the most steps that any one run took.
        converged: whether the last run ended because it had.
        cut_short: whether the clock took steps from any run, or runs from the plan.
    """

    lowest: Samples | None = None
    longest_run: int = 0
    converged: bool = False
    cut_short: bool = False

    def after(self, status: Status) -> "Summary":
        is_lowest = self.lowest is None or status.samples.energies.min() < self.lowest.energies.min()
        return Summary(
            lowest=status.samples if is_lowest else self.lowest,
            longest_run=max(self.longest_run, status.steps),
            converged=status.converged,
            cut_short=self.cut_short or not status.complete,
        )


def run_plan(session: Session, layout: Layout, plan: Plan, start: Start, timed: bool, grow: bool) -> Iterator[Summary]:
    """Run until the deadline if `timed`, or else the plan's own rounds. Yield the summary after each run.

    Args:
        session: whose archive gets the answers.
        layout: the problem.
        plan: what to run.
        start: the user's warm start, for the stages that start afresh.
        timed: whether to use up the time limit.
        grow: whether later rounds may be longer.
    """
    model, stages, summary, previous = layout.model, plan.stages, Summary(), start.spins
    is_race = timed and plan.are_rivals
    with session.head_start() as futures:
        stations = [stations_of(session, layout, stage, start) for stage in (stages[:1] if is_race else stages)]
        futures += [station.programs for station in stations[0]]
    if is_race:  # One rival is enough to begin with, so the others must not slow its compilation.
        session.compiled(futures)
        stations += [stations_of(session, layout, stage, start) for stage in stages[1:]]
    paces = [Pace()] * len(stages)
    found: list[list[float]] = []  # For each independent search, the objectives that it reached.
    latest = [math.nan] * len(stages)  # The objective of each stage's last run.
    if timed:
        turns = _turns_by_the_clock(session, plan, grow, lambda: _favours(plan, session.archive, latest))
    else:
        turns = _planned_turns(plan, grow, lambda: _votes(session.archive, found))
    runs_before = int(session.diagnostics.get("runs", 0))
    for number, turn in enumerate(turns):
        stage, pace = stages[turn.place], paces[turn.place]
        if pace.finish_seconds is None:  # Stages finish in much the same way, so the one before is a fair guess.
            pace = Pace(finish_seconds=paces[turn.place - 1].finish_seconds)
        if number and (session.must_stop or _too_late(session, pace)):
            yield summary._replace(cut_short=True)
            return
        if is_race and wait([each.programs for each in stations[turn.place]], LOADING_SECONDS).not_done:
            continue
        best = harvest.best_spins(session.archive, model)
        origin = {"fresh": start, "previous": Start(previous), "best": Start(best)}[stage.origin]
        run = Run(session, layout, stage, stations[turn.place], origin, runs_before + number)
        status, pace, objective = _take_turn(run, turn, pace)

        began, samples = time.perf_counter(), status.samples
        if number == 0 and start.spins is not None:  # The next stage gets the warm start too, if it is good.
            spins = np.hstack([samples.spins, start.spins])
            samples = Samples(spins, np.append(samples.energies, model.energies(start.spins)))
        previous = harvest.ranked(samples)
        if stage.options.fuse and not session.must_stop and not session.archive.problem.constraints:
            harvest.fuse_into_best(session.archive, model, previous, best, status.steps, session.deadline)
        paces[turn.place] = pace._replace(finish_seconds=(pace.finish_seconds or 0) + time.perf_counter() - began)

        latest[turn.place] = objective
        session.count(runs=1, steps=status.steps)
        for report in status.reports:
            session.count(**report)
        if turn.place == 0:
            found.append([])
        if stage.origin != "best" and start.spins is None:
            found[-1].append(objective)
        if stage.origin == "fresh" and start.spins is None and _shards_agree(stage, status.samples, model):
            found.append([objective])
        summary = summary.after(status)
        yield summary
    if sum(_votes(session.archive, found)) >= plan.agreement:
        yield summary._replace(converged=True)


def _round(stages: Sequence[Stage], multiple: float, favours: Sequence[float] | None = None) -> Iterator[Turn]:
    """One round, at this multiple of the first one's steps. An infinite one fills the time that is left."""
    favours = favours or [1.0] * len(stages)
    shares = [stage.share * favour for stage, favour in zip(stages, favours, strict=True)]
    for place, stage in enumerate(stages):
        steps = multiple if multiple == math.inf else round(stage.options.steps * multiple * favours[place])
        yield Turn(place, steps, shares[place] / sum(shares[place:]))


def _votes(archive: Archive, found: Sequence[Sequence[float]]) -> list[bool]:
    """For each search so far, whether it found the best answer's objective on its own."""
    return [any(archive.is_as_good_as_best(objective) for objective in objectives) for objectives in found]


def _shards_agree(stage: Stage, samples: Samples, model: Model) -> bool:
    """Whether so many samples share the lowest energy that they cannot all come from one of the independent shards."""
    lowest = samples.energies <= samples.energies.min() + 1e-7 * model.total_weight
    return stage.shards > 1 and bool(lowest.mean() > 0.5)


def _planned_turns(plan: Plan, grow: bool, votes: Callable[[], list[bool]]) -> Iterator[Turn]:
    """A round that confirms an earlier one's answer is repeated at the same length. Any other leads to a longer one."""
    multiple = 1.0
    for lengths_left in range(plan.round_count - 1, -1, -1):
        yield from _round(plan.stages, multiple)
        while lengths_left and votes()[-1] and 2 <= sum(votes()) < plan.agreement:
            yield from _round(plan.stages, multiple)
        if sum(votes()) >= plan.agreement:
            return
        multiple = min(multiple * GROWTH, plan.most_growth) if grow else multiple


def _favours(plan: Plan, archive: Archive, latest: Sequence[float]) -> list[float]:
    """For each stage, how much of its usual effort it gets. A rival whose last run was not the best gets little."""
    values = [archive.problem.sign * objective for objective in latest]
    if not plan.are_rivals or all(map(math.isnan, values)):
        return [1.0] * len(values)
    return [1.0 if value == np.nanmin(values) else TRAILING for value in values]


def _turns_by_the_clock(session: Session, plan: Plan, grow: bool, favours: Callable[[], list[float]]) -> Iterator[Turn]:
    multiple, is_last = 1.0, False
    while True:
        began, compiled = time.perf_counter(), session.compile_seconds
        yield from _round(plan.stages, math.inf if is_last else multiple, favours())
        if grow:
            growth = min(GROWTH, plan.most_growth / multiple)
            next_seconds = growth * (time.perf_counter() - began - (session.compile_seconds - compiled))
            multiple *= growth
            # If the round after next would be a stub, let the next one take all the time there is.
            stub_seconds = 0.6 * next_seconds * min(GROWTH, plan.most_growth / multiple)
            is_last = session.seconds_left < next_seconds + stub_seconds


def _too_late(session: Session, pace: Pace) -> bool:
    return pace.finish_seconds is not None and session.seconds_left < 1.2 * pace.finish_seconds + pace.step_seconds


def _take_turn(run: Run, turn: Turn, pace: Pace) -> tuple[Status, Pace, float]:
    """Run one stage, and offer its samples to the archive at each stop. The last value is their best objective."""
    session = run.session
    session.compiled([station.programs for station in run.stations])
    end = time.perf_counter() + turn.share * session.seconds_left
    # A stop before the first step gives a valid answer at once, and shows how long finishing takes.
    probing = end < math.inf and pace.finish_seconds is None
    looks = (FIRST_LOOK * 4**k for k in itertools.count()) if session.archive.target is not None else ()
    finish_seconds = pace.finish_seconds or 0.0

    def deadline() -> float:
        return end - min(1.2 * finish_seconds, (end - time.perf_counter()) / 2)

    for status in runner.advance(run, turn.steps, itertools.chain([0] * probing, looks), deadline, pace.step_seconds):
        began = time.perf_counter()
        objective = harvest.offer(session.archive, run.layout.model, status.samples, run.stage.name)
        seconds = status.finish_seconds + time.perf_counter() - began
        if probing:
            finish_seconds, probing = seconds * (4 if run.stage.options.fuse else 1), False
        if session.archive.reached_target:
            break
    if (archive := session.archive).on_run is not None:
        archive.on_run(status.steps, archive.problem.from_spins(run.layout.model.lift(status.samples.spins)))
    return status, Pace(status.step_seconds, seconds), objective
