"""What a solve will run: stages with every default filled in."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from dem_jax import algorithms
from dem_jax.algorithms import Algorithm
from dem_jax.algorithms.builtin import Builtin, replicas_for_tiny
from dem_jax.algorithms.constrained import SearchesWithinRows
from dem_jax.kernels import settings
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.listed import WIDEST_IN_A_KERNEL
from dem_jax.runtime import devices
from dem_jax.runtime.accelerators import Accelerators
from dem_jax.runtime.layout import Layout, LayoutSpec
from dem_jax.runtime.options import Options
from dem_jax.runtime.sizes import Needs
from dem_jax.runtime.solvers import Request

Origin = Literal["fresh", "best", "previous", "own", "incumbent"]


class Stage(NamedTuple):
    """One run of one algorithm within a round.

    Attributes:
        request: the solver and its options, none of them left to a default.
        origin: where it starts.
            "fresh": where the user said, or else at random.
            "best": at the best answer so far.
            "incumbent": the same, for a round's only stage.
            "previous": at the best of the last stage's samples.
            "own": each shard at the samples of its own forerunner.
        share: of the round's time, when the clock decides.
        is_optional: whether it joins only once the usual rounds are over.
        lanes: how many factors each of its states holds.
        answers: if given, the device ranks a shard's samples, and only so many are fetched.
    """

    request: Request
    origin: Origin = "fresh"
    share: float = 1.0
    is_optional: bool = False
    lanes: int = 1
    answers: int | None = None

    @property
    def name(self) -> str:
        return self.request.solver.name

    @property
    def options(self) -> Options:
        return self.request.options

    @property
    def algorithm(self) -> Algorithm[Any]:
        assert self.request.solver.algorithm is not None
        return self.request.solver.algorithm

    @property
    def rank(self) -> int | None:
        """The columns of a starting factor, if the algorithm is given one."""
        return self.request.as_dict().get("rank") if self.algorithm.has_factor else None

    @property
    def shards(self) -> int:
        """Into how many states the replicas are split. They are equal, and so share a program."""
        if self.algorithm.has_factor or not isinstance(self.algorithm, Builtin):
            return self.options.replicas // self.lanes
        return _equal_blocks(self.options)

    @property
    def busy_workers(self) -> int:
        """How many of the workers have a shard."""
        return min(self.options.workers, self.shards)

    def on_cores(self, cores: int) -> "Stage":
        """The stage with one shard for each core. It runs the same programs."""
        each = self.options.replicas // self.shards
        request = self.request.with_options(workers=cores, replicas=cores * each)
        return self._replace(request=request)

    def halved(self) -> "Stage | None":
        """The stage with half the replicas in each shard, or None if each has only one."""
        each = self.options.replicas // self.shards // 2
        if not each:
            return None
        request = self.request.with_options(replicas=self.shards * each, workers=self.shards)
        if self.algorithm.has_factor:
            return self._replace(request=request, lanes=each)
        assert isinstance(self.algorithm, Builtin)
        return self._replace(request=_running(self.algorithm.replaced(replicas=each), request))

    def numbers_held(self, layout: Layout) -> int:
        """About how many numbers all its states need at once."""
        n = layout.padded_n
        if isinstance(self.algorithm, Builtin):
            return self.shards * self.lanes * self.algorithm.numbers_held(n, layout.entries)
        return self.shards * 8 * n * (self.rank or 1)


class Plan(NamedTuple):
    """Stages that run in turn, in rounds that grow longer.

    Attributes:
        stages: those of one round, with the steps of the first.
        round_count: how many lengths of round make up its usual work.
        most_growth: the most that steps may be multiplied by; past it, restarts pay better.
        agreement: it has converged once this many independent searches have found the best answer.
        share: its first claim on the time, beside other plans.
        weighs_lengths: whether the runs so far decide how long the next round is.
        fusions: into how many answers the samples of a shard are fused.
    """

    stages: tuple[Stage, ...]
    round_count: int = 1
    most_growth: float = 1e9
    agreement: float = math.inf
    share: float = 1.0
    weighs_lengths: bool = False
    fusions: int = 1


def layout_spec(
    request: Request, accelerators: Accelerators | None, has_constraints: bool = False
) -> LayoutSpec:
    """How a problem should be laid out for this solver."""
    method = request.solver.algorithm
    options = request.options
    if isinstance(method, SearchesWithinRows):
        return LayoutSpec(options.layout, with_rows=True)
    if not isinstance(method, Builtin):
        return LayoutSpec(options.layout, verbatim=True, accelerators=accelerators)
    is_too_wide_for_tiles = (
        method.has_factor and (method.values()["rank"] or 0) > WIDEST_IN_A_KERNEL
    )
    needs = Needs(
        products=not method.skips_padding,
        every_entry=method.visits_every_entry or options.record or is_too_wide_for_tiles,
    )
    accelerators = None if method.needs_a_cpu else accelerators
    return LayoutSpec(options.layout, needs, with_counts=has_constraints, accelerators=accelerators)


def single_plan(request: Request, layout: Layout) -> Plan:
    """The plan of one algorithm alone.

    Under a time limit, annealed DEM takes turns with shorter, cooler runs from its best answer.
    """
    stage = stage_of(request, layout)
    method = stage.algorithm
    if not isinstance(method, algorithms.dem_annealed) or stage.options.factor is not None:
        return Plan((stage,))
    cooler = method.replaced(smoothing=method.smoothing**0.75 * method.final_smoothing**0.25)
    shorter = stage.request.with_options(steps=stage.options.steps // 5)
    again = stage._replace(request=_running(cooler, shorter), origin="best", is_optional=True)
    return Plan((stage._replace(share=5), again))


def stage_of(
    request: Request, layout: Layout, origin: Origin = "fresh", replicas_each: int | None = None
) -> Stage:
    """A run of one algorithm, with every default filled in from the problem and the devices.

    `replicas_each` is for each worker, in place of the algorithm's usual number. An accelerator may
    get fewer.
    """
    if layout.accelerators:
        workers = min(request.options.workers, layout.accelerators.number)
        request = request.with_options(workers=workers)
    request = _resolved(request, layout, replicas_each)
    if not _may_have_lanes(request, layout):
        return Stage(request, origin)
    return Stage(request, origin, lanes=request.options.replicas // _equal_blocks(request.options))


def _running(method: Algorithm[Any], request: Request) -> Request:
    """The request, with this algorithm in place of its own."""
    return request._replace(solver=dataclasses.replace(request.solver, algorithm=method))


def _may_have_lanes(request: Request, layout: Layout) -> bool:
    """Lanes would not speed up calls to the host, which take their turns in any case."""
    method = request.solver.algorithm
    is_descent = isinstance(method, Builtin) and method.has_factor and not method.calls_host
    host_follows_each_factor = request.options.record or request.options.factor is not None
    return layout.accelerators is not None and is_descent and not host_follows_each_factor


def _resolved(request: Request, layout: Layout, replicas_each: int | None) -> Request:
    """The request with every default filled in."""
    method = request.solver.algorithm
    assert method is not None
    steps = method.default_steps(layout.model.n)
    options = request.options.filled(steps=steps, layout=layout.storage)
    is_warm = options.initial is not None
    rank = None if options.factor is None else np.shape(options.factor)[1]
    if not isinstance(method, Builtin):
        if is_warm and method.has_factor and method.takes_start:
            rank = rank or _own_rank(method, layout)
        return Request(request.solver, options.filled(replicas=options.workers, rank=rank))

    if rank is not None and not isinstance(method, algorithms.dem_angle):
        method = method.filled({"rank": rank})
    method = _in_plain_numbers(method.with_defaults(layout.scales, warm=is_warm))
    if method.has_factor:
        options = options.filled(replicas=_default_factors(method, request, layout))
        return _running(method, Request(request.solver, options))

    if accelerators := layout.accelerators:
        replicas_each = accelerators.replicas(
            method, layout.padded_n, layout.entries, replicas_each
        )
    replicas_each = replicas_each or method.values()["replicas"]
    options = options.filled(replicas=options.workers * replicas_each)
    method = method.replaced(replicas=options.replicas // _equal_blocks(options))
    return _running(method, Request(request.solver, options))


def _in_plain_numbers(method: Builtin[Any]) -> Builtin[Any]:
    """Defaults come as NumPy's numbers, and a result reports Python's."""
    plain = {
        name: value.item()
        for name, value in method.values().items()
        if isinstance(value, np.generic | np.ndarray)
    }
    return method.replaced(**plain)


@settings.lenient()
def _own_rank(method: Algorithm[Any], layout: Layout) -> int:
    """The rank of the factor that a user's algorithm draws. A warm start must have the same."""

    def first_factor(couplings: Couplings) -> Array:
        return method.factor(method.init(jax.random.key(0), couplings))

    cpu = devices.choose(None).cpus[0]
    return int(jax.eval_shape(first_factor, layout.couplings(cpu)).shape[1])


def _equal_blocks(options: Options) -> int:
    """The most workers among which the replicas can be shared equally."""
    return max(count for count in range(1, options.workers + 1) if options.replicas % count == 0)


def _default_factors(method: Builtin[Any], request: Request, layout: Layout) -> int:
    """The paper's methods have one factor, as they do in the paper."""
    n = layout.model.n
    workers = request.options.workers
    if not isinstance(method, algorithms.dem_annealed | algorithms.dem_path):
        return replicas_for_tiny(n) if method.calls_host else 1
    if layout.accelerators and _may_have_lanes(request, layout):
        entries = max(layout.entries, layout.padded_n)
        return workers * layout.accelerators.replicas(method, layout.padded_n, entries)
    return max(workers, replicas_for_tiny(n))
