"""A short tabu search on the host, before anything compiled. If its walks agree, the solve never needs JAX."""

import numpy as np

from dem_jax.heuristics import tabu
from dem_jax.model.problem import Problem
from dem_jax.model.recent import spin_form
from dem_jax.model.resolution import blind_below
from dem_jax.search.subsolver import Budget, Job, Report, Subsolver
from dem_jax.search.subsolvers import prover
from dem_jax.search.subsolvers.enumeration import is_tiny

WALKS, MOVES_A_SPIN = 32, 3
MOST_WORK = 1.5e6
"""Flips that it may look at. That takes about as long as the compiled search of such a problem."""
CALL_SPINS = 64
"""A move on fewer spins is no quicker, since NumPy's calls then take most of its time."""
AGREEMENT = 6
"""The walks that must end at the lowest energy."""
CLOSE = 0.01
"""Of a typical field. Minima that lie closer than this are a sign of penalties, under which walks agree too easily."""


def if_small(job: Job) -> Subsolver | None:
    """It leaves the problem to a proof if one is tried, and to the compiled searches if options are meant for those."""
    problem, options = job.view.problem, job.request.options
    has_options = any(getattr(options, name) is not None for name in ("steps", "replicas", "initial", "rank", "rounds"))
    if has_options or options.layout == "sparse" or is_tiny(problem) or not _affordable_rounds(problem):
        return None
    return None if job.proof or prover.if_asked_or_likely(job) or blind_below(problem) else Opening(job)


def _affordable_rounds(problem: Problem) -> int:
    return int(MOST_WORK // (WALKS * MOVES_A_SPIN * problem.n * max(problem.n, CALL_SPINS)))


class Opening(Subsolver):
    name, waits, sees_every_term = "tabu", False, False
    _rounds = 0

    def run(self, budget: Budget) -> None:
        matrix, rng = spin_form(self.view.problem)[0].toarray(), np.random.default_rng([self.session.seed, 3])
        spins, energies, self.is_finished = np.zeros((0, len(matrix))), np.zeros(0), True
        agree, rounding, close = False, 1e-12 * np.abs(matrix).sum(), CLOSE * np.linalg.norm(matrix, axis=1).mean()
        while not (
            agree or self._rounds >= _affordable_rounds(self.view.problem) or (self._rounds and budget.must_stop())
        ):
            starts = rng.choice([-1.0, 1.0], (WALKS, len(matrix)))
            spins = np.vstack([spins, tabu.walks(matrix, starts, MOVES_A_SPIN * len(matrix), rng)])
            energies, self._rounds = np.sum(spins * (spins @ matrix), axis=1), self._rounds + 1
            gaps = energies - energies.min()
            if ((rounding < gaps) & (gaps < close)).any():
                break
            agree = np.sum(gaps <= rounding) >= AGREEMENT
        self.session.count(runs=1, steps=self._rounds * MOVES_A_SPIN * len(matrix))
        _, distinct = np.unique(energies, return_index=True)
        self.view.offer_spins(spins[distinct[: self.pool.keep]].T, self.name)
        self.has_converged = bool(agree) and self.view.own_best <= self.pool.best_rank
        if self.has_converged:
            self.pool.solved.add(self.view.problem)

    def report(self) -> Report:
        request, moves = self.job.request, MOVES_A_SPIN * self.view.problem.n
        settings = {"replicas": WALKS * self._rounds, "steps": 1, "moves": moves}
        request = request.with_options(fuse=bool(request.options.fuse), layout="dense")
        return Report(request, on_host=((self.name, settings),))
