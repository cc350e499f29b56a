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
from dem_jax.runtime import compiler
from dem_jax.runtime.devices import Device
from dem_jax.runtime.lanes import Lanes
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.programs import Order, Programs, Search, init, programs
from dem_jax.runtime.session import Session
from dem_jax.runtime.stages import Stage
from dem_jax.runtime.starts import Start

_NO_KEY = cast(Array, np.zeros(2, np.uint32))


class Placement(NamedTuple):
    """What a worker needs to run a stage on one device.

    Attributes:
        method: the algorithm, with its options in the units of the scaled couplings, or `Lanes` of it.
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


def placements_of(session: Session, layout: Layout, stage: Stage, start: Start) -> list[Placement]:
    """One for each device that the stage will use. Their programs begin to compile in the background."""
    return [
        Placement(
            search.method,
            search.couplings,
            scoring,
            programs(session.background, order, search, block, scoring),
        )
        for order, search, block, scoring in _arguments(session, layout, stage, start)
    ]


def is_compiled(session: Session, layout: Layout, stage: Stage, start: Start) -> bool:
    """Judged by its first program, since the others are made with it."""
    order, search, block, _ = next(_arguments(session, layout, stage, start))
    return compiler.is_at_hand(init, (search, block), order.device)


def _arguments(
    session: Session, layout: Layout, stage: Stage, start: Start
) -> Iterator[tuple[Order, Search, Any, Couplings]]:
    method = for_device(stage.algorithm, layout.model.scale)
    width = start_width(layout, stage, start)
    lanes = (stage.lanes,) if stage.lanes > 1 else ()
    for device, (couplings, scoring) in couplings_by_device(session, layout, stage).items():
        if data := layout.data(device):
            method = cast(Builtin[Any], method).replaced(**data)
        search = Search(
            cast(Algorithm[Any], Lanes(method)) if lanes else method, _NO_KEY, couplings
        )
        block = (
            None
            if width is None
            else jax.ShapeDtypeStruct((*lanes, couplings.n, width), np.float32)
        )
        yield (
            Order(stage.options.record, _polishes(layout, stage), stage.answers, device),
            search,
            block,
            scoring,
        )


def couplings_by_device(
    session: Session, layout: Layout, stage: Stage
) -> dict[Device, tuple[Couplings, Couplings]]:
    """For each device that the stage will use: the couplings for its steps, and those to polish and score by.

    Each is without what it does not gain from, so that more problems share its programs.
    """
    method, found = stage.algorithm, {}
    has_many_replicas = not (method.has_factor or getattr(method, "needs_a_cpu", False))
    for device in layout.devices(session.devices)[: min(stage.options.workers, stage.shards)]:
        stepping = (
            layout.couplings_in_blocks(device) if has_many_replicas else layout.couplings(device)
        )
        scoring = layout.couplings_in_blocks(device) if _polishes(layout, stage) else stepping
        if isinstance(stepping, TiledCouplings) and not getattr(method, "sweeps_narrow", False):
            stepping = stepping.unpacked()
        found[device] = stepping, scoring
    return found


def _polishes(layout: Layout, stage: Stage) -> bool:
    """Single flips would break any rows."""
    return stage.options.polish and not layout.has_rows


def start_width(layout: Layout, stage: Stage, start: Start) -> int | None:
    """How many columns the start of each shard has, or None if the algorithm draws its own."""
    method = stage.algorithm
    if not method.takes_start:
        return None
    if method.has_factor:
        return stage.rank
    if layout.accelerators and stage.origin == "fresh" and start.spins is None:
        return None  # To draw thousands of replicas on the host and send them would take longer than a short run.
    if isinstance(method, Builtin):
        return stage.options.replicas // stage.shards
    return None if start.spins is None else start.spins.shape[1]


def for_device(method: Algorithm[Any], energy_scale: float) -> Algorithm[Any]:
    """A copy whose leaves are 32-bit scalars, with energies in the units of the scaled couplings."""
    if not isinstance(method, Builtin):
        return method
    if method.calls_host:
        method = method.filled({"seconds": np.inf})
    leaves: dict[str, np.generic] = {}
    for name, value in method.values().items():
        rules = method.rules[name]
        if rules.static or value is None:
            continue
        if rules.kind is float:
            value = value / energy_scale if rules.energy else value
            leaves[name] = np.float32(min(max(value, 1e-30), 1e30) if value else 0)
        else:
            leaves[name] = np.bool_(value) if rules.kind is bool else np.int32(min(value, 2**30))
    return method.replaced(**leaves)
