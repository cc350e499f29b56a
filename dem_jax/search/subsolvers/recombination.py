"""Generations on a thin graph: gather the answers of many short runs, and search their differences.

The problem that those leave is searched in the same way, and so on, until one is small enough for
its runs to agree.
"""

import numpy as np

from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.runtime.layout import Layout, laid_out_like
from dem_jax.runtime.stages import Plan
from dem_jax.search import recipes, samples
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Status, Subsolver
from dem_jax.search.subsolvers import chains, enumeration
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.view import View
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
"""About the most that recombining takes, of what went into the parents."""


def if_thin(job: Job) -> Subsolver | None:
    spec = chains.for_couplings(job)
    return chains.made(job, spec, recipes.for_recombination, samples.FUSION_DEGREE, Recombination)


class Recombination(Chain):
    """A slice is one generation, and the first is its usual work."""

    def __init__(self, job: Job, layout: Layout, plan: Plan) -> None:
        name = job.view.name
        super().__init__(chains.named_by_its_stages(job), layout, plan)
        self.view.name = name
        self._generation = 0
        self._elders: list[np.ndarray] = []
        self._has_converged = False

    def run(self, budget: Budget) -> Status:
        count = PARENTS[min(self._generation, len(PARENTS) - 1)]
        has_run = self._breed(budget, count, GROWTH**self._generation, may_recombine=True)
        self._generation += 1
        if not has_run:
            return Status.FINISHED
        return Status.CONVERGED if self._has_converged else Status.SETTLED

    def _breed(self, budget: Budget, count: int, length: float, may_recombine: bool) -> bool:
        """Return whether there was time for any parent."""
        had_converged = self._has_converged
        parents = self._parents(budget, count, length)
        has_just_converged = self._has_converged and not had_converged
        if may_recombine and len(parents) > 1 and not (has_just_converged or budget.must_stop()):
            self._recombine(parents, budget, count, length)
        return bool(parents)

    def _recombine(
        self, parents: list[np.ndarray], budget: Budget, count: int, length: float
    ) -> None:
        model = self.layout.model
        best = samples.as_spins(self.view, model, self.view.incumbent)
        assert best is not None
        family = np.column_stack([best, *self._elders, *parents])
        crossings = contracted(self.view.problem, model, family)
        # Its best crossing is wanted even if it is no gain, so it has a pool of its own.
        apart = View.apart(crossings.problem)
        self._search(apart, budget, count, GROWTH * length)
        if apart.incumbent is not None:
            child = samples.as_spins(self.view, model, crossings.lift(apart.incumbent))
            assert child is not None
            self._elders = [*self._elders, child[:, 0]][-ELDERS:]
            fused = fuse_spins(model.upper, np.hstack([child, best]))
            self.view.offer_spins(model.lift(fused[:, None]))

    def _parents(self, budget: Budget, count: int, length: float) -> list[np.ndarray]:
        """Run rounds until there are enough, or only the time to recombine them is left."""
        parents: list[np.ndarray] = []
        began = budget.clock.used()
        while len(parents) < count:
            self.run_round(budget, length)
            if self.fused is None:
                break
            parents += [*self.fused.T, *self._from_other_machines(self.fused)]
            if self.has_agreed() and not self._has_converged:
                self._has_converged = True
                break
            spent = budget.clock.used() - began
            needed = spent * (RECOMBINING_SHARE + self.fused.shape[1] / len(parents))
            if budget.must_stop() or (len(parents) > 2 and budget.left < needed):
                break
        return parents

    def _from_other_machines(self, own: np.ndarray) -> list[np.ndarray]:
        view, model = self.view, self.layout.model
        received = view.exchange_parents(lambda: view.problem.from_spins(model.lift(own)))
        theirs = samples.as_spins(view, model, received)
        return [] if theirs is None else list(theirs.T)

    def _search(self, apart: View, budget: Budget, count: int, length: float) -> None:
        form = presolve(apart.problem, Context())
        assert form is not None
        job = Job(apart.through(form), self.session, self.job.request)
        if (tiny := enumeration.if_tiny(job)) is not None:
            tiny.run(budget)
            return
        layout = laid_out_like(self.layout, model_of(form.problem))
        smaller = Recombination(job, layout, recipes.thin(job.request.options, layout))
        has_shrunk = layout.model.n < LEAST_SHRINKING * self.layout.model.n
        smaller._breed(budget, count, length, may_recombine=has_shrunk)
