"""What a user waits for, in whole processes beside dwave-samplers' annealer at 20 reads."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from support import instances

import dem_jax
from dem_jax import families
from dem_jax.runtime import layout, sizes
from dem_jax.transforms.base import Context, Transform
from dem_jax.transforms.presolve import presolve
from measurements.speed import command

Row = list[Any]
SUPPORT = Path(__file__).parents[1] / "support"
READS = 20
PADDED = ("G1", "G11", "G22", "G43", "G48", "G55", "G63", "G70", "G81", "K2000", "bqp1000-1", "gka5f")
PADDED_SMALL = ("gka10b", "t3g7_5555", "gaussian-200", "arm-50", "arm-200")


def _script(name: str, *arguments: object, cache: str = "off") -> tuple[dict[str, Any], float]:
    """What a script of `support` prints, and the wall time of its process."""
    started, line = time.perf_counter(), [sys.executable, str(SUPPORT / name), *map(str, arguments)]
    out = subprocess.check_output(line, env=os.environ | {"DEM_JAX_CACHE_DIR": cache})
    return json.loads(out), time.perf_counter() - started


def _files(settings: dict[str, Any]) -> dict[str, tuple[Path, float]]:
    rows = instances.catalogue(settings["folder"])
    return {row["instance"]: (Path(settings["folder"], row["file"]), float(row["best_known"] or "nan")) for row in rows}


def many_models(settings: dict[str, Any]) -> Iterator[Row]:
    """Each row has 60 models of its own."""
    times = ["solving, s", "peer's", "ratio", "whole process, s", "peer's"]
    yield ["cache", "num_reads", "as good as the peer", "better", *times, "peak memory, MB"]
    with tempfile.TemporaryDirectory() as cache:
        for seed, (state, reads) in enumerate([("empty", READS), ("warm", READS), ("warm", READS), ("warm", 1)]):
            peer, peer_seconds = _script("many_models.py", "dwave", seed, READS)
            own, seconds = _script("many_models.py", "dem_jax", seed, reads, cache=cache)
            lead = np.subtract(peer["energies"], own["energies"])
            counts = [f"{np.sum(lead > -1e-6)} of {len(lead)}", int(np.sum(lead > 1e-6))]
            solving = [f"{own['solving']:.1f}", f"{peer['solving']:.1f}", f"{own['solving'] / peer['solving']:.2f}"]
            yield [state, reads, *counts, *solving, f"{seconds:.1f}", f"{peer_seconds:.1f}", f"{own['megabytes']:.0f}"]


def first_second(settings: dict[str, Any]) -> Iterator[Row]:
    """`--time-limit 1` with an empty cache, and then again with the cache that the first run left."""
    sides = ("empty cache", "again", "peer")
    yield ["graph", *(f"{side}: {what}" for side in sides for what in ("gap", "whole process, s"))]
    for name in ("G22", "G27", "G35", "G55"):
        (path, best), row = _files(settings)[name], [name]
        with tempfile.TemporaryDirectory() as cache:
            runs = [command(path, "--time-limit", 1, cache=cache)[:2] for _ in range(2)]
        for result, seconds in (*runs, _script("anneal_file.py", path, READS, 1000)):
            row += [f"{1 - result['objective'] / best:.2%}", f"{seconds:.1f}"]
        yield row


def loading(settings: dict[str, Any]) -> Iterator[Row]:
    """A solve of one step spends all its waiting on programs."""
    yield ["first graph", "compiling, s", "another of its class", "loading, s", "ratio"]
    files = _files(settings)
    for first, other in (("G22", "G35"), ("G1", "G14"), ("G60", "G63")):
        with tempfile.TemporaryDirectory() as cache:
            order = [first, other, other, other]
            cold, *warm = (
                command(files[name][0], "--set", "steps=1", cache=cache)[0]["compile_seconds"] for name in order
            )
        yield [first, f"{cold:.2f}", other, f"{np.median(warm):.2f}", f"{np.median(warm) / cold:.3f}"]


def whole_process(settings: dict[str, Any]) -> Iterator[Row]:
    """The peer's sweeps are sized to fill its time. Then the command, with a warm cache, runs to the peer's value."""
    yield [
        "graph",
        "peer's cut",
        "its annealing, s",
        "its whole process, s",
        "our cut",
        "our whole process, s",
        "ratio",
    ]
    for name in ("G22", "G55", "G81", "K2000"):
        path, _ = _files(settings)[name]
        sweeps = 200 if name in ("G81", "K2000") else 2000
        for _ in range(2):  # The first is a pilot.
            peer, peer_seconds = _script("anneal_file.py", path, READS, sweeps, "tuned")
            sweeps = max(1, round(sweeps * settings["seconds"] / peer["annealing"]))
        with tempfile.TemporaryDirectory() as cache:
            command(path, "--set", "steps=1", cache=cache)
            limits = ["--target", peer["objective"], "--time-limit", settings["seconds"]]
            runs = [command(path, *limits, "--seed", seed, cache=cache) for seed in range(settings["seeds"])]
        cut, seconds = np.median([(result["objective"], wall) for result, wall, _ in runs], axis=0)
        theirs = [f"{peer['objective']:.0f}", f"{peer['annealing']:.1f}", f"{peer_seconds:.1f}"]
        yield [name, *theirs, f"{cut:.0f}", f"{seconds:.1f}", f"{seconds / peer_seconds:.2f}"]


def searched(problem: dem_jax.Problem) -> dem_jax.Problem:
    return (presolve(problem, Context()) or Transform.none(problem)).problem


def padding(settings: dict[str, Any]) -> Iterator[Row]:
    """`auto` for a set number of steps, in its class and at its exact size. The fastest of several turns counts."""
    yield ["instance", "spins", "padded to", "padded, s", "exact size, s", "ratio"]
    for name in (*PADDED, *PADDED_SMALL):
        padded, exact = (instances.load(name, settings["folder"]).problem for _ in range(2))
        with mock.patch.multiple(sizes, dense_shape=lambda *_: sizes.Shape(), sparse_shape=lambda *_: sizes.Shape()):
            dem_jax.solve(exact, steps=1)  # The layout stays with the problem.
        dem_jax.solve(padded, steps=1)
        steps = 1000 if name in PADDED_SMALL else 100
        seconds = [
            [dem_jax.solve(each, steps=steps, fuse=False).seconds for each in (padded, exact)] for _ in range(11)
        ]
        (with_padding, without), laid_out = (
            np.min(seconds, axis=0),
            layout.layout_of(searched(padded)),
        )
        times = [f"{with_padding:.3f}", f"{without:.3f}", f"{with_padding / without:.2f}"]
        yield [name, laid_out.model.n, laid_out.padded_n, *times]


def large_limit(settings: dict[str, Any]) -> Iterator[Row]:
    """Each row is a new process, and the first of each size has an empty cache."""
    yield ["vertices", "edges", "cache", "time limit, s", "solve, s", "cut", "found by"]
    with tempfile.TemporaryDirectory() as folder:
        for n in (100_000, 1_000_000):
            dem_jax.write(families.random_maxcut(n, 3 * n).problem, path := Path(folder, "graph.rud"))
            for state in ("empty", "as left"):
                result, _, _ = command(path, "--time-limit", 5, cache=folder)
                yield [n, 3 * n, state, 5, f"{result['seconds']:.2f}", f"{result['objective']:.0f}", result["stage"]]
