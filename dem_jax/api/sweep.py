"""A sweep over ranks and seeds as one `vmap`.

Every lane's factor is padded with zero columns to the largest rank. The built-in gradients, noise and cone programs all
keep those columns zero, so a lane follows the run that `solve` makes at that rank and seed. A user's code may not, and
so gets one `vmap` for each rank.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from dem_jax.algorithms import Algorithm
from dem_jax.algorithms.builtin import Builtin
from dem_jax.api.solve import check_problem
from dem_jax.core.memory import check_memory
from dem_jax.core.problem import Problem
from dem_jax.runtime import compiler, devices, programs, solvers, starts
from dem_jax.runtime.layout import layout_of
from dem_jax.runtime.placement import for_device
from dem_jax.runtime.programs import Sampled, Scored, Search
from dem_jax.runtime.runner import Samples
from dem_jax.runtime.schedule import Chunk, Schedule
from dem_jax.runtime.stages import Stage, layout_spec, resolved
from dem_jax.search import samples
from dem_jax.search.pool import Pool, View

_PER_RUN = ("rank", "replicas", "initial", "factor", "record", "keep", "workers")


@dataclass(frozen=True, eq=False)
class RankSweep:
    """Objectives in the user's terms, with one row per rank and one column per seed.

    Attributes:
        expected: the mean objective of the final factor's roundings.
        best: the objective that `solve` would return.
        values: the objective of each rounding, along a last axis.
        converged: whether the run stopped because it had converged, and not for lack of steps.
    """

    ranks: tuple[int, ...]
    seeds: tuple[int, ...]
    expected: np.ndarray
    best: np.ndarray
    values: np.ndarray
    seconds: float
    compile_seconds: float
    converged: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))


def rank_sweep(
    problem: Problem, solver: str | Algorithm[Any], ranks: Iterable[int], seeds: Iterable[int] = (0,), **options: Any
) -> RankSweep:
    """Run an algorithm that has a factor at every rank and seed, with one compilation.

    Each lane equals `solve(problem, solver, seed, rank=rank, replicas=1, **options)` but for float32 rounding, which
    a long run can amplify into another local minimum.

    Args:
        problem: any on bits or spins, without constraints.
        solver: "dem_rc", "dem_annealed", "dem_exact" or "gw_sdp", or such an algorithm. One of your own needs a
            `factor`, and an `init` that takes the starting factor as `start`. It is compiled once for each rank,
            and so is a solver that is given an `optimizer`.
        ranks: the ranks to try.
        seeds: the seeds to try at each.
        **options: the solver's other options.

    Returns:
        The `expected` and the `best` objective, each (ranks, seeds), and the `values` of all the roundings.

    Example:
        >>> import dem_jax
        >>> triangle = dem_jax.from_maxcut([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
        >>> dem_jax.rank_sweep(triangle, "dem_rc", ranks=[2, 3], steps=20).best.tolist()
        [[2.0], [2.0]]
    """
    started = time.perf_counter()
    check_problem(problem, "rank_sweep")
    if problem.constraints:
        raise ValueError("a rank sweep cannot keep constraints; sweep problem.with_penalties() instead")
    found = _sweepable(solver)
    if fixed := [name for name in _PER_RUN if name in options]:
        raise ValueError(f"a rank sweep sets {fixed[0]} itself")
    ranks = tuple(solvers.request(found, {"rank": rank}).as_dict()["rank"] for rank in ranks)
    seeds = tuple(starts.checked_seed(seed) for seed in seeds)
    if not ranks or not seeds:
        raise ValueError("a rank sweep needs at least one rank and one seed")
    request = solvers.request(found, options | {"replicas": 1, "workers": 1})
    method = request.solver.algorithm
    is_ours = isinstance(method, Builtin) and not method.holds_users_code
    parts = [_swept(problem, request, batch, seeds) for batch in ([ranks] if is_ours else zip(ranks, strict=True))]
    arrays = ("expected", "best", "values", "converged")
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays}
    compile_seconds = sum(part.compile_seconds for part in parts)
    return RankSweep(ranks, seeds, seconds=time.perf_counter() - started, compile_seconds=compile_seconds, **joined)


def _swept(problem: Problem, given: solvers.Request, ranks: tuple[int, ...], seeds: tuple[int, ...]) -> RankSweep:
    """In one `vmap`."""
    started, request = time.perf_counter(), solvers.request(given.solver, given.as_dict() | {"rank": max(ranks)})
    layout = layout_of(problem, layout_spec(request))
    model, shape = layout.model, (len(ranks), len(seeds))
    if not model.matrix.nnz:
        raise ValueError("the objective is constant, so there is nothing to sweep")
    stage = Stage(resolved(request, layout))
    check_memory(4 * stage.numbers_held(layout) * len(ranks) * len(seeds), "this sweep")

    keys, factors = [], []
    for rank in ranks:
        for seed in seeds:
            key, rng = starts.shard_randomness(seed, 0, 0)
            keys.append(key)
            factor = layout.padded(starts.start_factor(rng, model.n, rank))
            factors.append(np.pad(factor, ((0, 0), (0, max(ranks) - rank))))
    cpu, steps = devices.choose(None).loops[0], stage.options.steps
    search = Search(for_device(stage.algorithm, model.scale), cast(Array, np.stack(keys)), layout.couplings(cpu))
    arguments = (search, np.stack(factors), Schedule.of(steps).chunk(steps))
    future, began = (
        compiler.executable(_polished_lanes if stage.options.polish else _lanes, arguments, cpu),
        time.perf_counter(),
    )
    was_ready, program = future.done(), future.result()
    compile_seconds = 0.0 if was_ready else time.perf_counter() - began
    sampled, scored, converged = jax.device_get(compiler.call(program, *arguments))

    best = []
    for lane in map(Samples, scored.spins[:, : model.n], scored.energies):
        view = View(Pool(problem))
        samples.offer(view, layout, lane, stage.name)
        if stage.options.fuse:
            samples.fuse_into_best(view, model, samples.fused_by_shard(model, lane, 1, steps, np.inf), None, np.inf)
        best.append(view.pool.incumbent.objective)
    expected = model.objective(
        np.reshape([model.expectation(factor) for factor in sampled.factor[:, : model.n]], shape)
    )
    values = model.objective(np.reshape([model.energies(lane) for lane in sampled.spins[:, : model.n]], (*shape, -1)))
    seconds, converged = time.perf_counter() - started, np.reshape(converged, shape)
    return RankSweep(ranks, seeds, expected, np.reshape(best, shape), values, seconds, compile_seconds, converged)


def _sweepable(solver: str | Algorithm[Any]) -> solvers.Solver:
    found = solvers.get(solver)
    if found.algorithm is None or not found.algorithm.has_factor or found.name == "dem_angle":
        names = "dem_rc, dem_annealed, dem_exact, gw_sdp or an Algorithm with a factor"
        raise ValueError(f"a rank sweep runs {names}, not {found.name!r}")
    if not found.algorithm.takes_start:
        raise TypeError(
            f"a rank sweep hands each lane its factor, so the init of {found.name} needs a parameter `start`"
        )
    return found


def _lanes(search: Search, factors: Array, chunk: Chunk, polish: bool = False) -> tuple[Sampled, Scored, Array]:
    """`search` has one key for each of the `factors`."""

    def lane(key: Array, factor: Array) -> tuple[Sampled, Scored, Array]:
        own = search._replace(key=key)
        end = programs.advance(own, programs.init(own, factor), chunk)
        sampled, score = programs.sample(own, end.state), programs.polish_and_score if polish else programs.score
        return sampled, score(own.couplings, sampled.spins), end.converged

    return jax.vmap(lane)(search.key, factors)


def _polished_lanes(search: Search, factors: Array, chunk: Chunk) -> tuple[Sampled, Scored, Array]:
    return _lanes(search, factors, chunk, polish=True)
