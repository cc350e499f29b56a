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
from dem_jax.runtime import compiler, devices, loading
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.programs import Order, Programs, Search, init, programs
from dem_jax.runtime.session import Session
from dem_jax.runtime.stages import Stage
from dem_jax.runtime.starts import Start


class Placement(NamedTuple):
    """What a worker needs to run a stage on one device.

    Attributes:
        method: the algorithm, with its options in the units of the scaled couplings.
        couplings: on that device.
        scoring_couplings: on a CPU, where samples are polished and scored.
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
    loading.hold_back(session.head_start)
    session.head_start = 0.0
    return [
        Placement(search.method, search.couplings, scoring, programs(session.background, order, search, block, scoring))
        for order, search, block, scoring in _arguments(session, layout, stage, start)
    ]


def is_compiled(session: Session, layout: Layout, stage: Stage, start: Start) -> bool:
    """Judged by its first program, since the others are made with it."""
    order, search, block, _ = next(_arguments(session, layout, stage, start))
    return compiler.is_at_hand(init, (search, block), order.device)


def _arguments(
    session: Session, layout: Layout, stage: Stage, start: Start
) -> Iterator[tuple[Order, Search, Any, Couplings]]:
    method, options, width = for_device(stage.algorithm, layout.model.scale), stage.options, start_width(stage, start)
    for device in session.devices.of(method)[: min(options.workers, stage.shards)]:
        cpu, couplings = device if devices.is_cpu(device) else session.devices.loops[0], layout.couplings(device)
        if isinstance(couplings, TiledCouplings) and not getattr(method, "sweeps_narrow", False):
            couplings = couplings.unpacked()  # Then any weights share a program.
        if data := layout.data(device):
            method = cast(Builtin[Any], method).replaced(**data)
        order = Order(options.record, options.polish and not layout.has_rows, device, cpu)
        block = None if width is None else jax.ShapeDtypeStruct((couplings.n, width), np.float32)
        yield order, Search(method, cast(Array, np.zeros(2, np.uint32)), couplings), block, layout.couplings(cpu)


def start_width(stage: Stage, start: Start) -> int | None:
    """How many columns the start of each shard has, or None if the algorithm draws its own."""
    method = stage.algorithm
    if not method.takes_start:
        return None
    if method.has_factor:
        return stage.rank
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
