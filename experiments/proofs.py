"""Proofs beside SCIP, and the gaps that are left where a proof is out of reach. Run nothing else meanwhile.

    python experiments/proofs.py folder=PATH

Every run is a saved cell, so a second start goes on where the first stopped.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
import numpy as np
from omegaconf import DictConfig
from support import instances, schema, scip, tables
from support.instances import Instance

import dem_jax
from dem_jax import runs
from dem_jax.runtime import compiler

Row = list[Any]
Numbers = dict[str, Any]
Settings = dict[str, Any]


def _own(problem: dem_jax.Problem, seconds: float, is_cold: bool) -> Numbers:
    """A cold run has nothing compiled, in memory or on disk."""
    if is_cold:
        compiler.forget()
    else:
        dem_jax.solve(problem, time_limit=min(seconds, 10), prove=True)
    with mock.patch.dict(os.environ, DEM_JAX_CACHE_DIR="off"):
        result = dem_jax.solve(problem, time_limit=seconds, prove=True)
        compiler.wait()
    numbers = {name: getattr(result, name) for name in ("objective", "bound", "optimal", "seconds")}
    return numbers | {"cases": result.diagnostics.get("proof_cases", 0)}


def _cell(settings: Settings, instance: Instance, who: str, seconds: float, run: Callable[..., Numbers]) -> Numbers:
    config = {"instance": instance.name, "solver": who, "seconds": seconds}
    cell = runs.cell(Path(settings["out"], "runs"), config, partial(run, instance.problem, seconds), instance.problem)
    print(instance.name, who, cell.error or cell.numbers, flush=True)
    if cell.error:
        raise SystemExit(cell.error)
    known = instance.best_known
    if (
        who != "scip"
        and known is not None
        and instance.problem.sign * (cell.numbers["bound"] - known) > 1e-9 * abs(known)
    ):
        raise SystemExit(f"the bound on {instance.name} crosses its best known value, {known}")
    return cell.numbers


def _gap(run: Numbers) -> str:
    return "no answer" if run["objective"] is None else f"{abs(run['bound'] / run['objective'] - 1):.2%}"


def _outcome(run: Numbers) -> str:
    return f"{run['seconds']:.2f}" if run["optimal"] else f"gap {_gap(run)}"


def optima(settings: Settings) -> Iterator[Row]:
    """A run that proves nothing counts as the limit."""
    part, limit, times = settings["optima"], settings["optima"]["seconds"], []
    solvers = {"cold": partial(_own, is_cold=True), "compiled": partial(_own, is_cold=False)}
    yield ["instance", "objective", "cases", "cold, s", "compiled, s", *["SCIP, s"] * part["peer"]]
    for instance in (instances.load(name, settings["folder"]) for name in part["instances"]):
        each = [_cell(settings, instance, who, limit, run) for who, run in solvers.items()]
        each += [_cell(settings, instance, "scip", limit, scip.prove)] if part["peer"] else []
        times.append([run["seconds"] if run["optimal"] else limit for run in each])
        yield [instance.name, f"{each[1]['objective']:.12g}", f"{each[1]['cases']:,.0f}", *map(_outcome, each)]
    yield ["geometric mean", "", "", *(f"{mean:.2f}" for mean in np.exp(np.log(times).mean(axis=0)))]


def gaps(settings: Settings) -> Iterator[Row]:
    yield ["instance", "objective", "bound", "gap", "cold, s"]
    for instance in (instances.load(name, settings["folder"]) for name in settings["gaps"]["instances"]):
        run = _cell(settings, instance, "cold", settings["gaps"]["seconds"], partial(_own, is_cold=True))
        gap = "proven" if run["optimal"] else _gap(run)
        yield [instance.name, f"{run['objective']:.16g}", f"{run['bound']:.16g}", gap, f"{run['seconds']:.1f}"]


PARTS = {part.__name__: part for part in (optima, gaps)}


@hydra.main(config_path="../conf", config_name="proofs", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    for name in settings["parts"]:
        tables.save(list(PARTS[name](settings)), Path(settings["out"], name))


if __name__ == "__main__":
    main()
