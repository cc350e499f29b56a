"""What each part of `auto` is worth, and how near the sparse sweep comes to the speed of memory."""

import copy
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from support import instances
from support.generated import planar_union
from support.instances import Instance, is_as_good

import dem_jax
from dem_jax import families
from dem_jax.algorithms import sa
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler
from dem_jax.runtime.layout import layout_of
from dem_jax.search import recipes
from dem_jax.search.lengths import Growing
from dem_jax.search.subsolvers import evictions
from measurements.releases import ROOT, server


def _nearly_tied() -> dem_jax.Problem:
    edges = families.random_maxcut(1000, 5000).problem.quadratic
    return dem_jax.from_qubo(3000 * edges - sp.diags_array(np.random.default_rng(0).integers(1000, 1010, 1000) * 1.0))


MADE_HERE: dict[str, Callable[[], dem_jax.Problem]] = {
    "random, 200,000 vertices": lambda: families.random_maxcut(200_000, 600_000).problem,
    "random, 15% dense": lambda: families.random_maxcut(1500, 170_000).problem,
    "rewards within 1%": _nearly_tied,
    "planar union of 7,000": lambda: planar_union(7000, "unit", seed=5),
    "planar union of 5,000, ±1": lambda: planar_union(5000, "signs", seed=2),
    "random, 7,000 vertices, ±1": lambda: families.random_maxcut(7000, 17_148, "signs", seed=3).problem,
}


class Part(NamedTuple):
    name: str
    switched_off: Callable[[], AbstractContextManager[Any]]
    instances: tuple[str, ...]
    seconds: float = 3
    seeds: int = 5


def _patch(target: str, value: object) -> Callable[[], AbstractContextManager[Any]]:
    return lambda: mock.patch(f"dem_jax.{target}", value)


@contextmanager
def _weighing_only_at_redrawings() -> Iterator[None]:
    """By the last sweep's energies alone. No stored program has this step, and none of this step may be stored."""
    usual = sa._step

    def step(method: sa, key: Any, couplings: Any, state: Any, progress: Any) -> Any:
        stepped = usual(method, key, couplings, state._replace(log_weights=0 * state.log_weights), progress)
        is_redrawn = stepped.steps % jnp.maximum(method.resample, 1) == 0
        return stepped._replace(temperature=jnp.where(is_redrawn, stepped.temperature, state.temperature))

    with mock.patch.dict(os.environ, DEM_JAX_CACHE_DIR="off"), mock.patch.object(sa, "_step", step):
        compiler.forget()
        yield
        compiler.wait()
    compiler.forget()


FRESH = ("planar union of 7,000", "planar union of 5,000, ±1", "random, 7,000 vertices, ±1")
UNHEATED = recipes.RECIPES | {"sparse": (recipes.RECIPES["sparse"][0]._replace(heating=1e-9),)}
PARTS = (
    Part("weights at every sweep", _weighing_only_at_redrawings, FRESH, 3, 10),
    Part("narrow sweeps", _patch("kernels.build.narrow_type", lambda matrix: None), ("G63",)),
    Part("heating heavy rows", _patch("search.recipes.RECIPES", UNHEATED), ("G42", "G63")),
    Part("removing degree three", _patch("transforms.presolve.LEAST_STARS", 1), ("G70",), 3, 12),
    Part(
        "lengths by what runs show",
        _patch("search.subsolvers.chain.Weighing", partial(Growing, math.inf, may_stretch=True)),
        ("G14", "G55", "G60"),
        seconds=8,
        seeds=12,
    ),
    Part("recombination", _patch("search.recipes.for_recombination", lambda options, layout: None), ("G81",)),
    Part(
        "one chain on vast graphs",
        _patch("search.structure.CACHE_BYTES", math.inf),
        ("random, 200,000 vertices",),
        6,
        3,
    ),
    Part("tiles up to 20% density", _patch("runtime.layout.NARROW_DENSITY", 0), ("random, 15% dense",), 2, 4),
    Part(
        "evictions", _patch("transforms.conflicts.conflict_graph", lambda problem: None), ("keller6", "sorrell7"), 3, 3
    ),
    Part(
        "levelling",
        _patch("search.subsolvers.evictions.LEVELLED", evictions.LEVELLED | {"levelling": 0}),
        ("brock400-1",),
        15,
    ),
    Part("a colder stage for near ties", _patch("search.subsolvers.evictions.CLOSE", 0), ("rewards within 1%",), 1),
)


