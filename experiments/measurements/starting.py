"""What a user waits for, in whole processes beside dwave-samplers' annealer."""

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
READS, DENSE_SIZE = 20, 10_000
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


def one_model(settings: dict[str, Any]) -> Iterator[Row]:
    """The two scripts take turns. The second of ours finds the cache that the first has left."""
    yield ["cache", "whole process, s", "peer's", "ratio", "as good as the peer"]
    turns = []
    for seed in range(3 * settings["seeds"]):
        with tempfile.TemporaryDirectory() as cache:
            turns.append([_script("one_model.py", side, seed, cache=cache) for side in ("dem_jax", "dem_jax", "dwave")])
    seconds = np.median([[wall for _, wall in turn] for turn in turns], axis=0)
    for k, state in enumerate(("empty", "warm")):
        level = sum(turn[k][0]["energy"] <= turn[2][0]["energy"] + 1e-6 for turn in turns)
        yield [
            state,
            f"{seconds[k]:.2f}",
            f"{seconds[2]:.2f}",
            f"{seconds[k] / seconds[2]:.2f}",
            f"{level} of {len(turns)}",
        ]


def many_models(settings: dict[str, Any]) -> Iterator[Row]:
    """The second row's cache was filled by 60 other models. The third row solves the second's models again."""
    times = ["solving, s", "peer's", "ratio", "whole process, s", "peer's"]
    yield ["cache", "num_reads", "as good as the peer", "better", *times, "peak memory, MB"]
    rows, measured = [("empty", READS), ("warm", READS), ("warm", 1)], []
    for seed in range(settings["seeds"]):
        peers = {
            state: _script("many_models.py", "dwave", 2 * seed + k, READS) for k, state in enumerate(("empty", "warm"))
        }
        with tempfile.TemporaryDirectory() as cache:
            for state, reads in rows:
                own, seconds = _script("many_models.py", "dem_jax", 2 * seed + (state == "warm"), reads, cache=cache)
                peer, peer_seconds = peers[state]
                lead = np.subtract(peer["energies"], own["energies"])
                solving = [own["solving"], peer["solving"], own["solving"] / peer["solving"]]
                measured.append(
                    [np.sum(lead > -1e-6), np.sum(lead > 1e-6), *solving, seconds, peer_seconds, own["megabytes"]]
                )
    forms = [f"{{:.0f}} of {len(lead)}", "{:.0f}", "{:.1f}", "{:.1f}", "{:.2f}", "{:.1f}", "{:.1f}", "{:.0f}"]
    for k, row in enumerate(rows):
        yield [*row, *map(str.format, forms, np.median(measured[k :: len(rows)], axis=0))]


def _limited_command(path: Path, seed: int, cache: str) -> tuple[float, float, float]:
    """The cut of a command with a limit of 1 s, and the seconds until it has printed that and until it has exited."""
    line = [sys.executable, "-m", "dem_jax", "solve", str(path), "--json", "--time-limit", "1", "--seed", str(seed)]
    started, streams = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(line, env=os.environ | {"DEM_JAX_CACHE_DIR": cache}, **streams) as process:  # type: ignore[call-overload]
        printed, printing = process.stdout.readline(), time.perf_counter() - started
    exiting = time.perf_counter() - started
    return json.loads(printed)["objective"], printing, exiting


def first_second(settings: dict[str, Any]) -> Iterator[Row]:
    """`--time-limit 1` with an empty cache, and then again with the cache that the first run left."""
    ours = (f"{side}: {what}" for side in ("empty cache", "again") for what in ("gap", "printed, s", "exited, s"))
    yield ["graph", *ours, "peer: gap", "peer: exited, s"]
    files = _files(settings)
    for name in (name for name in ("G22", "G27", "G35", "G55") if name in files):
        (path, best), measured = files[name], []
        for seed in range(settings["seeds"]):
            with tempfile.TemporaryDirectory() as cache:
                cold, warm = (_limited_command(path, seed, cache) for _ in range(2))
            peer, seconds = _script("anneal_file.py", path, READS, 1000)
            measured.append([*cold, *warm, peer["objective"], seconds])
        medians = np.median(measured, axis=0)
        yield [name, *(f"{each:.2f}" if k % 3 else f"{1 - each / best:.2%}" for k, each in enumerate(medians))]


def dense_array(settings: dict[str, Any]) -> Iterator[Row]:
    """The peak includes the user's own array."""
    yield ["array", "its size, GB", "from_qubo, s", "default solve, s", "peak memory, GB"]
    with tempfile.TemporaryDirectory() as cache:
        runs = [_script("dense_array.py", DENSE_SIZE, seed, cache=cache)[0] for seed in range(settings["seeds"])]
    taking, solving, peak = (np.median([run[key] for run in runs]) for key in ("taking", "solving", "bytes"))
    size = [f"{DENSE_SIZE:,} × {DENSE_SIZE:,}", f"{8 * DENSE_SIZE**2 / 1e9:.1f}"]
    yield [*size, f"{taking:.1f}", f"{solving:.1f}", f"{peak / 1e9:.1f}"]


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
