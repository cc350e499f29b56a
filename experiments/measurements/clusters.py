"""A solve on Dask workers of one core each, beside a local solve on as many cores. It needs the extra `dask`."""

import copy
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from support import instances

import dem_jax
from dem_jax.runtime import compiler

GRAPHS, WORKERS = ("G63", "G81"), 2
LONGER = (1.2, 1.5, 2)
"""An anneal gives its answer at its end. So a seed that misses the value tries again with these times the limit."""


class Side(NamedTuple):
    """`settle` waits for any compilation to end."""

    problem: dem_jax.Problem
    arguments: dict[str, Any]
    settle: Callable[[], object]

    def solve(self, seed: int, seconds: float) -> dem_jax.Result:
        self.settle()
        began, problem = time.process_time(), copy.copy(self.problem)
        result = dem_jax.solve(problem, seed=seed, time_limit=seconds, workers=WORKERS, **self.arguments)
        result.diagnostics["CPU seconds"] = time.process_time() - began
        return result

    def time_to(self, cut: float, first: dem_jax.Result, seconds: float) -> float:
        tries = itertools.chain([first], (self.solve(first.seed, times * seconds) for times in LONGER))
        return next(filter(math.isfinite, (instances.time_to(each.trace, -1, cut) for each in tries)), math.inf)


def cluster(settings: dict[str, Any]) -> Iterator[list[Any]]:
    """Both sides are compiled, and take turns. The value to reach is the median that the local side ends with."""
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.WARNING)
    rounds = ["bytes a round", "latency, ms", "caller's CPU a round, ms", "bytes of the problem", "times sent"]
    yield ["graph", "local cut", "Dask's cut", "local time to it, s", "Dask's, s", "ratio", *rounds]
    with Client(n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        for name in GRAPHS:
            problem, seconds = instances.load(name, settings["folder"]).problem, settings["seconds"]
            here = Side(problem, {}, compiler.wait)
            there = Side(problem, {"executor": client.get_executor()}, lambda: client.run(compiler.wait))
            for side in (here, there, here, there):
                side.solve(0, seconds)
            pairs = [(here.solve(seed, seconds), there.solve(seed, seconds)) for seed in range(settings["seeds"])]
            cuts = np.median([(a.objective, b.objective) for a, b in pairs], axis=0)
            times = np.median(
                [(here.time_to(cuts[0], a, seconds), there.time_to(cuts[0], b, seconds)) for a, b in pairs], 0
            )
            of_a_round = np.median([_of_a_round(remote) for _, remote in pairs], axis=0)
            timing = (f"{each:.2f}" for each in (*times, times[1] / times[0]))
            yield [name, *(f"{cut:.0f}" for cut in cuts), *timing, *(f"{each:,.0f}" for each in of_a_round)]


def _of_a_round(result: dem_jax.Result) -> list[float]:
    """The caller's process also holds Dask's scheduler."""
    names = ("rounds", "bytes", "latency", "problems", "problem bytes")
    count, size, latency, problems, problem_size = (result.diagnostics[f"remote {name}"] for name in names)
    cpu_seconds = result.diagnostics["CPU seconds"]
    return [size / count, 1000 * latency, 1000 * cpu_seconds / count, problem_size / problems, problems]
