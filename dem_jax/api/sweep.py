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
from dem_jax.model.problem import Problem
from dem_jax.runtime import compiler, devices, programs, solvers, starts
from dem_jax.runtime.devices import DeviceChoice, Devices
from dem_jax.runtime.layout import Layout, layout_of
from dem_jax.runtime.placement import for_device
from dem_jax.runtime.programs import Sampled, Scored, Search
from dem_jax.runtime.runner import Samples
from dem_jax.runtime.schedule import Chunk, Schedule
from dem_jax.runtime.session import is_pending
from dem_jax.runtime.stages import Stage, layout_spec, stage_of
from dem_jax.search import samples
from dem_jax.search.view import View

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
    problem: Problem,
    solver: str | Algorithm[Any],
    ranks: Iterable[int],
    seeds: Iterable[int] = (0,),
    *,
    device: DeviceChoice = None,
    **options: Any,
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
        device: as for `solve`. Several devices share the lanes.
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
    problem = problem if problem.kind == "integer" else problem._discrete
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
    batches, offered = [ranks] if is_ours else zip(ranks, strict=True), devices.choose(device)
    parts = [_swept(problem, request, batch, seeds, offered) for batch in batches]
    arrays = ("expected", "best", "values", "converged")
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in arrays}
    compile_seconds = sum(part.compile_seconds for part in parts)
    return RankSweep(ranks, seeds, seconds=time.perf_counter() - started, compile_seconds=compile_seconds, **joined)


def _swept(
    problem: Problem, given: solvers.Request, ranks: tuple[int, ...], seeds: tuple[int, ...], offered: Devices
) -> RankSweep:
    """In one `vmap` on each device."""
    started, request = time.perf_counter(), solvers.request(given.solver, given.as_dict() | {"rank": max(ranks)})
    layout = layout_of(problem, layout_spec(request, offered.accelerators))
    model, shape = layout.model, (len(ranks), len(seeds))
    if not model.matrix.nnz:
        raise ValueError("the objective is constant, so there is nothing to sweep")
    stage = stage_of(request, layout)
    layout.check_memory(4 * stage.numbers_held(layout) * len(ranks) * len(seeds), "this sweep")

    keys, factors = [], []
    for rank in ranks:
        for seed in seeds:
            key, rng = starts.shard_randomness(seed, 0, 0)
            keys.append(key)
            factor = layout.padded(starts.start_factor(rng, model.n, rank))
            factors.append(np.pad(factor, ((0, 0), (0, max(ranks) - rank))))
    (sampled, scored, converged), compile_seconds = _run_lanes(
        layout, stage, np.stack(keys), np.stack(factors), offered
    )

    assert sampled.factor is not None

    best = []
    for lane in map(Samples, scored.spins[:, : model.n], scored.energies):
        view = View.apart(problem)
        samples.offer(view, layout, lane, stage.name)
        if stage.options.fuse:
            fused = samples.fused_by_shard(model, lane, 1, stage.options.steps, np.inf)
            samples.fuse_into_best(view, model, fused, None, np.inf)
        best.append(view.pool.incumbent.objective)
    expected = model.objective(
        np.reshape([model.expectation(factor) for factor in sampled.factor[:, : model.n]], shape)
    )
    values = model.objective(np.reshape([model.energies(lane) for lane in sampled.spins[:, : model.n]], (*shape, -1)))
    seconds, converged = time.perf_counter() - started, np.reshape(converged, shape)
    return RankSweep(ranks, seeds, expected, np.reshape(best, shape), values, seconds, compile_seconds, converged)


def _run_lanes(
    layout: Layout, stage: Stage, keys: np.ndarray, factors: np.ndarray, offered: Devices
) -> tuple[tuple[Sampled, Scored, np.ndarray], float]:
    """What `_lanes` gives, on the host, and the seconds that went to compiling it."""
    method, steps = for_device(stage.algorithm, layout.model.scale), stage.options.steps
    function = _polished_lanes if stage.options.polish else _lanes
    used = layout.devices(offered)[: len(keys)]
    calls, futures = [], []
    for device, lanes in zip(used, np.array_split(np.arange(len(keys)), len(used)), strict=True):
        search = Search(method, cast(Array, keys[lanes]), layout.couplings(device))
        calls.append((search, factors[lanes], Schedule.of(steps).chunk(steps)))
        futures.append(compiler.executable(function, calls[-1], device))

    began, must_wait = time.perf_counter(), is_pending(futures)
    with layout.naming_a_lack_of_memory("this sweep"):
        compiled = [future.result() for future in futures]
        compile_seconds = time.perf_counter() - began if must_wait else 0.0
        parts = jax.device_get([compiler.call(program, *each) for program, each in zip(compiled, calls, strict=True)])
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), compile_seconds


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
