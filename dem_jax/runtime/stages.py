"""What a solve will run: stages with every default filled in."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from dem_jax import algorithms
from dem_jax.algorithms import Algorithm
from dem_jax.algorithms.builtin import Builtin, replicas_for_tiny
from dem_jax.algorithms.constrained import SearchesWithinRows
from dem_jax.kernels.tiled import MAX_TILED_RANK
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
        origin: where it starts: as the user said or at random, at the best answer, at the best of the last stage's
            samples, or each shard at those of its own forerunner. "incumbent" is "best" for a round's only stage.
        share: of the round's time, when the clock decides.
        is_optional: whether it joins only once the usual rounds are over.
        lanes: how many factors each of its states holds.
        answers: if given, a shard's samples are ranked on its device, and only this many of the best are fetched.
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
        """Into how many states the replicas are split. Blocks of spins are equal, so that they share one program."""
        if self.algorithm.has_factor or not isinstance(self.algorithm, Builtin):
            return self.options.replicas // self.lanes
        return _equal_blocks(self.options)

    def on_cores(self, cores: int) -> "Stage":
        """With one shard for each, which runs the same programs."""
        each = self.options.replicas // self.shards
        return self._replace(
            request=self.request.with_options(workers=cores, replicas=cores * each)
        )

    def halved(self) -> "Stage | None":
        """With half the replicas in each shard, unless it has only one."""
        each = self.options.replicas // self.shards // 2
        if not each:
            return None
        solver, options = self.request.with_options(
            replicas=self.shards * each, workers=self.shards
        )
        if self.algorithm.has_factor:
            return self._replace(request=Request(solver, options), lanes=each)
        assert isinstance(self.algorithm, Builtin)
        solver = dataclasses.replace(solver, algorithm=self.algorithm.replaced(replicas=each))
        return self._replace(request=Request(solver, options))

    def numbers_held(self, layout: Layout) -> int:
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
    method, options = request.solver.algorithm, request.options
    if isinstance(method, SearchesWithinRows):
        return LayoutSpec(options.layout, with_rows=True)
    if not isinstance(method, Builtin):
        return LayoutSpec(options.layout, verbatim=True, accelerators=accelerators)
    wide = method.has_factor and (method.values()["rank"] or 0) > MAX_TILED_RANK
    needs = Needs(not method.skips_padding, method.visits_every_entry or options.record or wide)
    accelerators = None if method.needs_a_cpu else accelerators
    return LayoutSpec(options.layout, needs, with_counts=has_constraints, accelerators=accelerators)


def single_plan(request: Request, layout: Layout) -> Plan:
    """The plan of one algorithm alone. Under a time limit, annealed DEM takes turns with runs from its best answer."""
    stage = stage_of(request, layout)
    method = stage.algorithm
    if not isinstance(method, algorithms.dem_annealed) or stage.options.factor is not None:
        return Plan((stage,))
    cooler = method.replaced(smoothing=method.smoothing**0.75 * method.final_smoothing**0.25)
    shorter = dataclasses.replace(stage.options, steps=stage.options.steps // 5)
    again = Request(dataclasses.replace(request.solver, algorithm=cooler), shorter)
    return Plan(
        (stage._replace(share=5), stage._replace(request=again, origin="best", is_optional=True))
    )


def stage_of(
    request: Request, layout: Layout, origin: Origin = "fresh", replicas_each: int | None = None
) -> Stage:
    """A run of one algorithm, with every default filled in from the problem and the devices.

    `replicas_each` is for each worker, in place of the algorithm's usual number. An accelerator may get fewer.
    """
    if layout.accelerators:
        request = request.with_options(
            workers=min(request.options.workers, layout.accelerators.number)
        )
    request = _resolved(request, layout, replicas_each)
    lanes = (
        request.options.replicas // _equal_blocks(request.options)
        if _may_have_lanes(request, layout)
        else 1
    )
    return Stage(request, origin, lanes=lanes)


def _may_have_lanes(request: Request, layout: Layout) -> bool:
    """Calls to the host take their turns anyway, and the host follows each factor that is recorded or given."""
    method, options = request.solver.algorithm, request.options
    is_descent = isinstance(method, Builtin) and method.has_factor and not method.calls_host
    return (
        layout.accelerators is not None
        and is_descent
        and not options.record
        and options.factor is None
    )


def _resolved(request: Request, layout: Layout, replicas_each: int | None) -> Request:
    method, n = request.solver.algorithm, layout.model.n
    assert method is not None
    options = request.options.filled(steps=method.default_steps(n), layout=layout.storage)
    factor_rank = None if options.factor is None else np.shape(options.factor)[1]
    if not isinstance(method, Builtin):
        if options.initial is not None and method.has_factor and method.takes_start:
            factor_rank = factor_rank or _own_rank(method, layout)
        return Request(request.solver, options.filled(replicas=options.workers, rank=factor_rank))

    if factor_rank is not None and not isinstance(method, algorithms.dem_angle):
        method = method.filled({"rank": factor_rank})
    method = method.with_defaults(layout.scales, warm=options.initial is not None)
    from_numpy = {
        name: value
        for name, value in method.values().items()
        if isinstance(value, np.generic | np.ndarray)
    }
    method = method.replaced(**{name: value.item() for name, value in from_numpy.items()})
    if method.has_factor:
        options = options.filled(replicas=_default_factors(method, request, layout))
    else:
        if layout.accelerators:
            replicas_each = layout.accelerators.replicas(
                method, layout.padded_n, layout.entries, replicas_each
            )
        options = options.filled(
            replicas=options.workers * (replicas_each or method.values()["replicas"])
        )
        method = method.replaced(replicas=options.replicas // _equal_blocks(options))
    return Request(dataclasses.replace(request.solver, algorithm=method), options)


def _own_rank(method: Algorithm[Any], layout: Layout) -> int:
    """That of the factor which a user's algorithm draws for itself. A warm start needs one too."""
    couplings = layout.couplings(devices.choose(None).cpus[0])
    return int(
        jax.eval_shape(lambda Q: method.factor(method.init(jax.random.key(0), Q)), couplings).shape[
            1
        ]
    )


def _equal_blocks(options: Options) -> int:
    return max(count for count in range(1, options.workers + 1) if options.replicas % count == 0)


def _default_factors(method: Builtin[Any], request: Request, layout: Layout) -> int:
    """The paper's methods have one, as they do there."""
    n, workers = layout.model.n, request.options.workers
    if not isinstance(method, algorithms.dem_annealed | algorithms.dem_path):
        return replicas_for_tiny(n) if method.calls_host else 1
    if layout.accelerators and _may_have_lanes(request, layout):
        return workers * layout.accelerators.replicas(
            method, layout.padded_n, max(layout.entries, layout.padded_n)
        )
    return max(workers, replicas_for_tiny(n))
