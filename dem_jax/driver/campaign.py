"""Spend a budget on a plan: rounds of its stages, each round longer than the last, passing answers along."""

import math
import time
from typing import Any

import numpy as np

from dem_jax.driver.fusion import fuse_spins
from dem_jax.driver.loop import Pace, Run, Samples
from dem_jax.driver.session import Session
from dem_jax.solvers.base import Plan, Stage
from dem_jax.solvers.model import Model

GROWTH = 3.0
"""Early rounds give early answers; at this growth the last round still gets about two thirds of the time."""


class Campaign:
    """Runs a plan, and offers what it finds to the session's archive.

    Attributes:
        lowest: the samples of the run that had the lowest energy.
        longest_run: the most steps that any one run took.
        converged: whether the last run ended because it had.
        cut_short: whether the clock took steps from any run.
    """

    def __init__(
        self, session: Session, model: Model, seed: int, initial: np.ndarray | None, factor: np.ndarray | None
    ) -> None:
        self.session, self.model, self.seed, self.initial, self.factor = session, model, seed, initial, factor
        self.lowest: Samples | None = None
        self.longest_run, self.converged, self.cut_short = 0, False, False
        self._previous, self._runs = initial, 0

    def run(self, plan: Plan, timed: bool, stretch: bool) -> None:
        """Run until the deadline if `timed`, or else the plan's own rounds. `stretch` lets later rounds be longer."""
        session = self.session
        stages = [stage for stage in plan.stages if timed or not stage.spare]
        paces, scale, fill, rounds = [Pace() for _ in stages], 1.0, False, 0
        while timed or rounds < plan.rounds:
            began, compiled = time.perf_counter(), session.compile_seconds
            for k, (stage, pace) in enumerate(zip(stages, paces, strict=True)):
                share = stage.share / sum(later.share for later in stages[k:])
                steps = math.inf if fill and stage.solver.stretches else round(stage.options.steps * scale)
                if not self._run_stage(stage, steps, share, pace) or session.must_stop:
                    self.cut_short = True
                    return
            rounds += 1
            if stretch:
                growth = min(GROWTH, plan.longest / scale)
                seconds = growth * (time.perf_counter() - began - (session.compile_seconds - compiled))
                scale *= growth
                # If the round after next would be a stub, let the next one take all the time there is.
                fill = timed and session.seconds_left < seconds * (1 + min(GROWTH, plan.longest / scale) * 0.6)

    def _run_stage(self, stage: Stage, steps: float, share: float, pace: Pace) -> bool:
        """Return whether there was time for it."""
        session, fresh = self.session, stage.start == "fresh"
        if pace.finish_seconds is not None and session.seconds_left < 1.2 * pace.finish_seconds + pace.step_seconds:
            return False
        spins = self.initial if fresh else self._previous if stage.start == "previous" else self._best()
        run = Run(session, self.model, stage, self.seed, self._runs, spins, self.factor if fresh else None)
        self._runs += 1
        deadline = time.perf_counter() + share * session.seconds_left
        if deadline < math.inf and pace.finish_seconds is None:
            began = time.perf_counter()
            self._offer(run.samples(), stage)  # Gives a valid answer at once, and shows how long finishing takes.
            pace.finish_seconds = (time.perf_counter() - began) * (4 if stage.options.fuse else 1)

        def look() -> None:
            self._offer(run.samples(), stage)

        reserve = min(1.2 * (pace.finish_seconds or 0), (deadline - time.perf_counter()) / 2)
        schedule = run.advance(steps, deadline - reserve, pace, look if session.archive.has_target else None)
        began = time.perf_counter()
        self.conclude(run.samples(), stage, schedule.done)
        pace.finish_seconds = time.perf_counter() - began
        self.longest_run, self.converged = max(self.longest_run, schedule.done), run.converged
        self.cut_short |= schedule.done < steps and not run.converged
        for report in ({"runs": 1, "steps": schedule.done}, *run.reports()):
            session.diagnostics.update(report)
        return True

    def _best(self) -> np.ndarray | None:
        archive = self.session.archive
        if not archive.answers:
            return None
        return self.model.restrict(archive.problem.to_spins(archive.answers[0][1]).astype(np.int8)[:, None])

    def _offer(self, samples: Samples, stage: Stage) -> None:
        """Rescore in float64 every sample that float32 cannot rule out."""
        archive, order = self.session.archive, np.argsort(samples.energies, kind="stable")
        if archive.keep == 1:
            order = order[samples.energies[order] <= samples.energies[order[0]] + 2e-7 * self.model.total_weight]
        # Mirror images have the same energy, so only one of each pair needs scoring.
        distinct: dict[bytes, Any] = {}
        for k in order:
            distinct.setdefault(np.packbits(samples.spins[:, k] == samples.spins[0, k]).tobytes(), k)
        chosen = list(distinct.values())[: archive.keep + max(4, 2_000_000 // (self.model.matrix.nnz + 5000))]
        archive.offer_spins(self.model.lift(samples.spins[:, chosen]), stage.solver.name)

    def conclude(self, samples: Samples, stage: Stage, steps: int) -> None:
        """Score and fuse the samples of a run that took `steps` steps."""
        before = self._best()
        self._offer(samples, stage)
        if self.lowest is None or samples.energies.min() < self.lowest.energies.min():
            self.lowest = samples
        spins, energies = samples.spins, samples.energies
        if self.initial is not None and self._runs == 1:  # The next stage gets the warm start too, if it is good.
            spins, energies = np.hstack([spins, self.initial]), np.append(energies, self.model.energies(self.initial))
        self._previous = spins[:, np.argsort(energies, kind="stable")]
        best = self._best()
        if stage.options.fuse and best is not None and not self.session.must_stop:
            # Folding in a sample costs several steps, so a short run has only its best ones fused.
            columns = [best, self._previous[:, : 8 + steps // 12]] + ([] if before is None else [before])
            fused = fuse_spins(self.model.matrix, np.hstack(columns), self.session.deadline)
            self.session.archive.offer_spins(self.model.lift(fused[:, None]), "fusion")
