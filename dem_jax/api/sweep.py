"""A sweep over ranks and seeds. Each rank is one program, which is a `vmap` over the seeds."""

import time
from collections.abc import Iterable
from concurrent import futures
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from dem_jax.algorithms import Algorithm
from dem_jax.api.solve import check_problem
from dem_jax.kernels.settings import lenient
from dem_jax.model.problem import Problem
from dem_jax.runtime import compiler, devices, loading, programs, solvers, starts
from dem_jax.runtime.devices import DeviceChoice, Devices
from dem_jax.runtime.layout import layout_of
from dem_jax.runtime.placement import for_device
from dem_jax.runtime.programs import Sampled, Scored, Search
from dem_jax.runtime.runner import Samples
from dem_jax.runtime.schedule import Chunk, Schedule
from dem_jax.runtime.session import is_pending
from dem_jax.runtime.stages import layout_spec, stage_of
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
    """Run an algorithm that has a factor at every rank and seed, with one compilation for each rank.

    Each lane equals `solve(problem, solver, seed, rank=rank, replicas=1, **options)` but for float32 rounding, which
    a long run can amplify into another local minimum.

    Args:
        problem: any on bits or spins, without constraints.
        solver: "dem_rc", "dem_annealed", "dem_exact" or "gw_sdp", or such an algorithm. One of your own needs a
            `factor`, and an `init` that takes the starting factor as `start`.
        ranks: the ranks to try.
        seeds: the seeds to try at each.
        device: as for `solve`. Several devices share the runs.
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
    offered, at_once = devices.choose(device), min(len(ranks), loading.usual_workers())
    batches = {rank: _Batch(problem, request, rank, seeds, offered, at_once, k) for k, rank in enumerate(ranks)}

    began, programs_of_all = time.perf_counter(), [each for batch in batches.values() for each in batch.programs]
    compile_seconds = 0.0
    if is_pending(programs_of_all):
        futures.wait(programs_of_all)
        compile_seconds = time.perf_counter() - began
    with futures.ThreadPoolExecutor(at_once) as threads:
        try:
            slowest_first = sorted(batches, reverse=True)
            rows = dict(zip(slowest_first, threads.map(lambda rank: batches[rank].run(), slowest_first), strict=True))
        finally:
            threads.shutdown(cancel_futures=True)
    expected, best, values, converged = (np.array(column) for column in zip(*map(rows.get, ranks), strict=True))
    return RankSweep(ranks, seeds, expected, best, values, time.perf_counter() - started, compile_seconds, converged)


class _Batch:
    """The runs at one rank, shared among the devices. Making it starts their compilation."""

    def __init__(
        self,
        problem: Problem,
        given: solvers.Request,
        rank: int,
        seeds: tuple[int, ...],
        offered: Devices,
        at_once: int,
        place: int,
    ) -> None:
        request = solvers.request(given.solver, given.as_dict() | {"rank": rank})
        self._problem = problem
        self._layout = layout = layout_of(problem, layout_spec(request, offered.accelerators))
        if not layout.model.matrix.nnz:
            raise ValueError("the objective is constant, so there is nothing to sweep")
        self._stage = stage = stage_of(request, layout)
        layout.check_memory(4 * stage.numbers_held(layout) * len(seeds) * at_once, "this sweep")

        keys, rngs = zip(*(starts.shard_randomness(seed, 0, 0) for seed in seeds), strict=True)
        factors = np.stack([layout.padded(starts.start_factor(rng, layout.model.n, rank)) for rng in rngs])
        method, steps = for_device(stage.algorithm, layout.model.scale), stage.options.steps
        function = _polished_lanes if stage.options.polish else _lanes
        usable = layout.devices(offered)  # With fewer seeds than devices, the ranks take turns at those.
        used = [usable[(place * len(seeds) + k) % len(usable)] for k in range(min(len(seeds), len(usable)))]
        self._arguments, self.programs = [], []
        for device, lanes in zip(used, np.array_split(np.arange(len(seeds)), len(used)), strict=True):
            search = Search(method, cast(Array, np.stack(keys)[lanes]), layout.couplings(device))
            self._arguments.append((search, factors[lanes], Schedule.of(steps).chunk(steps)))
            self.programs.append(compiler.executable(function, self._arguments[-1], device))

    def run(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A row of each of a `RankSweep`'s arrays."""
        model = self._layout.model
        with self._layout.naming_a_lack_of_memory("this sweep"), lenient():
            calls = zip(self.programs, self._arguments, strict=True)
            parts = jax.device_get([compiler.call(program.result(), *arguments) for program, arguments in calls])
        sampled, scored, converged = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        expected = model.objective(np.array([model.expectation(factor) for factor in sampled.factor[:, : model.n]]))
        best = [self._best_of(lane) for lane in map(Samples, scored.spins[:, : model.n], scored.energies)]
        values = model.objective(np.array([model.energies(lane) for lane in sampled.spins[:, : model.n]]))
        return expected, np.array(best), values, converged

    def _best_of(self, lane: Samples) -> float:
        view, stage, model = View.apart(self._problem), self._stage, self._layout.model
        samples.offer(view, self._layout, lane, stage.name)
        if stage.options.fuse:
            fused = samples.fused_by_shard(model, lane, 1, stage.options.steps, np.inf)
            samples.fuse_into_best(view, model, fused, None, np.inf)
        return view.pool.incumbent.objective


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
