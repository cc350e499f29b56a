"""Compiled algorithms that run in turn and pass their answers along. A slice is one round of them."""

import itertools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.runtime import runner, starts
from dem_jax.runtime.layout import Layout, LayoutSpec, LayoutWithCounts, LayoutWithRows, Storage, layout_of
from dem_jax.runtime.options import Options
from dem_jax.runtime.placement import Placement, couplings_by_device, is_compiled, placements_of
from dem_jax.runtime.runner import Run, Samples, Status
from dem_jax.runtime.stages import Plan, Stage
from dem_jax.runtime.starts import Start
from dem_jax.search import samples
from dem_jax.search.answers import WORST, Rank, is_as_good
from dem_jax.search.lengths import GROWTH, Growing, Round, Weighing
from dem_jax.search.subsolver import Budget, Job, Report, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.system.memory import is_out_of_memory
from dem_jax.transforms.base import Guarantee

Recipe = Callable[[Options, Any], Plan | None]
"""From the user's options and a layout, to a plan if it suits."""

COMPILE_SECONDS = 1.2
"""About what the programs of one stage take."""
SECONDS_AN_ENTRY = 1e-6
"""About what a first round takes, for each sparse entry. In twice that and half a second, it is sure to fit."""
FIRST_LOOK = 256
"""With a target, a run's samples are scored after this many steps, and again each time the count has quadrupled."""
FUSION_DEGREE = 30
"""Clusters, and so fusion, need a lower degree than this."""
FROM_THE_BEST = ("best", "incumbent")
ANSWERS_FETCHED = 64
"""Of each shard's samples on an accelerator, unless more are to be kept. A CPU's shard has no more to fuse."""
MARGIN = 1.2
"""On the time that a run's samples took to score before."""


def on_couplings(recipe: Recipe, kind: "type[Chain] | None" = None) -> Callable[[Job], "Chain | None"]:
    return lambda job: made(job, LayoutSpec(job.request.options.layout, anneals=True), recipe, FUSION_DEGREE, kind)


def within_rows(recipe: Recipe) -> Callable[[Job], "Chain | None"]:
    return lambda job: made(job, LayoutSpec(storage_for(job), with_rows=True), recipe, fusion_degree=0)


def storage_for(job: Job) -> Storage | None:
    """The user's choice is for the couplings that they gave."""
    return None if job.view.transform.guarantee == Guarantee.GUESS else job.request.options.layout


def made(
    job: Job, spec: LayoutSpec, recipe: Recipe, fusion_degree: float, kind: "type[Chain] | None" = None
) -> "Chain | None":
    """Unless the user says otherwise, it fuses on a sparse graph of less than this mean degree."""
    if is_tiny(job.view.problem):
        return None
    accelerators = None if spec.with_rows else job.session.devices.accelerators
    layout = layout_of(job.view.problem, spec._replace(accelerators=accelerators))
    fuses = not layout.dense and layout.model.degree < fusion_degree
    options = job.request.options.filled(fuse=fuses, layout=layout.storage)
    plan = recipe(options, layout)
    return plan and (kind or Chain)(job._replace(request=job.request._replace(options=options)), layout, plan)


