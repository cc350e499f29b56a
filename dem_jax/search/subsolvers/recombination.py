"""Generations on a thin graph: gather the answers of many short runs, and search the problem left by their differences.

That smaller problem is searched in the same way, and so on, until one is small enough for its runs to agree.
"""

import numpy as np

from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.runtime.layout import Layout, laid_out_like
from dem_jax.runtime.stages import Plan
from dem_jax.search import recipes, samples
from dem_jax.search.pool import Pool, View
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers import enumeration
from dem_jax.search.subsolvers.chain import Chain, on_couplings
from dem_jax.transforms.base import Context
from dem_jax.transforms.contraction import contracted
from dem_jax.transforms.model import model_of
from dem_jax.transforms.presolve import presolve

PARENTS = (8, 14, 20)
"""In the first generations; later ones keep the last number."""
ELDERS = 4
"""The children of so many earlier generations are parents too."""
GROWTH = 1.5
"""Of the runs' length, from one generation to the next."""
LEAST_SHRINKING = 0.7
"""A problem that keeps more than this share of the spins is not worth a generation of its own."""
RECOMBINING_SHARE = 0.4
"""About the most that recombining takes, of the time that went into the parents."""


def if_thin(job: Job) -> Subsolver | None:
    return on_couplings(recipes.for_recombination, Recombination)(job)


class Recombination(Chain):
    """A slice is one generation. Without a time limit there is only one."""

    def __init__(self, job: Job, layout: Layout, plan: Plan) -> None:
        super().__init__(job, layout, plan)
        self.name, self._generation, self._elders = "recombination", 0, list[np.ndarray]()

    def run(self, budget: Budget) -> None:
        began, count = self.session.working_clock(), PARENTS[min(self._generation, len(PARENTS) - 1)]
        self._breed(budget, count, GROWTH**self._generation, may_recombine=True)
        self._generation, self.has_had_its_usual_run = self._generation + 1, True
        self.next_seconds = GROWTH * (self.session.working_clock() - began)
        self.is_finished = self.is_finished or not self.job.fills_time

    def _breed(self, budget: Budget, count: int, length: float, may_recombine: bool) -> None:
        parents = self._parents(budget, count, length)
        if not may_recombine or len(parents) < 2 or self.has_converged or budget.must_stop():
            return
        model, best = self.layout.model, samples.as_spins(self.view, self.layout.model, self.view.incumbent)
        assert best is not None
        crossings = contracted(self.view.problem, model, np.column_stack([best, *self._elders, *parents]))
        self._search(pool := Pool(crossings.problem), budget, count, GROWTH * length)
        if pool.answers:
            child = samples.as_spins(self.view, model, crossings.lift(pool.incumbent.x[:, None]))
            assert child is not None
            self._elders = [*self._elders, child[:, 0]][-ELDERS:]
            self.view.offer_spins(model.lift(fuse_spins(model.upper, np.hstack([child, best]))[:, None]), self.name)

    def _parents(self, budget: Budget, count: int, length: float) -> list[np.ndarray]:
        """Run rounds until there are enough, or only enough time to recombine those that there are."""
        parents, began = list[np.ndarray](), self.session.working_clock()
        while len(parents) < count and not self.has_converged:
            self.run_round(budget, length)
            self.has_converged = not self.job.fills_time and self.agree()
            if self.fused is None:
                break
            parents += [*self.fused.T, *self._from_other_machines(self.fused)]
            spent = self.session.working_clock() - began
            needed = spent * (RECOMBINING_SHARE + self.fused.shape[1] / len(parents))
            if budget.must_stop() or (len(parents) > 2 and budget.seconds_left < needed):
                self.was_cut_short = True
                break
        return parents

    def _from_other_machines(self, own: np.ndarray) -> list[np.ndarray]:
        view, model = self.view, self.layout.model
        theirs = samples.as_spins(view, model, view.exchange_parents(lambda: view.problem.from_spins(model.lift(own))))
        return [] if theirs is None else list(theirs.T)

    def _search(self, pool: Pool, budget: Budget, count: int, length: float) -> None:
        """The contracted problem has a pool of its own, since its best crossing is wanted even if it is no gain."""
        view, request = View(pool, presolve(pool.problem, Context())), self.job.request.with_options(fill_time=False)
        job = Job(view, self.session, request)
        if (tiny := enumeration.if_tiny(job)) is not None:
            tiny.run(budget)
            return
        layout = laid_out_like(self.layout, model_of(view.problem))
        smaller = Recombination(job, layout, recipes.thin(request.options, layout))
        smaller.prepare()
        smaller._breed(budget, count, length, may_recombine=layout.model.n < LEAST_SHRINKING * self.layout.model.n)
