"""The runs of one stage of a chain: its programs, its timing, and its samples' way to the pool."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from dem_jax.runtime import runner
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.placement import Placement, couplings_by_device, is_compiled, placements_of
from dem_jax.runtime.stages import Stage
from dem_jax.runtime.starts import Start
from dem_jax.search import samples, work
from dem_jax.search.answers import Rank
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job
from dem_jax.system.memory import is_out_of_memory

COMPILE_SECONDS = 1.2
"""About what the programs of one stage take."""
SECONDS_AN_ENTRY = 1e-6
"""About what a first run takes. In twice that and half a second, it is sure to fit."""
FIRST_LOOK = 256
"""With a target, samples are scored after this many steps, and each time that has quadrupled."""
MARGIN = 1.2
"""On the time that a run's samples took to score before."""


class Ending(NamedTuple):
    """How a run ended, and the best rank of its samples."""

    status: runner.Status
    rank: Rank


class StageRuns:
    """Its answers are reported under `name`.

    Attributes:
        whole_stage: with the replicas of all the workers.
        stage: with those of the cores that are free.
    """

    def __init__(self, job: Job, layout: Layout, stage: Stage, start: Start, name: str) -> None:
        self.whole_stage = stage
        self.stage = stage
        self.name = name
        self.has_run = False
        self._job = job
        self._layout = layout
        self._first_start = start
        self._placements: list[Placement] = []
        self._step_seconds = 0.0
        self._finish_seconds = math.nan
        purpose = f"{job.request.solver.name} with these options"
        layout.check_memory(4 * stage.numbers_held(layout), purpose)
        couplings_by_device(job.session, layout, stage)  # This is set-up, and no part of a slice.

    @property
    def step_work(self) -> float:
        return work.of_a_step(self.stage, self._layout)

    def compile_seconds(self) -> float:
        is_there = is_compiled(self._job.session, self._layout, self.stage, self._first_start)
        return 0.0 if is_there else COMPILE_SECONDS

    def prepare(self) -> list[Future[Any]]:
        if not self._placements:
            session = self._job.session
            self._placements = placements_of(
                session, self._layout, self.whole_stage, self._first_start
            )
        return [placement.programs for placement in self._placements]

    def use_cores(self, cores: int) -> None:
        """A search with rows leaves HiGHS its cores, unless the user has set the replicas."""
        follows_the_cores = self._layout.has_rows and not self._layout.accelerators
        self.stage = self.whole_stage
        has_own_replicas = self._job.request.options.replicas is None
        if follows_the_cores and has_own_replicas and cores < self.stage.options.workers:
            self.stage = self.stage.on_cores(cores)

    def guess_finish_from(self, other: "StageRuns") -> None:
        """Stages finish in much the same way, so for a new one the one before is a fair guess."""
        if not self.has_run:
            self._finish_seconds = other._finish_seconds

    def is_too_late(self) -> bool:
        return self._job.session.seconds_left < MARGIN * self._finish_seconds + self._step_seconds

    @contextlib.contextmanager
    def finishing(self) -> Iterator[None]:
        """Time is kept for what is done here, too, at the end of the next run."""
        began = time.perf_counter()
        yield
        self._finish_seconds += time.perf_counter() - began

    def run(self, start: Start, steps: float, budget: Budget, share: float) -> Ending:
        """Within this share of the budget's seconds.

        An accelerator may have less memory free than it says. Then half the replicas go on.
        """
        accelerators, stage = self._layout.accelerators, self.stage
        try:
            return self._run(start, steps, budget, share)
        except Exception as error:
            if accelerators is None or not is_out_of_memory(error):
                raise
            smaller = stage.halved() if self._job.request.options.replicas is None else None
            if smaller is None:
                purpose = f"{stage.name} with {stage.options.replicas:,} replicas"
                raise accelerators.over_the_limit(purpose) from error
        self._job.session.notes.append(
            f"The accelerator ran out of memory, so {stage.name} went on with fewer replicas."
        )
        self.stage = self.whole_stage = smaller
        self._placements = []
        return self.run(start, steps, budget, share)

    def _run(self, start: Start, steps: float, budget: Budget, share: float) -> Ending:
        """Offer the samples to the pool at each stop."""
        session, view, stage, layout = self._job.session, self._job.view, self.stage, self._layout
        if getattr(stage.algorithm, "needs_a_cpu", False) and session.devices.accelerators:
            session.notes.append(
                f"Loops over single spins would crawl on that device, so {stage.name} used the CPU."
            )
        session.compiled(self.prepare())
        end = time.perf_counter() + share * budget.seconds_left
        is_probing = end < math.inf and self._must_learn_the_finish(steps)
        finish_seconds = np.nan_to_num(self._finish_seconds)

        def deadline() -> float:
            return end - min(MARGIN * finish_seconds, (end - time.perf_counter()) / 2)

        looks = (FIRST_LOOK * 4**k for k in itertools.count())
        stops = itertools.chain([0] * is_probing, () if view.findings.target is None else looks)
        number = session.next_run_number()
        run = runner.Run(
            session, layout, stage, self._placements, start, number, budget.is_called_off
        )
        for status in runner.advance(run, steps, stops, deadline, self._step_seconds):
            began = time.perf_counter()
            rank = samples.offer(view, layout, status.samples, self.name, stage.origin != "best")
            seconds = status.finish_seconds + time.perf_counter() - began
            if is_probing:
                finish_seconds = seconds * (4 if stage.options.fuse else 1)
                is_probing = False
            if budget.is_called_off():
                break
        self._step_seconds = status.step_seconds
        self._finish_seconds = seconds
        self._report(status, budget)
        return Ending(status, rank)

    def _must_learn_the_finish(self, steps: float) -> bool:
        """A stop before the first step gives an answer at once, and times the finish."""
        sure_to_fit = 0.5 + 2 * SECONDS_AN_ENTRY * self._layout.entries
        is_tight = self._job.session.seconds_left < sure_to_fit or steps == math.inf
        return is_tight and math.isnan(self._finish_seconds)

    def _report(self, status: runner.Status, budget: Budget) -> None:
        session, view = self._job.session, self._job.view
        spins = status.samples.spins
        view.report_run(status.steps, lambda: self._layout.assignments_of(view.problem, spins))
        session.count(runs=1, steps=status.steps)
        for counts in status.reports:
            session.count(**counts)
        budget.spend(work.A_RUN + status.steps * self.step_work)
        self.has_run = True
