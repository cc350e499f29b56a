"""Any solvers beside any peers, on any instances, at equal wall time.

python experiments/benchmark.py folder=PATH 'instances=[G22,K2000]' 'solvers=[auto,sa]' seconds=5
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
import numpy as np
from omegaconf import DictConfig
from support import instances, peers, schema, standings
from support.instances import Instance

import dem_jax
from dem_jax import runs
from dem_jax.driver import compiler
from dem_jax.runs import Run


def rescored(instance: Instance, x: np.ndarray, claimed: float) -> dict[str, Any]:
    """Score an answer term by term, apart from any solver's code, and insist that it is what was claimed."""
    problem, pairs = instance.problem, instance.problem.quadratic.tocoo()
    if not np.isin(x, (0 if problem.kind == "qubo" else -1, 1)).all():
        raise ValueError("the answer is not an assignment")
    products = x[pairs.row] != x[pairs.col] if problem.kind == "maxcut" else x[pairs.row] * x[pairs.col]
    objective = float(np.sum(pairs.data * products) + np.sum(problem.linear * x) + problem.offset)
    if not np.isclose(objective, claimed, rtol=1e-9, atol=1e-9):
        raise ValueError(f"the solver claimed {claimed}, but its answer scores {objective}")
    return {"objective": objective, "x": x} | ({"one_hot": instance.arm.decode(x).one_hot} if instance.arm else {})


def own_run(instance: Instance, solver: str, seconds: float, seed: int) -> dict[str, Any]:
    if seed == 0:  # For a true cold start, nothing may be left from an earlier instance of the same shape.
        compiler.forget()
    with mock.patch.dict(os.environ, DEM_JAX_CACHE_DIR="off"):
        first = dem_jax.solve(instance.problem, solver, steps=1)  # Builds the model and compiles.
    result = dem_jax.solve(instance.problem, solver, seed, time_limit=seconds, target=instance.best_known)
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    timing = {"seconds": result.seconds, "cold_seconds": first.seconds, "trace": result.trace, "stage": result.stage}
    return rescored(instance, result.x, result.objective) | timing


def instance_cells(instance: Instance, settings: dict[str, Any], pools: Any) -> Iterator[Run]:
    problem, seconds, tuned = instance.problem, settings["seconds"], dict[str, peers.Peer]()
    about = {"instance": instance.name, "n": problem.n, "sign": problem.sign, "best_known": instance.best_known}

    def cell(name: str, seed: int, compute: Any) -> Run:
        config = about | {"solver": name, "seed": seed, "seconds": seconds}
        run = runs.cell(f"{settings['out']}/runs", config, partial(compute, seed), problem)
        print(
            instance.name,
            name,
            seed,
            run.error or f"{run.numbers['objective']:.10g} in {run.numbers['seconds']:.1f} s",
            flush=True,
        )
        return run

    def peer_run(name: str, seed: int) -> dict[str, Any]:
        if name not in tuned:
            tuned[name] = peers.Peer(name, problem, pools)
            tuned[name].tune(seconds)
        answer, peer = tuned[name].run(seconds, seed), tuned[name]
        timing = {"seconds": answer.seconds, "cold_seconds": peer.cold_seconds, "settings": peer.setting.values}
        return rescored(instance, answer.x, answer.objective) | timing

    for solver in settings["solvers"]:
        yield from (
            cell(solver, seed, partial(own_run, instance, solver, seconds)) for seed in range(settings["seeds"])
        )
    heats = {name: cell(name, 0, partial(peer_run, name)) for name in settings["peers"] if peers.applies(name, problem)}
    yield from heats.values()
    ranked = sorted(
        (name for name in heats if not heats[name].error),
        key=lambda name: problem.sign * heats[name].numbers["objective"],
    )
    for name in ranked[: settings["finalists"]]:
        values = [heats[name].numbers["objective"]]
        # Once most seeds agree, the rest cannot move the median.
        while len(values) < settings["seeds"] and 2 * values.count(values[0]) <= settings["seeds"]:
            yield (run := cell(name, len(values), partial(peer_run, name)))
            values.append(run.numbers.get("objective"))
        if instance.best_known is not None and 2 * values.count(instance.best_known) > settings["seeds"]:
            break


@hydra.main(config_path="../conf", config_name="benchmark", version_base="1.3")
def main(config: DictConfig) -> None:
    settings, cells = schema.plain(config), list[Run]()
    if unknown := set(settings["peers"]) - set(peers.PEERS):
        raise SystemExit(f"there is no peer {unknown.pop()}; choose from {', '.join(peers.PEERS)}")
    if settings["compute"]:
        chosen = [instances.load(str(name), settings["folder"]) for name in settings["instances"]]
        with peers.workers() as pools:
            while chosen:
                cells += instance_cells(chosen.pop(0), settings, pools)
    else:
        cells = [cell for cell in runs.load(f"{settings['out']}/runs") if cell.config["seconds"] == settings["seconds"]]
    standings.report(cells, settings, Path(settings["out"]))
    if errors := [cell.error for cell in cells if cell.error]:
        raise SystemExit(f"{len(errors)} cells failed. The first: {errors[0]}")


if __name__ == "__main__":
    main()
