"""A device beside the CPU, and beside simulated-bifurcation on that device. Our programs are compiled beforehand."""

import copy
import gzip
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from support import generated, peers

import dem_jax
from accelerator import k2000
from dem_jax import Problem, families
from dem_jax.runtime import compiler, devices

ARCHIVE = Path(__file__).parents[2] / "docs" / "records" / "benchmark.json.gz"
FRESH_GRAPHS = (
    *(f"planar-{n}-{weights}" for n in (2000, 5000, 7000) for weights in ("unit", "signs")),
    *("random-5000-unit", "random-7000-signs", "random-10000-unit"),
)
LIKE_G55 = "random-5000-unit"
SWEEP_REPLICAS, PEER_AGENTS = (1024, 4096, 16384), (128, 1024)
SEEDS = 3

HEADER = ["problem", "measure", "device", "CPU"]
Row = list[str]


class Bench(NamedTuple):
    """`seconds` is the limit of one solve."""

    device: devices.DeviceChoice
    seconds: float

    def solve(self, problem: Problem, device: devices.DeviceChoice, **arguments: Any) -> dem_jax.Result:
        """A copy of the problem has nothing laid out yet, so the time includes that."""
        return dem_jax.solve(copy.copy(problem), device=device, progress=False, **arguments)

    def compile_for(self, problem: Problem, device: devices.DeviceChoice) -> None:
        """The programs of the favourite chain and of DEM's path. Other challengers compile as they do for a user."""
        self.solve(problem, device, steps=1)
        self.solve(problem, device, steps=1, time_limit=self.seconds / 10)
        compiler.wait()

    def seconds_to(self, problem: Problem, target: float, device: devices.DeviceChoice, seeds: int = SEEDS) -> float:
        """The median over seeds, which is infinite if most miss the target. Then the remaining ones are not run."""
        times: list[float] = []
        while len(times) < seeds and times.count(math.inf) <= seeds // 2:
            result = self.solve(problem, device, seed=len(times), target=target, time_limit=self.seconds)
            times.append(result.trace[-1][0] if result.stop_reason == "target" else math.inf)
        return float(np.median(times + [math.inf] * (seeds - len(times))))

    def in_words(self, seconds: float) -> str:
        return f"over {self.seconds:g}" if seconds == math.inf else f"{seconds:.3g}"


def sweeps(bench: Bench) -> Iterator[Row]:
    """With resampling, and without what a solve of no steps takes."""
    problem = generated.PROBLEMS[LIKE_G55]()

    def billions_a_second(device: devices.DeviceChoice, replicas: int | None) -> str:
        anneal = partial(dem_jax.solve, problem, "sa", device=device, replicas=replicas, resample=20, progress=False)
        replicas_run = anneal(steps=0).options["replicas"]  # This one compiles.
        overhead, steps, seconds = anneal(steps=0).seconds, 4, 0.0
        while seconds < max(bench.seconds / 10, overhead):
            steps *= 2
            seconds = anneal(steps=steps).seconds - overhead
        return f"{problem.n * replicas_run * steps / seconds / 1e9:.3g}"

    yield [LIKE_G55, "billion attempts a second, the CPU's usual replicas", "", billions_a_second(None, None)]
    for replicas in SWEEP_REPLICAS:
        yield [LIKE_G55, f"the same, {replicas} replicas", billions_a_second(bench.device, replicas), ""]


def best_cut_of_k2000(bench: Bench) -> Iterator[Row]:
    problem, bench, times = k2000.problem(), bench._replace(seconds=bench.seconds / 3), []
    for device in (bench.device, None):
        bench.compile_for(problem, device)
        times.append(bench.in_words(bench.seconds_to(problem, k2000.BEST_KNOWN_CUT, device, seeds=5)))
    yield ["K2000", f"seconds to the best known cut, {k2000.BEST_KNOWN_CUT}", *times]


def beside_the_peer(name: str, make: Callable[[], Problem], bench: Bench) -> Iterator[Row]:
    """The peer gets the best of six settings, and the shortest of its runs that reaches the value of its longest."""
    problem, chosen = make(), devices.choose(bench.device).chosen[0]
    where = "cpu" if chosen.platform == "cpu" else f"cuda:{chosen.local_hardware_id}"
    usual = peers.candidates("torch_sb", problem)
    with peers.workers() as pools:
        peer = peers.Peer("torch_sb", problem, pools)
        peer.tune(bench.seconds, [each | {"device": where, "agents": many} for each in usual for many in PEER_AGENTS])
        answers = peer.ladder(bench.seconds, 0, lambda answer: True)
    value = answers[-1].objective
    its_seconds = min(each.seconds for each in answers if problem.sign * (each.objective - value) <= 0)
    yield [name, f"simulated-bifurcation's value after {bench.seconds:g} s", f"{value:.10g}", ""]
    yield [name, "its seconds to that value", f"{its_seconds:.3g}", ""]
    ours = []
    for device in (bench.device, None):
        bench.compile_for(problem, device)
        ours.append(bench.seconds_to(problem, value, device))
    yield [name, "our seconds to that value", *map(bench.in_words, ours)]
    yield [name, "how many times sooner we are", *(f"{its_seconds / seconds:.3g}" for seconds in ours)]


def picture(bench: Bench) -> Iterator[Row]:
    blurred = families.random_deblurring((256, 256))
    bench.compile_for(blurred.problem, bench.device)
    target = blurred.planted_residual * (1 + 1e-9)
    bench.solve(blurred.problem, bench.device, target=target, time_limit=bench.seconds)  # It compiles the path.
    compiler.wait()
    seconds = bench.seconds_to(blurred.problem, target, bench.device, seeds=1)
    yield ["256×256 picture", "seconds to the planted residual", bench.in_words(seconds), ""]


def fresh_graph(name: str, bench: Bench) -> Iterator[Row]:
    """The reference is the best value of any run in the benchmark, and the CPU's figure is its median on two cores."""
    archived = json.loads(gzip.decompress(ARCHIVE.read_bytes()))["runs"]
    runs = [run for run in archived if run["config"].get("instance") == name]
    reference = max(run["numbers"]["objective"] for run in runs)
    published = np.median([run["numbers"]["objective"] for run in runs if run["config"]["start"] == "compiled"])
    problem = generated.PROBLEMS[name]()
    bench.compile_for(problem, bench.device)
    found = bench.solve(problem, bench.device, time_limit=bench.seconds).objective
    gaps = (f"{100 * (1 - value / reference):.4f}" for value in (found, published))
    yield [name, f"gap to {reference:.0f} after {bench.seconds:g} s, %", *gaps]


class Part(NamedTuple):
    """`limits` is about how long it takes, in time limits of one solve."""

    measure: Callable[[Bench], Iterator[Row]]
    limits: float


PARTS = {
    "sweeps": Part(sweeps, 2.5),
    "k2000": Part(best_cut_of_k2000, 4),
    "dense-peer": Part(partial(beside_the_peer, "K2000", k2000.problem), 7),
    "sparse-peer": Part(partial(beside_the_peer, LIKE_G55, generated.PROBLEMS[LIKE_G55]), 6),
    "picture": Part(picture, 5),
    **{name: Part(partial(fresh_graph, name), 2) for name in FRESH_GRAPHS},
}
