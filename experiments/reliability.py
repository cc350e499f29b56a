"""How often a default solve of a small problem is optimal, and how long it takes. Run nothing else meanwhile.

    python experiments/reliability.py folder=PATH

Each solve is timed in a running process, with its programs compiled, on a problem that it has not laid out before.
The peer is dwave-samplers' annealer with its default sweeps.
"""

import copy
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dimod
import hydra
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler
from omegaconf import DictConfig
from support import instances, schema, tables

import dem_jax
from dem_jax import Problem
from dem_jax.api.warm import warm


class Run(NamedTuple):
    objective: float
    seconds: float
    says_converged: bool = False


def _default_solve(problem: Problem, workers: int, seed: int) -> Run:
    fresh, began = copy.copy(problem), time.perf_counter()
    result = dem_jax.solve(fresh, seed=seed, workers=workers)
    return Run(result.objective, time.perf_counter() - began, result.stop_reason == "converged")


def _annealed(problem: Problem, reads: int, seed: int) -> Run:
    ising = problem.to_ising()
    pairs = (problem.sign * ising.quadratic).tocoo()
    terms = problem.sign * ising.linear, (pairs.row, pairs.col, pairs.data), problem.sign * ising.offset
    model, began = dimod.BQM.from_numpy_vectors(*terms, "SPIN"), time.perf_counter()
    energy = SimulatedAnnealingSampler().sample(model, num_reads=reads, seed=seed).first.energy
    return Run(problem.sign * energy, time.perf_counter() - began)


def _optimum(instance: instances.Instance) -> float:
    if instance.best_known is not None:
        return instance.best_known
    proven = dem_jax.solve(instance.problem, prove=True)
    assert proven.optimal
    return proven.objective


def _sides(problem: Problem, settings: dict[str, Any]) -> dict[str, Callable[[int], Run]]:
    ours = {f"workers={count}": partial(_default_solve, problem, count) for count in settings["workers"]}
    return ours | {"dwave-samplers": partial(_annealed, problem, settings["reads"])}


def _row(kind: str, runs: dict[str, list[tuple[bool, Run]]]) -> list[Any]:
    row: list[Any] = [kind]
    for side in runs.values():
        row += [
            f"{sum(hit for hit, _ in side)} of {len(side)}",
            f"{1000 * np.mean([run.seconds for _, run in side]):.0f}",
        ]
    return [*row, sum(run.says_converged and not hit for side in runs.values() for hit, run in side)]


@hydra.main(config_path="../conf", config_name="reliability", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    found: dict[str, dict[str, list[tuple[bool, Run]]]] = {}
    for kind, names in settings["kinds"].items():
        for instance in (instances.load(name, settings["folder"]) for name in names):
            optimum, sign = _optimum(instance), instance.problem.sign
            for count in settings["workers"]:
                warm(instance.problem, challengers=False, workers=count)
            for side, solve in _sides(instance.problem, settings).items():
                solve(settings["seeds"])
                runs = [solve(seed) for seed in range(settings["seeds"])]
                judged = [(instances.is_as_good(sign, run.objective, optimum), run) for run in runs]
                found.setdefault(kind, {}).setdefault(side, []).extend(judged)
                print(instance.name, side, *_row("", {side: judged}), flush=True)
    sides = list(next(iter(found.values())))
    found["all"] = {side: [each for runs in found.values() for each in runs[side]] for side in sides}
    header = [
        "kind",
        *(f"{side}: {column}" for side in sides for column in ("optimal", "ms")),
        "converged but not optimal",
    ]
    tables.save([header, *(_row(kind, runs) for kind, runs in found.items())], Path(settings["out"], "reliability"))


if __name__ == "__main__":
    main()
