"""Compiled algorithms that run in turn and pass their answers along. A slice is one round."""

import math
from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.runtime import starts
from dem_jax.runtime.layout import Layout, LayoutWithCounts
from dem_jax.runtime.runner import Samples
from dem_jax.runtime.stages import Plan, Stage
from dem_jax.runtime.starts import Start
from dem_jax.search import samples, work
from dem_jax.search.agreement import Agreement
from dem_jax.search.answers import WORST, Rank, is_as_good
from dem_jax.search.budget import Budget
from dem_jax.search.lengths import Growing, Round, Weighing
from dem_jax.search.subsolver import Job, Report, Resource, Role, Status, Subsolver
from dem_jax.search.subsolvers.stage_runs import Ending, StageRuns

FROM_THE_BEST = ("best", "incumbent")
ANSWERS_FETCHED = 64
"""Of each shard's samples on an accelerator, unless more are to be kept."""


class Chain(Subsolver):
    """The stages of a plan, on a layout. Without a name, it reports under those of its stages.

    Attributes:
        lowest: the samples of the run that had the lowest energy.
        fused: if the last run's stage fuses, the answers of its fusions.
    """

    role = Role.SEARCH

    def __init__(self, job: Job, layout: Layout, plan: Plan) -> None:
        super().__init__(job)
        options, model = job.request.options, layout.model
        self.layout = layout
        self.plan = plan
        self.share = plan.share
        self.lowest: Samples | None = None
        self.fused: np.ndarray | None = None
        if plan.stages[0].origin == "incumbent":
            self.role = Role.IMPROVE
        if layout.accelerators:
            self.resource = Resource.ACCELERATOR

        factor = options.factor
        if factor is not None:
            factor = model.restrict(starts.checked_factor(factor, model.n))
        self._start = Start(self._columns_of(self.view.starts), factor)
        self._states: tuple[object, ...] = ()
        self._runs = [
            StageRuns(job, layout, stage, self._start, self.view.name or stage.name)
            for stage in map(self._with_few_answers, plan.stages)
        ]
        usual = (stage.name for stage in plan.stages if not stage.is_optional)
        self.view.name = self.view.name or "+".join(dict.fromkeys(usual))

        self._grows = job.request.solver.gains_from_length and options.steps is None
        self._lengths: Growing | Weighing = Growing(
            plan.most_growth if self._grows else 1, self._grows
        )
        if self._grows and plan.weighs_lengths:
            self._lengths = Weighing()
        self._to_repeat: Round | None = None
        self._agreement = Agreement()
        self._is_confirmed = False
        self._status = Status.WORKING
        self._rounds = 0
        self._lengths_tried = 0
        self._longest_run = 0
        self._was_cut_short = False
        self._has_come_to_rest = False

    def _columns_of(self, assignments: np.ndarray | None) -> np.ndarray | None:
        if assignments is None:
            return None
        return self.layout.columns_of(self.view.problem, assignments)

    def _with_few_answers(self, stage: Stage) -> Stage:
        """An accelerator ranks its own samples, unless all of them are to be shown."""
        shows_all = self.job.request.options.record or self.view.findings.on_run is not None
        if shows_all or not self.layout.accelerators:
            return stage
        return stage._replace(answers=max(ANSWERS_FETCHED, 1 << (self.pool.keep - 1).bit_length()))

    @property
    def _runs_of_a_round(self) -> list[StageRuns]:
        """Optional stages join once the usual rounds are over."""
        has_settled = self._status is not Status.WORKING
        return [each for each in self._runs if has_settled or not each.stage.is_optional]

    def set_up_seconds(self) -> float:
        return sum(each.compile_seconds() for each in self._runs_of_a_round)

    def prepare(self) -> list[Future[Any]]:
        """A round can begin once its first stage is ready."""
        first, *_ = [each.prepare() for each in self._runs_of_a_round if not each.stage.is_optional]
        return first

    def prepare_every_stage(self) -> list[Future[Any]]:
        return [future for each in self._runs for future in each.prepare()]

    def run(self, budget: Budget) -> Status:
        began = budget.clock.used()
        length = self._to_repeat or self._lengths.next_round(budget.left)
        ends = self.run_round(budget.part(length.seconds), length.multiple)
        if ends is None:
            return Status.FINISHED
        if self._to_repeat is None:
            self._lengths.record(length, budget.clock.used() - began, ends)
        self._rounds += 1

        # A round that confirms an earlier answer is repeated. Any other leads to a longer one.
        has_converged = self._status is Status.CONVERGED or self.has_agreed()
        repeats = self._grows and self._is_confirmed and not has_converged
        self._to_repeat = length if repeats and self.plan.agreement < math.inf else None
        is_last_length = self._lengths_tried + 1 >= self.plan.round_count
        self._lengths_tried += is_last_length or self._to_repeat is None
        if has_converged:
            self._status = Status.CONVERGED
        elif self._lengths_tried >= self.plan.round_count:
            self._status = Status.SETTLED
        return self._status

    def has_agreed(self) -> bool:
        """Whether enough independent searches have found the incumbent's objective."""
        lead = self._agreement.lead_of(self.pool.best_rank)
        return not self.pool.needs_an_answer and lead >= self.plan.agreement

    def run_round(self, budget: Budget, multiple: float) -> np.ndarray | None:
        """Each stage once. Return the energy that each shard of the round's search ended at.

        It is None if there was no time for a round. An infinite `multiple` fills the budget.
        """
        runs = self._runs_of_a_round
        for each in runs:
            each.use_cores(budget.cores)
        first_round = sum(each.stage.options.steps * each.step_work for each in runs)
        multiple = min(multiple, max(budget.affordable(first_round + work.A_RUN), 1))
        ends = None
        handed_on = self._start
        ranks = []
        for place, each in enumerate(runs):
            each.guess_finish_from(runs[place - 1])
            if self.lowest is not None and (budget.is_called_off() or each.is_too_late()):
                self._was_cut_short = True
                self.fused = None
                break
            stage = each.stage
            best = self._columns_of(self.view.incumbent)
            starts = {"fresh": self._start, "best": Start(best), "incumbent": Start(best)}
            steps = multiple if multiple == math.inf else round(stage.options.steps * multiple)
            share = stage.share / sum(later.stage.share for later in runs[place:])
            start = starts.get(stage.origin, handed_on)._replace(states=self._states)
            ending = each.run(start, steps, budget, share)
            self._states = ending.status.states
            found = ending.status.samples
            handed_on = self._handed_on(found, each.stage, runs[(place + 1) % len(runs)].stage)
            rank = self._improved(each, ending, best, budget)
            if stage.origin != "best":
                ends = found.energies.reshape(each.stage.shards, -1).min(axis=1)
            if stage.origin not in FROM_THE_BEST:
                ranks.append(rank)
            self._take_stock(each.stage, ending)
        self._count_the_round(ranks)
        return ends

    def report(self) -> Report:
        ran = [each for each in self._runs if each.has_run or not each.stage.is_optional]
        stages = tuple(each.whole_stage for each in ran)
        request = self.job.request
        if not request.solver.is_auto:
            request = stages[0].request
            has_other_length = self._rounds > 1 or self._was_cut_short
            if has_other_length and self._grows and self._longest_run:
                request = request.with_options(steps=self._longest_run)
        return Report(
            request,
            stages,
            self._fields(),
            was_cut_short=self._was_cut_short,
            has_converged=self._has_come_to_rest,
            sees_every_term=self.layout.sees_every_term,
        )

    def _fields(self) -> dict[str, Any] | None:
        lowest, model = self.lowest, self.layout.model
        if lowest is None or lowest.factor is None:
            return None
        fields: dict[str, Any] = {"factor": model.lift(lowest.factor)}
        if lowest.history is not None and lowest.unpolished is not None:
            fields["expected"] = model.objective(model.expectation(lowest.factor))
            fields["history"] = model.objective(lowest.history)
            fields["values"] = model.objective(model.energies(lowest.unpolished))
        return fields

    def _handed_on(self, found: Samples, stage: Stage, following: Stage) -> Start:
        """What a run leaves for the next stage. After the first, that gets the warm start too."""
        if self.lowest is None and (warm := self._start.spins) is not None:
            energies = np.append(found.energies, self.layout.model.energies(warm))
            return Start(samples.ranked(Samples(np.hstack([found.spins, warm]), energies)))
        if following.origin == "own":
            return Start(samples.by_shard(found, stage.shards))
        return Start(samples.ranked(found))

    def _improved(
        self, runs: StageRuns, ending: Ending, earlier: np.ndarray | None, budget: Budget
    ) -> Rank:
        """Fuse or polish a run's samples on the host, and return its best rank."""
        with runs.finishing():
            fused = self._fuse(runs.stage, ending, earlier, budget)
            swapped = self._swap(runs, ending.status.samples, budget)
        return min(ending.rank, fused, swapped)

    def _fuse(
        self, stage: Stage, ending: Ending, earlier: np.ndarray | None, budget: Budget
    ) -> Rank:
        model, found, deadline = self.layout.model, ending.status.samples, self.session.deadline
        self.fused = None
        if not stage.options.fuse or self.view.problem.constraints:
            return WORST
        if budget.is_called_off() or self.session.seconds_left < 0:
            return WORST
        groups = stage.shards * math.gcd(self.plan.fusions, len(found.energies) // stage.shards)
        self.fused = samples.fused_by_shard(model, found, groups, ending.status.steps, deadline)
        rank = self.view.offer_spins(model.lift(self.fused), "fusion", stage.origin != "best")
        samples.fuse_into_best(self.view, model, self.fused, earlier, deadline)
        budget.spend(groups * work.A_RUN)
        return rank

    def _swap(self, runs: StageRuns, found: Samples, budget: Budget) -> Rank:
        """Polish each shard's best sample by moves that keep the counting rows."""
        stage, layout = runs.stage, self.layout
        if not (isinstance(layout, LayoutWithCounts) and stage.options.polish):
            return WORST
        must_stop = budget._replace(end=math.inf, latest=self.session.deadline).must_stop
        best = samples.by_shard(found, stage.shards).T[: stage.shards]
        spins = np.column_stack([layout.swaps.improved(each, must_stop) for each in best])
        return self.view.offer_spins(layout.model.lift(spins), runs.name, stage.origin != "best")

    def _take_stock(self, stage: Stage, ending: Ending) -> None:
        status = ending.status
        energies = status.samples.energies
        if self.lowest is None or energies.min() < self.lowest.energies.min():
            self.lowest = status.samples
        self._longest_run = max(self._longest_run, status.steps)
        self._has_come_to_rest = status.converged
        self._was_cut_short |= not status.complete
        if stage.origin == "fresh" and self._start.spins is None:
            # Shards are independent. The round counts once, and each further one that is as low.
            rounding = samples.FLOAT32_ERROR / 2 * self.layout.model.total_weight
            lowest = energies.reshape(stage.shards, -1).min(axis=1)
            for _ in range(np.sum(lowest <= lowest.min() + rounding) - 1):
                self._agreement.add(ending.rank)

    def _count_the_round(self, ranks: list[Rank]) -> None:
        """Runs from the user's start are not independent."""
        self._is_confirmed = False
        if ranks and self._start.spins is None:
            best = self.pool.best_rank
            self._agreement.add(min(ranks))
            is_best = not self.pool.needs_an_answer and is_as_good(min(ranks), best)
            self._is_confirmed = is_best and self._agreement.votes_for(best) >= 2
