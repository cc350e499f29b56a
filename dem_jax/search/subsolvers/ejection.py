"""Ejection chains: their plan. They search integers, products in rows and soft rows as they are."""

import math

from dem_jax.algorithms.ejection_chains import ejection_chains
from dem_jax.model.problem import is_plain
from dem_jax.runtime import solvers
from dem_jax.runtime.integer_layout import IntegerLayout, integer_layout
from dem_jax.runtime.stages import Origin, Plan, Stage, stage_of
from dem_jax.search.budget import Budget
from dem_jax.search.lengths import GROWTH
from dem_jax.search.subsolver import Job, Status
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.subsolvers.enumeration import is_tiny

FIRST_SWEEPS = 30
"""The length of an anneal in the first round, unless that is more than the usual work."""
LEAST_SWEEPS = 3
"""No anneal is shorter, however large the problem."""
LEAST_WORK = 2e6
"""Nor does any visit fewer entries, however small the problem."""
USUAL_WORK = 2.5e7
"""Without a time limit, the rounds grow until an anneal visits this many entries."""
USUAL_WORK_WITHOUT_ROWS = 7.5e6
"""The same, for a problem that the searches on bits take turns at too."""
SWEEPS_TO_COOL = 100
"""A shorter anneal begins less hot."""
WARM_HEAT = 0.1
"""An anneal from the incumbent or the user's start begins with this share of the usual heat."""
AGREEMENT = 4
"""The search has converged once so many anneals have ended at the best answer."""


class EjectionChains(Chain):
    """A round is two anneals on each core: one goes on by itself, and one from the incumbent."""

    def run(self, budget: Budget) -> Status:
        status = super().run(budget)
        # What it has made of the incumbent is its own if that was a gain.
        self.view.own_best = min(self.view.own_best, self.view.best_gain)
        # This lets the claims see whether the answer has every term at its best.
        self.view.offer_bound(-math.inf)
        return status


def if_general(job: Job) -> Chain | None:
    problem = job.view.problem
    if is_plain(problem) or is_tiny(problem):
        return None
    layout = integer_layout(problem)
    return EjectionChains(job, layout, _plan(job, layout))


def _plan(job: Job, layout: IntegerLayout) -> Plan:
    """The user's `steps` count sweeps, in which each variable has about one move."""
    options = job.request.options
    sweep = layout.integers.sweep_work(layout.entries)
    first = max(min(FIRST_SWEEPS * sweep, USUAL_WORK), LEAST_SWEEPS * sweep, LEAST_WORK)
    usual = USUAL_WORK if job.view.problem.constraints else USUAL_WORK_WITHOUT_ROWS
    round_count = 1 + max(math.ceil(math.log(usual / first, GROWTH)), 1)
    if options.steps is not None:
        first = options.steps * sweep
        round_count = 1

    def stage(origin: Origin, heat: float) -> Stage:
        given = {
            "steps": math.ceil(first / layout.work),
            "workers": options.workers,
            "heat": heat,
            "goes_on": origin == "fresh",
            "steps_to_cool": SWEEPS_TO_COOL * sweep / layout.work,
        }
        solver = solvers.Solver("ejection_chains", ejection_chains())
        return stage_of(solvers.request(solver, given), layout, origin)

    first_heat = 1.0 if job.view.starts is None else WARM_HEAT
    stages = (stage("fresh", first_heat), stage("best", WARM_HEAT))
    return Plan(stages, round_count, agreement=AGREEMENT)
