"""Run a plan in generations: gather the answers of many short runs, and search the problem left by their differences.

That smaller problem is searched in the same way, and so on, until one is small enough for its runs to agree.
"""

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np

from dem_jax.core.problem import from_terms
from dem_jax.driver import harvest
from dem_jax.driver.archive import Archive
from dem_jax.driver.layout import Layout, laid_out_like
from dem_jax.driver.plans import Plan
from dem_jax.driver.rounds import Summary, run_plan
from dem_jax.driver.session import Session
from dem_jax.driver.starts import Start
from dem_jax.heuristics.enumeration import ENUMERABLE, lowest_spins
from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.transforms.contraction import contracted
from dem_jax.transforms.model import model_of

PARENTS = (8, 14, 20)
"""In the first generations; later ones keep the last number."""
GROWTH = 1.5
"""Of the runs' length, from one generation to the next."""
LEAST_SHRINKING = 0.7
"""A problem that keeps more than this share of the spins is not worth a generation of its own."""
RECOMBINING_SHARE = 0.4
"""About the most that recombining takes, of the time that went into the parents."""


def in_generations(session: Session, layout: Layout, plan: Plan, start: Start, timed: bool) -> Iterator[Summary]:
    """`run_plan` for a plan that `recombines`. Without a time limit there is one generation."""
    elders: list[np.ndarray] = []  # The children of earlier generations.
    for number in itertools.count():
        count, length = PARENTS[min(number, len(PARENTS) - 1)], GROWTH**number
        generation = _Generation(session, layout, plan, count, length)
        summary = Summary()
        for summary in generation.gather(start, stops_at_agreement=not timed):
            yield summary
        if len(generation.parents) > 1 and not (summary.converged or session.must_stop):
            elders = [*elders[-3:], generation.child(elders)]
        ran_out = not generation.parents or (summary.cut_short and not generation.stopped_to_recombine)
        if not timed or session.must_stop or ran_out:
            return


class _Generation:
    def __init__(self, session: Session, layout: Layout, plan: Plan, count: int, length: float) -> None:
        self._session, self._layout, self._plan, self._count, self._length = session, layout, plan, count, length
        self.parents: list[np.ndarray] = []
        self.stopped_to_recombine = False

    def gather(self, start: Start, stops_at_agreement: bool) -> Iterator[Summary]:
        """Run rounds until there are enough parents, or only enough time to recombine those that there are."""
        session, began, compiled = self._session, time.perf_counter(), self._session.compile_seconds
        rounds = math.ceil(self._count / self._plan.stages[-1].shards)
        plan = self._plan.lengthened(self._length)._replace(round_count=rounds, most_growth=1)
        plan = plan if stops_at_agreement else plan._replace(agreement=math.inf)
        for summary in run_plan(session, self._layout, plan, start, timed=False, grow=False):
            yield summary
            if summary.fused is None:
                continue
            self.parents += list(summary.fused.T)
            spent = time.perf_counter() - began - (session.compile_seconds - compiled)
            next_round = spent * summary.fused.shape[1] / len(self.parents)
            if len(self.parents) > 2 and session.seconds_left < RECOMBINING_SHARE * spent + next_round:
                self.stopped_to_recombine = True
                yield summary._replace(cut_short=True, fused=None)
                return

    def child(self, elders: list[np.ndarray]) -> np.ndarray:
        """The best crossing that is found of the parents, the elders and the best answer. The archive gets it too."""
        session, model = self._session, self._layout.model
        best = harvest.best_spins(session.archive, model)
        assert best is not None
        upper, merges = contracted(model.upper, np.column_stack([best, *elders, *self.parents]))
        size = upper.shape[0]
        smaller = Archive(from_terms("ising", "min", np.zeros(size), upper, 0.0, range(size)), 1, None, 0.0)
        with session.using(smaller):
            self._search_smaller()
        child = merges.lift(smaller.best.x.astype(np.int8)[:, None]) if smaller.answers else best
        fused = fuse_spins(model.upper, np.hstack([child, best]))
        session.archive.offer_spins(model.lift(fused[:, None]), "recombination")
        return child[:, 0]

    def _search_smaller(self) -> None:
        session = self._session
        model = model_of(session.archive.problem, merge=True)
        if model.n <= ENUMERABLE or not model.matrix.nnz:
            spins = lowest_spins(model.upper, 1) if model.matrix.nnz else np.ones((model.n, 1), np.int8)
            session.archive.offer_spins(model.lift(spins), "exact")
            return
        layout = laid_out_like(self._layout, model)
        assert self._plan.recombines is not None
        generation = _Generation(session, layout, self._plan.recombines(layout), self._count, GROWTH * self._length)
        *_, summary = Summary(), *generation.gather(Start(None), stops_at_agreement=True)
        has_shrunk = model.n < LEAST_SHRINKING * self._layout.model.n
        if has_shrunk and len(generation.parents) > 1 and not (summary.converged or session.must_stop):
            generation.child([])