class Chain(Subsolver):
    """The stages of a plan, on a layout.

    Attributes:
        lowest: the samples of the run that had the lowest energy.
        fused: if the last run's stage fuses, the answers of its fusions.
    """

    has_had_its_usual_run = False

    def __init__(self, job: Job, layout: Layout, plan: Plan) -> None:
        super().__init__(job)
        options, model = job.request.options, layout.model
        self.stages = tuple(stage for stage in plan.stages if job.fills_time or not stage.only_to_fill_time)
        if layout.accelerators and not options.record and self.pool.on_run is None:
            answers = max(ANSWERS_FETCHED, 1 << (self.pool.keep - 1).bit_length())
            self.stages = tuple(stage._replace(answers=answers) for stage in self.stages)
        self.layout, self.plan, self.share, self._all_stages = layout, plan, plan.share, self.stages
        self.name = "+".join(dict.fromkeys(stage.name for stage in self.stages))
        self.sees_every_term = isinstance(layout, LayoutWithRows)
        self.least_seconds += SECONDS_AN_ENTRY * min(layout.work, layout.entries / 4 + 8 * model.n)
        self.next_seconds = 2 * self.least_seconds
        self.lowest: Samples | None = None
        self.fused: np.ndarray | None = None
        for stage in self.stages:
            layout.check_memory(4 * stage.numbers_held(layout), f"{job.request.solver.name} with these options")
            couplings_by_device(job.session, layout, stage)  # Laying them out is set-up, and no part of a slice.
        factor = None if options.factor is None else model.restrict(starts.checked_factor(options.factor, model.n))
        self._start = Start(samples.as_spins(self.view, model, self.view.starts), factor)
        self._grows = job.request.solver.gains_from_length and options.steps is None
        most = plan.most_growth if self._grows else 1
        self._lengths = Weighing() if self._grows and plan.weighs_lengths else Growing(most, self._grows)
        self._placements: list[list[Placement]] = []
        self._compile_seconds: float | None = None
        self._step_seconds, self._finish_seconds = [0.0] * len(self.stages), [math.nan] * len(self.stages)
        self._searches: list[list[Rank]] = []  # For each independent search, the ranks that it reached.
        self._multiple, self._lengths_left, self._longest_run = 1.0, plan.round_count, 0

    def compile_seconds(self) -> float:
        if self._compile_seconds is None:
            missing = [not is_compiled(self.session, self.layout, stage, self._start) for stage in self.stages]
            self._compile_seconds = COMPILE_SECONDS * sum(missing)
        return self._compile_seconds

    def prepare(self) -> list[Future[Any]]:
        if not self._placements:
            self._placements = [placements_of(self.session, self.layout, stage, self._start) for stage in self.stages]
        return [placement.programs for placement in self._placements[0]]

    def run(self, budget: Budget) -> None:
        began, fills_time = self.session.working_clock(), self.job.fills_time
        length = self._lengths.next_round(budget.seconds_left) if fills_time else Round(self._multiple, math.inf)
        ends = self.run_round(budget.within(length.seconds), length.multiple)
        if fills_time and ends is not None:
            seconds = self.session.working_clock() - began
            self._lengths.record(length, seconds, ends)
            self.next_seconds, self.least_seconds = self._lengths.next_seconds, max(self.least_seconds, seconds / 2)
        # A round that confirms an earlier one's answer is repeated at the same length. Any other leads to a longer one.
        votes = self._votes()
        if not (self._grows and votes[-1:] == [True] and sum(votes) >= 2 and self._lengths_left > 1):
            self._multiple = min(self._multiple * GROWTH, self.plan.most_growth) if self._grows else 1
            self._lengths_left -= 1
        self.has_had_its_usual_run = self.has_had_its_usual_run or self.agree() or self._lengths_left <= 0
        if not fills_time:
            self.has_converged = self.has_converged or self.agree()
            self.is_finished = self.is_finished or self.has_had_its_usual_run or budget.seconds_left <= 0

    def agree(self) -> bool:
        """Whether enough independent searches have found the incumbent's objective."""
        return sum(self._votes()) >= self.plan.agreement

    def run_round(self, budget: Budget, multiple: float) -> np.ndarray | None:
        """Each stage once. Return the energy that each shard of the round's search ended at, if it ran."""
        follows_the_cores = self.layout.has_rows and not self.layout.accelerators
        if budget.cores and follows_the_cores and self.job.request.options.replicas is None:
            self.stages = tuple(stage.on_cores(budget.cores) for stage in self.stages)
        elif not budget.cores:
            self.stages = self._all_stages
        stages, model, ends, handed_on = self.stages, self.layout.model, None, self._start
        for place, stage in enumerate(stages):
            if self.lowest is not None and (budget.is_called_off() or self._is_too_late(place)):
                self.was_cut_short, self.is_finished, self.fused = True, not place, None
                break
            best = samples.as_spins(self.view, model, self.view.incumbent)
            start = (
                self._start if stage.origin == "fresh" else Start(best) if stage.origin in FROM_THE_BEST else handed_on
            )
            share = stage.share / sum(each.share for each in stages[place:])
            steps = multiple if multiple == math.inf else round(stage.options.steps * multiple)
            status, rank = self._run_within_memory(place, start, steps, budget, share)
            handed_on = self._handed_on(status.samples, stage, stages[(place + 1) % len(stages)])
            rank = min(self._fuse(place, status, best, rank, budget), self._swap(place, status.samples, budget))
            if stage.origin != "best":
                ends = status.samples.energies.reshape(stage.shards, -1).min(axis=1)
            self._take_stock(place, status, rank)
        return ends

    def report(self) -> Report:
        request = self.job.request if self.job.request.solver.is_auto else self.stages[0].request
        if self.job.fills_time and self._grows and self._longest_run and not request.solver.is_auto:
            request = request.with_options(steps=self._longest_run)
        lowest, model = self.lowest, self.layout.model
        if lowest is None or lowest.factor is None:
            return Report(request, self.stages)
        fields: dict[str, Any] = {"factor": model.lift(lowest.factor)}
        if lowest.history is not None and lowest.unpolished is not None:
            fields["expected"] = model.objective(model.expectation(lowest.factor))
            fields["history"] = model.objective(lowest.history)
            fields["values"] = model.objective(model.energies(lowest.unpolished))
        return Report(request, self.stages, fields)

    def _likely_finish_seconds(self, place: int) -> float:
        """Stages finish in much the same way, so for a new one the one before is a fair guess. NaN if neither ran."""
        return float(np.nan_to_num(self._finish_seconds[place], nan=self._finish_seconds[place - 1]))

    def _is_too_late(self, place: int) -> bool:
        return self.session.seconds_left < MARGIN * self._likely_finish_seconds(place) + self._step_seconds[place]

    def _run_within_memory(
        self, place: int, start: Start, steps: float, budget: Budget, share: float
    ) -> tuple[Status, Rank]:
        """An accelerator may have less memory free than it says. Then a stage has half its replicas from there on."""
        accelerators, stage = self.layout.accelerators, self.stages[place]
        try:
            return self._run_stage(place, start, steps, budget, share)
        except Exception as error:
            if accelerators is None or not is_out_of_memory(error):
                raise
            if self.job.request.options.replicas is not None or (smaller := stage.halved()) is None:
                raise accelerators.over_the_limit(f"{stage.name} with {stage.options.replicas:,} replicas") from error
        self.session.notes.append(f"The accelerator ran out of memory, so {stage.name} went on with fewer replicas.")
        self.stages = self._all_stages = (*self.stages[:place], smaller, *self.stages[place + 1 :])
        self._placements[place] = placements_of(self.session, self.layout, smaller, self._start)
        return self._run_within_memory(place, start, steps, budget, share)

    def _run_stage(self, place: int, start: Start, steps: float, budget: Budget, share: float) -> tuple[Status, Rank]:
        """Offer its samples to the pool at each stop. The second value is their best rank."""
        session, stage, model = self.session, self.stages[place], self.layout.model
        if getattr(stage.algorithm, "needs_a_cpu", False) and session.devices.accelerators:
            session.notes.append(f"Loops over single spins would crawl on that device, so {stage.name} used the CPU.")
        session.compiled([placement.programs for placement in self._placements[place]])
        end, number = time.perf_counter() + share * budget.seconds_left, int(session.diagnostics.get("runs", 0))
        finish_seconds = self._likely_finish_seconds(place)
        # A stop before the first step gives an answer at once, and shows how long finishing takes, where that matters.
        is_tight = session.seconds_left < 0.5 + 2 * SECONDS_AN_ENTRY * self.layout.entries
        is_probing = end < math.inf and math.isnan(finish_seconds) and (is_tight or steps == math.inf)
        looks = (FIRST_LOOK * 4**k for k in itertools.count()) if self.pool.target is not None else ()
        finish_seconds = np.nan_to_num(finish_seconds)

        def deadline() -> float:
            return end - min(MARGIN * finish_seconds, (end - time.perf_counter()) / 2)

        run = Run(session, self.layout, stage, self._placements[place], start, number, budget.is_called_off)
        stops = itertools.chain([0] * is_probing, looks)
        for status in runner.advance(run, steps, stops, deadline, self._step_seconds[place]):
            began = time.perf_counter()
            rank = samples.offer(self.view, self.layout, status.samples, stage.name, is_own=stage.origin != "best")
            seconds = status.finish_seconds + time.perf_counter() - began
            if is_probing:
                finish_seconds, is_probing = seconds * (4 if stage.options.fuse else 1), False
            if budget.is_called_off():
                break
        self.view.report_run(status.steps, lambda: self.view.problem.from_spins(model.lift(status.samples.spins)))
        self._step_seconds[place], self._finish_seconds[place] = status.step_seconds, seconds
        return status, rank

    def _handed_on(self, found: Samples, stage: Stage, following: Stage) -> Start:
        """The starts that a run leaves for the following stage. After the first, that gets the warm start too."""
        if self.lowest is None and (warm := self._start.spins) is not None:
            energies = np.append(found.energies, self.layout.model.energies(warm))
            return Start(samples.ranked(Samples(np.hstack([found.spins, warm]), energies)))
        return Start(samples.by_shard(found, stage.shards) if following.origin == "own" else samples.ranked(found))

    def _fuse(self, place: int, status: Status, earlier: np.ndarray | None, rank: Rank, budget: Budget) -> Rank:
        stage, model, began, self.fused = self.stages[place], self.layout.model, time.perf_counter(), None
        deadline = self.session.deadline
        if stage.options.fuse and not (budget.is_called_off() or began > deadline or self.view.problem.constraints):
            groups = stage.shards * math.gcd(self.plan.fusions, len(status.samples.energies) // stage.shards)
            self.fused = samples.fused_by_shard(model, status.samples, groups, status.steps, deadline)
            rank = min(rank, self.view.offer_spins(model.lift(self.fused), "fusion", is_own=stage.origin != "best"))
            samples.fuse_into_best(self.view, model, self.fused, earlier, deadline)
            self._finish_seconds[place] += time.perf_counter() - began
        return rank

    def _swap(self, place: int, found: Samples, budget: Budget) -> Rank:
        """Polish each shard's best sample by moves that keep the counting rows."""
        stage, began = self.stages[place], time.perf_counter()
        if not (isinstance(self.layout, LayoutWithCounts) and stage.options.polish):
            return WORST
        must_stop = budget._replace(end=self.session.deadline).must_stop
        best = samples.by_shard(found, stage.shards).T[: stage.shards]
        spins = np.column_stack([self.layout.swaps.improved(each, must_stop) for each in best])
        self._finish_seconds[place] += time.perf_counter() - began
        return self.view.offer_spins(self.layout.model.lift(spins), stage.name, is_own=stage.origin != "best")

    def _take_stock(self, place: int, status: Status, rank: Rank) -> None:
        stage, energies, is_independent = self.stages[place], status.samples.energies, self._start.spins is None
        self.session.count(runs=1, steps=status.steps)
        for report in status.reports:
            self.session.count(**report)
        if self.lowest is None or energies.min() < self.lowest.energies.min():
            self.lowest = status.samples
        self._longest_run, self.has_converged = max(self._longest_run, status.steps), status.converged
        self.was_cut_short = self.was_cut_short or not status.complete
        if place == 0:
            self._searches.append([])
        if stage.origin not in FROM_THE_BEST and is_independent:
            self._searches[-1].append(rank)
        # If most samples share the lowest energy, they cannot all come from one of the independent shards.
        is_lowest = energies <= energies.min() + samples.FLOAT32_ERROR / 2 * self.layout.model.total_weight
        if stage.origin == "fresh" and is_independent and stage.shards > 1 and is_lowest.mean() > 0.5:
            self._searches.append([rank])

    def _votes(self) -> list[bool]:
        if self.has_had_its_usual_run and self.job.fills_time:
            return []
        best = self.pool.incumbent.rank
        return [not best[0] and any(is_as_good(rank, best) for rank in ranks) for ranks in self._searches]
