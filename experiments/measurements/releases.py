"""This checkout beside an earlier release, or beside its other kernels. Each runs in a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[2]
Solve = Callable[..., dict[str, Any]]

FIXED_WORK: list[tuple[str, dict[str, Any]]] = [
    ("gaussian-1000", {"solver": "dem_rc", "steps": 200, "rounds": 32}),
    ("G22", {"solver": "dem_rc", "steps": 1000, "rank": 8, "rounds": 32}),
    ("G81", {"solver": "dem_rc", "steps": 300, "rank": 8, "rounds": 32}),
    ("G81", {"solver": "dem_annealed", "steps": 500, "fuse": False}),
    ("G35", {"solver": "dem_annealed", "steps": 2000, "fuse": False}),
    ("G22", {"solver": "sa", "steps": 1500}),
    ("G63", {"solver": "sa", "steps": 500}),
    ("G81", {"solver": "sa", "steps": 300}),
    ("t3g7_5555", {"solver": "sa", "steps": 10000}),
    ("gaussian-200", {"solver": "sa", "steps": 20000}),
    ("K2000", {"solver": "sa", "steps": 500}),
    ("gaussian-200", {"solver": "tabu", "steps": 5000}),
    ("K2000", {"solver": "tabu", "steps": 1000}),
    ("K2000", {"solver": "sb", "steps": 200, "mode": "ballistic"}),
    ("gaussian-1000", {"solver": "sb", "steps": 2000}),
    ("G22", {"solver": "tabu", "steps": 2000}),
    ("G22", {"solver": "sqa", "steps": 500}),
    ("G22", {"solver": "burer2", "steps": 1200}),
    ("gaussian-1000", {"solver": "burer2", "steps": 600}),
    ("gaussian-1000", {"solver": "dem_path", "steps": 200}),
    ("gaussian-200", {"solver": "exchange", "steps": 1000}),
    ("gaussian-200", {"solver": "weighted_tabu", "steps": 1000}),
]
EQUAL_EFFORT: list[tuple[str, dict[str, Any]]] = [
    ("G22", {"solver": "sa", "steps": 500, "replicas": 64}),
    ("G22", {"solver": "tabu", "steps": 100, "replicas": 8}),
    ("K2000", {"solver": "sa", "steps": 200, "replicas": 16}),
    ("K2000", {"solver": "sb", "steps": 500, "replicas": 16}),
]
FORM_SEEDS = 20


@contextmanager
def server(checkout: str | Path, folder: str | None, **variables: str) -> Iterator[Solve]:
    """`solve(instance, **arguments)`, as that checkout has it under these environment variables."""
    line = [sys.executable, "-P", "-m", "support.solve_server"]
    paths = (Path(checkout).resolve(), ROOT / "experiments")
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as process:

        def solve(instance: str, **arguments: Any) -> dict[str, Any]:
            assert process.stdin is not None and process.stdout is not None
            print(
                json.dumps({"instance": instance, "folder": folder, "arguments": arguments}),
                file=process.stdin,
                flush=True,
            )
            return json.loads(process.stdout.readline())

        try:
            yield solve
        finally:
            process.kill()  # It would first finish compiling.


def in_turns(sides: list[Solve], instance: str, arguments: dict[str, Any], repeats: int, key: str) -> list[float]:
    """For each side, the median of `key` over seeds, once compiled."""
    for solve in sides:
        solve(instance, **(arguments | {"steps": 1, "time_limit": None}))
    values = [[solve(instance, seed=seed, **arguments)[key] for solve in sides] for seed in range(repeats)]
    return np.median(values, axis=0).tolist()


def release(settings: dict[str, Any]) -> Iterator[list[Any]]:
    if settings["baseline"] is None or not Path(settings["baseline"], "dem_jax").is_dir():
        raise ValueError("set baseline= to a checkout of the release to compare with")
    yield ["instance", "run", "measure", "release", "this checkout", "ratio"]
    with server(settings["baseline"], settings["folder"]) as old, server(ROOT, settings["folder"]) as new:
        for instance, arguments in FIXED_WORK:
            before, now = in_turns([old, new], instance, arguments, 7, "seconds")
            run = f"{arguments['solver']}, {arguments['steps']} steps"
            yield [instance, run, "s", f"{before:.3f}", f"{now:.3f}", f"{now / before:.2f}"]
        for instance in ("G22", "G81", "K2000"):
            for seconds in (1, settings["seconds"]):
                before, now = in_turns([old, new], instance, {"time_limit": seconds}, settings["seeds"], "objective")
                yield [instance, f"auto, {seconds} s", "cut", f"{before:.0f}", f"{now:.0f}", f"{now / before:.4f}"]


def forms(settings: dict[str, Any]) -> Iterator[list[Any]]:
    """The two forms of the kernels on a CPU, at equal steps and replicas."""
    yield ["instance", "run", "native: cut", "array: cut", "native: s", "array: s"]
    folder = settings["folder"]
    with server(ROOT, folder, DEM_JAX_KERNELS="") as native, server(ROOT, folder, DEM_JAX_KERNELS="array") as array:
        for instance, arguments in EQUAL_EFFORT:
            sides = [
                [solve(instance, seed=seed, **arguments) for seed in range(FORM_SEEDS)] for solve in (native, array)
            ]
            cuts = ([run["objective"] for run in side] for side in sides)
            means = [f"{np.mean(each):.1f} ± {np.std(each, ddof=1) / len(each) ** 0.5:.1f}" for each in cuts]
            seconds = [f"{np.median([run['seconds'] for run in side]):.2f}" for side in sides]
            run = f"{arguments['solver']}, {arguments['replicas']} replicas of {arguments['steps']} steps"
            yield [instance, run, *means, *seconds]
