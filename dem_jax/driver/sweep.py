"""A sweep over ranks and seeds as one `vmap`.

Every lane's factor is padded with zero columns to the largest rank. Gradients, noise and cone programs all keep
those columns zero, so a lane follows the run that `solve` makes at that rank and seed.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array

from dem_jax import solvers
from dem_jax.core.limits import check_memory
from dem_jax.core.problem import Problem
from dem_jax.driver import starts
from dem_jax.driver.archive import Archive
from dem_jax.driver.campaign import Campaign
from dem_jax.driver.loop import Samples, Schedule, run_compiled
from dem_jax.driver.programs import Chunk, programs
from dem_jax.driver.session import Session
from dem_jax.maths.base import Couplings
from dem_jax.solvers.base import Kernels, Stage
from dem_jax.solvers.model import model_of

SWEEPABLE = ("dem_rc", "dem_annealed", "dem_exact")
_PER_RUN = ("rank", "replicas", "initial", "factor", "record", "keep", "workers")


@dataclass(frozen=True, eq=False)
class RankSweep:
    """Objectives in the user's terms, with one row per rank and one column per seed.

    Attributes:
        expected: the mean objective of the final factor's roundings.
        best: the objective that `solve` would return.
        values: the objective of each rounding, along a last axis.
    """

    ranks: tuple[int, ...]
    seeds: tuple[int, ...]
    expected: np.ndarray
    best: np.ndarray
    values: np.ndarray
    seconds: float
    compile_seconds: float


@cache
def _lanes(kernels: Kernels, polish: bool) -> Callable[..., Any]:
    init, advance, _ = programs(kernels)
    finish = programs(kernels, True, polish).finish

    def lane(couplings: Couplings, options: Any, key: Array, start: Array, chunk: Chunk) -> Any:
        state = advance(couplings, options, key, init(couplings, options, key, start), chunk)[0]
        return finish(couplings, options, key, state)

    return jax.vmap(lane, (None, None, 0, 0, None))


def rank_sweep(
    problem: Problem, solver: str, ranks: Iterable[int], seeds: Iterable[int] = (0,), **options: Any
) -> RankSweep:
    """Run `solver` at every rank and seed, with one compilation.

    Each lane equals `solve(problem, solver, seed, rank=rank, replicas=1, **options)` but for float32 rounding, which
    a long run can amplify into another local minimum.
    """
    started = time.perf_counter()
    if solver not in SWEEPABLE:
        raise ValueError(f"a rank sweep runs {', '.join(SWEEPABLE)}, not {solver!r}")
    if fixed := [name for name in _PER_RUN if name in options]:
        raise ValueError(f"a rank sweep sets {fixed[0]} itself")
    method = solvers.get(solver)
    checked: list[Any] = [method.options.parse({"rank": rank}, solver) for rank in ranks]
    ranks, seeds = tuple(each.rank for each in checked), tuple(starts.checked_seed(seed) for seed in seeds)
    if not ranks or not seeds:
        raise ValueError("a rank sweep needs at least one rank and one seed")
    given = method.options.parse(options | {"rank": max(ranks), "replicas": 1, "workers": 1}, solver)
    model, shape = model_of(problem, given.layout), (len(ranks), len(seeds))
    if not model.matrix.nnz:
        raise ValueError("the objective is constant, so there is nothing to sweep")
    stage = Stage(method, method.resolve(model, given))
    check_memory(4 * method.floats(model, stage.options) * len(ranks) * len(seeds), "this sweep")

    keys, factors = [], []
    for rank in ranks:
        for seed in seeds:
            key, rng = starts.shard_randomness(seed, 0, 0)
            keys.append(key)
            factors.append(np.pad(starts.start_factor(rng, model.n, rank), ((0, 0), (0, max(ranks) - rank))))
    session = Session(Archive(problem, 1, None, started), started, None, 1, False)
    try:
        device, steps = session.devices[0], stage.options.steps
        shared = (model.couplings(device), stage.options.for_device(model.scale))
        arguments = (*shared, np.stack(keys), np.stack(factors), Schedule(steps).chunk(steps, np.inf))
        assert method.kernels is not None
        (lanes,) = session.compile([(_lanes(method.kernels, stage.options.polish), arguments, device)])
        spins, energies, final, unpolished = jax.device_get(run_compiled(lanes, *arguments))
        best = []
        for block, values in zip(spins, energies, strict=True):
            session.archive = Archive(problem, 1, None, started)
            Campaign(session, model, 0, None, None).conclude(Samples(block, values, None, None, None), stage, steps)
            best.append(session.archive.answers[0][0])
    finally:
        session.close()
    expected = model.objective(np.reshape([model.expectation(factor) for factor in final], shape))
    values = model.objective(np.reshape([model.energies(lane) for lane in unpolished], (*shape, -1)))
    seconds = time.perf_counter() - started
    return RankSweep(ranks, seeds, expected, np.reshape(best, shape), values, seconds, session.compile_seconds)
