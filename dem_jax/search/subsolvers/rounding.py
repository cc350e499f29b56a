"""Relax, and then let DEM round: for a convex objective on integers, without rows.

The first QUBO has a bit for each variable, which chooses between the floor and the ceiling of the
relaxation's optimum. Each later one chooses between the best answer and a step away from it.
Unlike K-best search, this needs no factorisation, so it serves large sparse matrices.
"""

import math
from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.search import recipes
from dem_jax.search.budget import Budget
from dem_jax.search.lengths import GROWTH
from dem_jax.search.links import USUAL_ROUNDS
from dem_jax.search.subsolver import Job, Report, Role, Status, Subsolver
from dem_jax.search.subsolvers import chains
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.transforms import convex
from dem_jax.transforms.convex import Quadratic

MOST_GROWTH = 81
DOUBT = 0.3
"""A step goes towards the relaxation's optimum, but for noise of this deviation on that."""


def if_convex(job: Job) -> Subsolver | None:
    """A bit has no square, so the relaxation of a problem with some would not be convex."""
    problem = job.view.problem
    if problem.bounds.is_bit.any() or not convex.looks_convex(problem):
        return None
    subsolver = Rounding(job)
    return subsolver if subsolver.has_a_chain else None


class Rounding(Subsolver):
    """A slice is one run of DEM's path on one QUBO. After one without a gain, they get longer."""

    role = Role.SEARCH

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem = self.view.problem
        self._rng = np.random.default_rng([job.session.seed, 5])
        self._optimum = convex.box_optimum(
            Quadratic.of(problem), problem.bounds, must_stop=lambda: job.session.seconds_left <= 0
        )
        self._chain = self._chain_around(self._optimum)
        if self._chain is not None:
            self.resource = self._chain.resource
        self._report = Report(job.request)
        self._multiple = 1.0
        self._rounds = 0

    @property
    def has_a_chain(self) -> bool:
        return self._chain is not None

    def set_up_seconds(self) -> float:
        return self._chain.set_up_seconds() if self._chain else 0.0

    def prepare(self) -> list[Future[Any]]:
        return self._chain.prepare() if self._chain else []

    def run(self, budget: Budget) -> Status:
        assert self._chain is not None
        gains = self.view.gains
        self._chain.run_round(budget, self._multiple)
        self._rounds += 1
        self._report = self._report._replace(stages=self._chain.report().stages)
        if self.view.gains == gains or self._rounds == 1:
            self._multiple = min(GROWTH * self._multiple, MOST_GROWTH)
        best = self.view.incumbent
        if best is None or self.session.seconds_left <= 0:
            return Status.FINISHED
        towards = self._optimum - best[:, 0] + DOUBT * self._rng.normal(size=len(best))
        self._chain = self._chain_around(best[:, 0] + np.sign(towards) / 2)
        if self._chain is None:
            return Status.FINISHED
        return Status.WORKING if self._rounds < USUAL_ROUNDS else Status.SETTLED

    def report(self) -> Report:
        return self._report

    def _chain_around(self, point: np.ndarray) -> Chain | None:
        view = self.view.through(convex.around(self.view.problem, point))
        job = self.job._replace(view=view, request=self.job.request.with_options(initial=None))
        return chains.made(job, chains.for_couplings(job), recipes.path, fusion_degree=math.inf)
