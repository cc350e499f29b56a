"""Spend a budget on a plan: rounds of its stages, each round longer than the last, passing answers along."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from dem_jax.driver import harvest, runner, turns
from dem_jax.driver.archive import Archive
from dem_jax.driver.layout import Layout
from dem_jax.driver.plans import Plan, Stage
from dem_jax.driver.runner import Run, Samples, Status
from dem_jax.driver.session import Session
from dem_jax.driver.starts import Start
from dem_jax.driver.stations import stations_of
from dem_jax.driver.turns import Turn
from dem_jax.transforms.model import Model

TRAILING = 1 / 6
LOADING_SECONDS = 0.1
"""A rival whose programs take longer than this is still compiling, and misses its turn."""
AMPLE_SECONDS, AMPLE_SECONDS_AN_ENTRY = 0.5, 2e-6
"""With more time than this, a first run is sure to fit."""
FIRST_LOOK = 256
"""With a target, a run's samples are scored after this many steps, and again each time the count has quadrupled."""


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
        fused: if the last run's stage fuses, the answer of each of its shards.
    """

    lowest: Samples | None = None
    longest_run: int = 0
    converged: bool = False
    cut_short: bool = False
    fused: np.ndarray | None = None

    def after(self, status: Status, fused: np.ndarray | None) -> "Summary":
        is_lowest = self.lowest is None or status.samples.energies.min() < self.lowest.energies.min()
        return Summary(
            lowest=status.samples if is_lowest else self.lowest,
            longest_run=max(self.longest_run, status.steps),
            converged=status.converged,
            cut_short=self.cut_short or not status.complete,
            fused=fused,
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
    ends = np.zeros(0)  # The energy that each shard of the last search ended at.
    if timed and grow and plan.weighs_lengths:
        order = turns.by_what_runs_show(session, plan, lambda: ends)
    elif timed:
        order = turns.by_the_clock(session, plan, grow, lambda: _favours(plan, session.archive, latest))
    else:
        order = turns.planned(plan, grow, lambda: _votes(session.archive, found))
    for number, turn in enumerate(order):
        stage, pace = stages[turn.place], paces[turn.place]
        if pace.finish_seconds is None:  # Stages finish in much the same way, so the one before is a fair guess.
            pace = Pace(finish_seconds=paces[turn.place - 1].finish_seconds)
        if number and (session.must_stop or _too_late(session, pace)):
            yield summary._replace(cut_short=True, fused=None)
            return
        if is_race and wait([each.programs for each in stations[turn.place]], LOADING_SECONDS).not_done:
            continue
        best = harvest.best_spins(session.archive, model)
        origin = start if stage.origin == "fresh" else Start(best if stage.origin == "best" else previous)
        run = Run(session, layout, stage, stations[turn.place], origin, int(session.diagnostics.get("runs", 0)))
        status, pace, objective = _take_turn(run, turn, pace)

        began, fused = time.perf_counter(), None
        previous = _handed_on(status.samples, stage, stages[(turn.place + 1) % len(stages)], model, start, number)
        if stage.options.fuse and not session.must_stop and not session.archive.problem.constraints:
            fused = harvest.fused_by_shard(model, status.samples, stage.shards, status.steps, session.deadline)
            harvest.fuse_into_best(session.archive, model, fused, best, session.deadline)
            if plan.recombines:
                objective = model.objective(model.energies(fused).min())
        if plan.weighs_lengths and (turn.place == 0 or stage.origin in ("previous", "own")):
            ends = status.samples.energies.reshape(stage.shards, -1).min(axis=1)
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
        summary = summary.after(status, fused)
        yield summary
    if sum(_votes(session.archive, found)) >= plan.agreement:
        yield summary._replace(converged=True, fused=None)


def _handed_on(samples: Samples, stage: Stage, following: Stage, model: Model, start: Start, number: int) -> np.ndarray:
    """The starts that a run leaves for the following stage. After the first, that gets the warm start too."""
    if number == 0 and start.spins is not None:
        spins = np.hstack([samples.spins, start.spins])
        return harvest.ranked(Samples(spins, np.append(samples.energies, model.energies(start.spins))))
    return harvest.by_shard(samples, stage.shards) if following.origin == "own" else harvest.ranked(samples)


def _votes(archive: Archive, found: Sequence[Sequence[float]]) -> list[bool]:
    """For each search so far, whether it found the best answer's objective on its own."""
    return [any(archive.is_as_good_as_best(objective) for objective in objectives) for objectives in found]


def _shards_agree(stage: Stage, samples: Samples, model: Model) -> bool:
    """Whether so many samples share the lowest energy that they cannot all come from one of the independent shards."""
    lowest = samples.energies <= samples.energies.min() + 1e-7 * model.total_weight
    return stage.shards > 1 and bool(lowest.mean() > 0.5)


def _favours(plan: Plan, archive: Archive, latest: Sequence[float]) -> list[float]:
    """For each stage, how much of its usual effort it gets. A rival whose last run was not the best gets little."""
    values = [archive.problem.sign * objective for objective in latest]
    if not plan.are_rivals or all(map(math.isnan, values)):
        return [1.0] * len(values)
    return [1.0 if value == np.nanmin(values) else TRAILING for value in values]


def _too_late(session: Session, pace: Pace) -> bool:
    return pace.finish_seconds is not None and session.seconds_left < 1.2 * pace.finish_seconds + pace.step_seconds


def _take_turn(run: Run, turn: Turn, pace: Pace) -> tuple[Status, Pace, float]:
    """Run one stage, and offer its samples to the archive at each stop. The last value is their best objective."""
    session = run.session
    session.compiled([station.programs for station in run.stations])
    end = time.perf_counter() + turn.share * session.seconds_left
    # A stop before the first step gives a valid answer at once, and shows how long finishing takes, where that matters.
    is_tight = session.seconds_left < AMPLE_SECONDS + AMPLE_SECONDS_AN_ENTRY * run.layout.entries
    probing = end < math.inf and pace.finish_seconds is None and (is_tight or turn.steps == math.inf)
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
