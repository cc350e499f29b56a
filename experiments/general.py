"""Models with integers, products in rows and soft rows, beside SCIP; and QAM detection. Run nothing else meanwhile.

    python experiments/general.py folder=PATH

Every run is a saved cell, and begins compiled. Every answer is rescored apart from the solver that gave it.
"""

import copy
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from support import instances, least_squares, peers, schema, scip, summaries, tables
from support.cells import cell

import dem_jax
from dem_jax import Problem
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler
from dem_jax.transforms.general import as_bits

Settings = dict[str, Any]
Pools = list[ProcessPoolExecutor]


def _ours(problem: Problem, seconds: float, seed: int) -> Settings:
    warm(problem)
    result = dem_jax.solve(copy.copy(problem), time_limit=seconds, seed=seed)
    compiler.wait()
    numbers = {"objective": instances.rescored(problem, result.x), "stage": result.stage}
    return numbers | {"found_after": result.trace[-1][0] if result.trace else None, "is_proven": result.optimal}


def _scips(problem: Problem, file: Path, seconds: float, pools: Pools) -> Settings:
    found = pools[0].submit(scip.solve, problem, file, seconds).result()
    return {"objective": instances.rescored(problem, found["x"]), "is_proven": found["proven_after"] is not None}


def _rank(sign: int, numbers: Settings) -> tuple[float, float]:
    return (
        (math.inf, 0)
        if numbers["objective"] is None
        else (round(sign * numbers["objective"], 9), numbers["found_after"])
    )


def _in_words(numbers: Settings) -> str:
    return (
        "none" if numbers["objective"] is None else f"{numbers['objective']:.7g}" + " (proven)" * numbers["is_proven"]
    )


def models(settings: Settings, pools: Pools) -> None:
    """Of our seeds, the one with the median value is shown."""
    if settings["folder"] is None:
        raise SystemExit("set folder= to a folder of models")
    rows, seconds = (
        [["model", "variables", "rows", "auto", "found by", "after, s", "worst seed", "SCIP"]],
        settings["seconds"],
    )
    for file in sorted(Path(settings["folder"]).iterdir()):
        problem, config = dem_jax.read(file), {"model": file.name, "seconds": seconds}
        ours = [
            cell(settings, config | {"solver": "auto", "seed": seed}, partial(_ours, problem, seconds, seed))
            for seed in range(settings["seeds"])
        ]
        theirs = cell(settings, config | {"solver": "scip"}, partial(_scips, problem, file, seconds, pools))
        ours.sort(key=partial(_rank, problem.sign))
        median, size = ours[len(ours) // 2], [f"{problem.n:,}", f"{len(problem.constraints or ()):,}"]
        found = [_in_words(median), median["stage"], f"{median['found_after'] or math.nan:.2f}"]
        rows.append(
            [file.name.split(".")[0], *size, *found, _in_words(ours[-1] | {"is_proven": False}), _in_words(theirs)]
        )
    tables.save(rows, Path(settings["out"], "models"))


def _detected(config: Settings, pools: Pools) -> Settings:
    """Every method ends with a descent by steps of one. A peer gets the same bits as our annealer."""
    problem, sent = least_squares.qam(**config["problem"])
    method, seconds = config["method"], config["seconds"]
    if method in peers.PEERS:
        bits = as_bits(problem)
        peer = peers.Peer(method, bits.problem.to_ising(), pools)
        peer.tune(seconds)
        x = dem_jax.polish(problem, bits.lift(np.asarray(peer.run(seconds, 0).x)[:, None]).T)[0]
    else:
        warm(problem, method)
        x = dem_jax.solve(copy.copy(problem), method, time_limit=seconds, polish=True).x
    return {"ratio": problem.evaluate(x) / problem.evaluate(sent), "errors": int(np.sum(x != sent))}


def qam(settings: Settings, pools: Pools) -> None:
    """The ratio of an answer is its residual over that of the signal that was sent."""
    part = settings["qam"]
    rows = [["correlation", "noise", *part["methods"]]]
    for channel in part["channels"]:
        rows.append([channel["correlation"], channel["noise"]])
        for method in part["methods"]:
            seeds = range(part["first_seed"], part["first_seed"] + part["instances"])
            problems = ({"antennas": part["antennas"], **channel, "seed": seed} for seed in seeds)
            configs = ({"problem": each, "method": method, "seconds": part["seconds"]} for each in problems)
            ratios = [cell(settings, config, partial(_detected, config, pools))["ratio"] for config in configs]
            rows[-1].append(summaries.with_range(np.array(ratios), ".3g"))
    tables.save(rows, Path(settings["out"], "qam"))


PARTS = {part.__name__: part for part in (models, qam)}


@hydra.main(config_path="../conf", config_name="general", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    with peers.workers() as pools:
        for name in settings["parts"]:
            PARTS[name](settings, pools)


if __name__ == "__main__":
    main()
