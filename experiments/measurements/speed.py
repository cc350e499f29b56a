"""Kernels, scaling, reading and the vmapped sweep."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from support import instances

import dem_jax
from dem_jax import algorithms, families, maths
from dem_jax.formats.source import Source
from dem_jax.kernels.backend import compiler_options
from dem_jax.runtime import programs
from dem_jax.runtime.compiler import compile_now
from dem_jax.runtime.layout import LayoutSpec, layout_of
from dem_jax.runtime.placement import for_device
from dem_jax.runtime.schedule import Schedule
from dem_jax.runtime.sizes import Needs

Row = list[Any]


def side_by_side(*functions: Callable[[], Any], repeats: int = 15, pause: float = 0.2) -> list[float]:
    """The median seconds of each function. They take turns, so that they meet the same noise."""
    seconds = np.zeros((repeats + 1, len(functions)))
    for turn, k in np.ndindex(seconds.shape):
        time.sleep(pause)  # BLAS threads spin for a while after a call, and would slow the next function.
        started = time.perf_counter()
        jax.block_until_ready(functions[k]())
        seconds[turn, k] = time.perf_counter() - started
    return np.median(seconds[1:], axis=0).tolist()


def _dem_rc_steps(problem: dem_jax.Problem, factor: np.ndarray, steps: int) -> Callable[[], Any]:
    """The chunk that `solve` compiles."""
    cpu = jax.devices("cpu")[0]
    layout = layout_of(problem, LayoutSpec(needs=Needs(products=True)))
    search = programs.Search(for_device(algorithms.dem_rc(), 1.0), jax.random.key(0), layout.couplings(cpu))
    arguments = (search, programs.init(search, jax.device_put(layout.padded(factor))), Schedule.of(steps).chunk(steps))
    compiled = compile_now(programs.advance, arguments, cpu)
    return lambda: compiled(*arguments)


def _numpy_steps(Q: np.ndarray, factor: np.ndarray, steps: int) -> np.ndarray:
    for _ in range(steps):
        X = np.clip(factor @ factor.T, -0.9, 0.9)
        slope = 2 / np.pi * ((Q / np.sqrt(1 - X**2)) @ factor)
        factor = factor - 0.01 * (slope - np.sum(slope * factor, axis=1, keepdims=True) * factor)
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor


def _scipy_products(matrix: Any, block: np.ndarray, steps: int) -> None:
    for _ in range(steps):
        matrix @ block


def kernels(settings: dict[str, Any]) -> Iterator[Row]:
    yield ["DEM-RC step", "ms", "reference", "ms", "step / reference"]
    steps, problem = 100, families.gaussian(1000).problem
    Q, factor = problem.spin_form()[0].toarray(), np.asarray(maths.random_factor(jax.random.key(0), 1000, 10))
    Q32, factor64 = Q.astype(np.float32), factor.astype(np.float64)

    def products(factor: Any) -> Any:
        return jax.lax.fori_loop(
            0, steps, lambda _, F: jax.lax.optimization_barrier(F @ F.T) @ F / (F * F).sum() * 10, factor
        )

    compiled = jax.jit(products).lower(factor).compile(compiler_options(Q.size, mostly_loops=False))
    references: dict[str, Callable[[], Any]] = {
        "NumPy transcription, float64": lambda: _numpy_steps(Q, factor64, steps),
        "NumPy transcription, float32": lambda: _numpy_steps(Q32, factor, steps),
        "its two products alone": lambda: compiled(factor),
    }
    own, *others = side_by_side(_dem_rc_steps(problem, factor, steps), *references.values())
    for name, other in zip(references, others, strict=True):
        yield [
            "dense, n = 1000, rank 10",
            f"{1e3 * own / steps:.3f}",
            name,
            f"{1e3 * other / steps:.3f}",
            f"{own / other:.2f}",
        ]
    for name in ("G22", "G81"):
        problem = instances.load(name, settings["folder"]).problem
        matrix = problem.spin_form()[0].astype(np.float32)
        block = np.asarray(maths.random_factor(jax.random.key(0), problem.n, 8))
        own, other = side_by_side(_dem_rc_steps(problem, block, steps), partial(_scipy_products, matrix, block, steps))
        times = [f"{1e3 * own / steps:.3f}", "one SciPy CSR product, float32", f"{1e3 * other / steps:.3f}"]
        yield [f"{name}, rank 8", *times, f"{own / other:.2f}"]


def command(*arguments: Any, cache: str) -> tuple[dict[str, Any], float, float]:
    """Run `dem-jax solve`. Return its result, its wall time, and its peak memory in GB."""
    script = (
        "import sys; from dem_jax.cli import main; code = main(sys.argv[1:]);"
        "print(*[x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x]); sys.exit(code)"
    )
    started, line = time.perf_counter(), [sys.executable, "-c", script, "solve", "--json", *map(str, arguments)]
    out = subprocess.check_output(line, text=True, env=os.environ | {"DEM_JAX_CACHE_DIR": cache})
    result, peak = out.splitlines()
    return json.loads(result), time.perf_counter() - started, int(peak) * 1024 / 1e9


def scale(settings: dict[str, Any]) -> Iterator[Row]:
    yield [
        "vertices",
        "edges",
        "cut",
        "whole command, s",
        "solve without compiling, s",
        "peak memory, GB",
        "SciPy product, ms",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for n in (10_000, 100_000, 1_000_000):
            dem_jax.write(problem := families.random_maxcut(n, 3 * n).problem, path := Path(folder, "graph.rud"))
            matrix, block = problem.spin_form()[0].astype(np.float32), np.ones((n, 8), np.float32)
            (product,) = side_by_side(partial(_scipy_products, matrix, block, 1), repeats=5)
            result, seconds, peak = command(
                path, "--solver", "dem_rc", "--set", "rank=8", "--set", "steps=200", cache=folder
            )
            solving = result["seconds"] - result["compile_seconds"]
            yield [
                n,
                3 * n,
                f"{result['objective']:.0f}",
                f"{seconds:.1f}",
                f"{solving:.1f}",
                f"{peak:.2f}",
                f"{1e3 * product:.1f}",
            ]


def reading(settings: dict[str, Any]) -> Iterator[Row]:
    yield ["K2000", "dem_jax.read, s", "numpy.loadtxt, s", "ratio"]
    (row,) = (row for row in instances.catalogue(settings["folder"]) if row["instance"] == "K2000")
    gzipped = Path(settings["folder"], row["file"])
    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder, "K2000.rud")).write_bytes(Source.open(gzipped).data)
        for name, path in (("gzipped", gzipped), ("plain", plain)):
            own, other = side_by_side(partial(dem_jax.read, path), partial(np.loadtxt, path, skiprows=1), repeats=5)
            yield [name, f"{own:.2f}", f"{other:.2f}", f"{own / other:.2f}"]


def sweep(settings: dict[str, Any]) -> Iterator[Row]:
    yield ["solver", "sweep: compiling, s", "running, s", "loop: compiling, s", "running, s"]
    problem, ranks, seeds = families.gaussian(200).problem, (4, 6, 8, 10, 12), range(4)
    for solver, steps in (("dem_rc", 2000), ("dem_annealed", 1000), ("dem_exact", 20)):
        together = dem_jax.rank_sweep(problem, solver, ranks, seeds, steps=steps)
        apart = [
            dem_jax.solve(problem, solver, seed, rank=rank, steps=steps, replicas=1) for rank in ranks for seed in seeds
        ]
        compiling, total = sum(each.compile_seconds for each in apart), sum(each.seconds for each in apart)
        seconds = (together.compile_seconds, together.seconds - together.compile_seconds, compiling, total - compiling)
        yield [solver, *(f"{value:.1f}" for value in seconds)]
