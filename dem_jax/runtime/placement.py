"""Get a stage ready to run: its algorithm, couplings and compiled programs on each device."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from dem_jax.algorithms import Algorithm
from dem_jax.algorithms.builtin import Builtin
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.tiled import TiledCouplings
from dem_jax.model.options import Rules
from dem_jax.runtime import compiler
from dem_jax.runtime.devices import Device
from dem_jax.runtime.lanes import Lanes
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.programs import Order, Programs, Search, init, programs
from dem_jax.runtime.session import Session
from dem_jax.runtime.stages import Stage
from dem_jax.runtime.starts import Start

_NO_KEY = cast(Array, np.zeros(2, np.uint32))
"""It stands for a key where only the shape matters."""


class Placement(NamedTuple):
    """What a worker needs to run a stage on one device.

    Attributes:
        method: the algorithm as `for_device` gives it, or `Lanes` of that.
        couplings: on that device.
        scoring_couplings: those by which samples are polished and scored.
        programs: which may still be compiling.
    """

    method: Algorithm[Any]
    couplings: Couplings
    scoring_couplings: Couplings
    programs: Future[Programs]

    def search(self, key: np.ndarray) -> Search:
        return Search(self.method, cast(Array, key), self.couplings)


class _Arguments(NamedTuple):
    """All that the programs for one device are compiled from. `start` is only a shape."""

    order: Order
    search: Search
    start: Any
    scoring_couplings: Couplings


def placements_of(session: Session, layout: Layout, stage: Stage, start: Start) -> list[Placement]:
    """One for each device that the stage will use. Their programs begin to compile."""
    placements = []
    for each in _arguments(session, layout, stage, start):
        method, _, couplings = each.search
        compiling = programs(session.background, *each)
        placements.append(Placement(method, couplings, each.scoring_couplings, compiling))
    return placements


def is_compiled(session: Session, layout: Layout, stage: Stage, start: Start) -> bool:
    """Only the stage's first program is looked for, since the others are made with it."""
    first = next(_arguments(session, layout, stage, start))
    return compiler.is_at_hand(init, (first.search, first.start), first.order.device)


def _arguments(
    session: Session, layout: Layout, stage: Stage, start: Start
) -> Iterator[_Arguments]:
    method = for_device(stage.algorithm, layout.model.scale)
    width = start_width(layout, stage, start)
    lanes = (stage.lanes,) if stage.lanes > 1 else ()
    for device, (couplings, scoring) in couplings_by_device(session, layout, stage).items():
        if data := layout.data(device):
            method = cast(Builtin[Any], method).replaced(**data)
        in_lanes = cast(Algorithm[Any], Lanes(method)) if lanes else method
        block = None
        if width is not None:
            block = jax.ShapeDtypeStruct((*lanes, couplings.n, width), layout.start_type)
        order = Order(stage.options.record, _polishes(layout, stage), stage.answers, device)
        yield _Arguments(order, Search(in_lanes, _NO_KEY, couplings), block, scoring)


def couplings_by_device(
    session: Session, layout: Layout, stage: Stage
) -> dict[Device, tuple[Couplings, Couplings]]:
    """For each device that the stage will use, the couplings to step by and those to score by.

    Each is without what it does not gain from, so that more problems share its programs.
    """
    method = stage.algorithm
    has_many_replicas = not (method.has_factor or getattr(method, "needs_a_cpu", False))
    for_steps = layout.couplings_in_blocks if has_many_replicas else layout.couplings
    found = {}
    for device in layout.devices(session.devices)[: stage.busy_workers]:
        stepping = for_steps(device)
        scoring = layout.couplings_in_blocks(device) if _polishes(layout, stage) else stepping
        if isinstance(stepping, TiledCouplings) and not getattr(method, "sweeps_narrow", False):
            stepping = stepping.unpacked()
        found[device] = stepping, scoring
    return found


def _polishes(layout: Layout, stage: Stage) -> bool:
    """Samples with rows are not polished here, since single flips would break the rows."""
    return stage.options.polish and not layout.has_rows


def start_width(layout: Layout, stage: Stage, start: Start) -> int | None:
    """How many columns the start of each shard has, or None if the algorithm draws its own."""
    method = stage.algorithm
    if not method.takes_start:
        return None
    if method.has_factor:
        return stage.rank
    is_random = stage.origin == "fresh" and start.spins is None
    if is_random and layout.accelerators:
        # To draw thousands of replicas here and send them would take longer than a short run.
        return None
    if isinstance(method, Builtin):
        return stage.options.replicas // stage.shards
    return None if start.spins is None else start.spins.shape[1]


def for_device(method: Algorithm[Any], energy_scale: float) -> Algorithm[Any]:
    """A copy whose leaves are 32-bit scalars, with energies in the scaled couplings' units."""
    if not isinstance(method, Builtin):
        return method
    if method.calls_host:
        method = method.filled({"seconds": np.inf})
    leaves = {
        name: _as_leaf(value, method.rules[name], energy_scale)
        for name, value in method.values().items()
        if value is not None and not method.rules[name].static
    }
    return method.replaced(**leaves)


def _as_leaf(value: float, rules: Rules, energy_scale: float) -> np.generic:
    if rules.kind is bool:
        return np.bool_(value)
    if rules.kind is not float:
        return np.int32(min(value, 2**30))
    scaled = value / energy_scale if rules.energy else value
    return np.float32(min(max(scaled, 1e-30), 1e30) if scaled else 0)
