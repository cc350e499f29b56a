"""A solve on Dask workers of one core each, beside a local solve on as many cores. It needs the extra `dask`."""

import copy
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from support import instances

import dem_jax
from dem_jax.runtime import compiler

GRAPHS, WORKERS = ("G63", "G81"), 2
PATIENCE = 2
"""A side that has not reached the value within the usual limit gets this many times the limit for a second try."""


def cluster(settings: dict[str, Any]) -> Iterator[list[Any]]:
    """Both sides are compiled, and take turns. The value to reach is the median that the local side ends with."""
    from distributed import Client

    rounds = ["bytes a round", "latency, ms", "this process's CPU a round, ms", "bytes of the problem", "times sent"]
    yield ["graph", "local cut", "Dask's cut", "local time to it, s", "Dask's, s", "ratio", *rounds]
    with Client(n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        sides: list[dict[str, Any]] = [{}, {"executor": client.get_executor()}]
        for name in GRAPHS:
            problem = instances.load(name, settings["folder"]).problem

            def solve(side: dict[str, Any], seed: int, seconds: float) -> tuple[dem_jax.Result, float]:
                compiler.wait()
                client.run(compiler.wait)
                began = time.process_time()
                result = dem_jax.solve(copy.copy(problem), seed=seed, time_limit=seconds, workers=WORKERS, **side)  # noqa: B023
                return result, time.process_time() - began

            for side in 2 * sides:
                solve(side, 0, settings["seconds"])
            seeds = range(settings["seeds"])
            local, remote = zip(
                *([solve(side, seed, settings["seconds"]) for side in sides] for seed in seeds), strict=True
            )
            cuts = [np.median([result.objective for result, _ in runs]) for runs in (local, remote)]
            times = []
            for side, runs in zip(sides, (local, remote), strict=True):
                each = [instances.time_to(result.trace, -1, cuts[0]) for result, _ in runs]
                for seed in (seed for seed in seeds if each[seed] == math.inf):
                    each[seed] = instances.time_to(
                        solve(side, seed, PATIENCE * settings["seconds"])[0].trace, -1, cuts[0]
                    )
                times.append(np.median(each))
            timing = [*(f"{each:.2f}" for each in times), f"{times[1] / times[0]:.2f}"]
            yield [name, *(f"{cut:.0f}" for cut in cuts), *timing, *_of_a_round(remote)]


def _of_a_round(runs: tuple[tuple[dem_jax.Result, float], ...]) -> list[str]:
    """This process also holds Dask's scheduler."""
    figures = []
    for result, cpu_seconds in runs:
        count, size, latency, problems, problem_size = (
            result.diagnostics[f"remote {name}"] for name in ("rounds", "bytes", "latency", "problems", "problem bytes")
        )
        figures.append([size / count, 1000 * latency, 1000 * cpu_seconds / count, problem_size / problems, problems])
    return [f"{each:,.0f}" for each in np.median(figures, axis=0)]