def _outcome(instance: Instance, part: Part) -> list[str]:
    """The mean value with its error, how many runs reached the best known, and the mean time of the last gain."""
    problem, known = instance.problem, instance.best_known
    warm(problem)
    dem_jax.solve(copy.copy(problem), time_limit=part.seconds, target=known)  # Some programs come only later in a run.
    compiler.wait()
    limits: dict[str, Any] = {"time_limit": part.seconds, "target": known}
    results = [dem_jax.solve(copy.copy(problem), seed=seed, **limits) for seed in range(1, part.seeds + 1)]
    values = [result.objective for result in results]
    hits = sum(known is not None and is_as_good(problem.sign, value, known) for value in values)
    return [
        f"{np.mean(values):.1f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.1f}",
        "" if known is None else f"{hits} of {len(values)}",
        f"{np.mean([result.trace[-1][0] for result in results]):.2f}",
    ]


def parts(settings: dict[str, Any]) -> Iterator[list[Any]]:
    yield [
        "part",
        "instance",
        "s",
        *(each for side in ("with it", "without") for each in (side, "best known", "last gain, s")),
    ]
    for part in PARTS:
        for name in part.instances:
            made = Instance(name, MADE_HERE[name]()) if name in MADE_HERE else instances.load(name, settings["folder"])
            row = [part.name, name, part.seconds]
            for switch in (nullcontext, part.switched_off):
                with switch():
                    row += _outcome(made, part)
            print(*row, flush=True)
            yield row


def _read_rate(size: int) -> float:
    """Bytes a second at which one core can read an array of this size again and again, at best."""
    blocks, best = np.broadcast_to(np.ones(size, np.uint8), (max(1, 2**27 // size), size)), math.inf
    for _ in range(9):
        began = time.perf_counter()
        blocks.max(axis=1)
        best = min(best, time.perf_counter() - began)
    return blocks.size / best


def sparse_sweep(settings: dict[str, Any]) -> Iterator[list[Any]]:
    """One worker's sweep of `sa`, from the difference between a long run and a short one. The two sides take turns."""
    if settings["baseline"] is None:
        raise ValueError("set baseline= to a checkout of the release to compare with")
    yield ["graph", "replicas", "release, µs", "now, µs", "faster", "spins a ns", "GB/s", "memory allows", "share"]
    with server(settings["baseline"], settings["folder"]) as old, server(ROOT, settings["folder"]) as new:
        for name in ("G22", "G63", "G81"):
            layout = layout_of(instances.load(name, settings["folder"]).problem)
            assert layout.tiling is not None
            for replicas in (32, 64):
                given = {"solver": "sa", "workers": 1, "replicas": replicas}
                seconds = [
                    [[solve(name, steps=steps, **given)["seconds"] for steps in (20, 1020)] for solve in (old, new)]
                    for _ in range(7)
                ]
                before, now = np.diff(np.min(seconds, axis=0))[:, 0] / 1000
                # Each slot reads a neighbour's spins, its index and its weight. Each row is read and written.
                moved = layout.tiling.room * (replicas + 5) + 2 * layout.model.n * replicas
                allowed = _read_rate(layout.model.n * replicas + 5 * layout.tiling.room)
                times = [f"{1e6 * before:.0f}", f"{1e6 * now:.0f}", f"{before / now:.1f}×"]
                rates = [
                    f"{layout.model.n * replicas / now / 1e9:.1f}",
                    f"{moved / now / 1e9:.0f}",
                    f"{allowed / 1e9:.0f}",
                ]
                yield [name, replicas, *times, *rates, f"{moved / now / allowed:.0%}"]
