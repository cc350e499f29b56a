"""Problems with constraints, given as such or hidden in penalties, beside other solvers. Run nothing else meanwhile.

    python experiments/constraints.py folder=PATH

Every run is a saved cell, so a second start goes on where the first stopped. A gap is in per cent of the best known
value; where that is 0, as for the colourings, it is the objective itself.
"""

import csv
import dataclasses
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import hydra
import numpy as np
import scipy.sparse as sp
from omegaconf import DictConfig
from support import cp_sat, instances, peers, penalty_models, schema, tables

import dem_jax
from dem_jax import Problem, families, runs
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler
from dem_jax.transforms import recovery
from dem_jax.transforms.recovery import recover

Row = list[Any]
Settings = dict[str, Any]
WITHOUT_STRUCTURE = (
    "gaussian-30",
    "gaussian-200",
    "g05_60.0",
    "gka10b",
    "G1",
    "G14",
    "G22",
    "G63",
    "G81",
    "K2000",
    "bqp1000-1",
    "t3g7_5555",
)


class Case(NamedTuple):
    name: str
    problem: Problem
    best_known: float
    penalty: float = 0.0

    def gap(self, x: np.ndarray | None) -> float | None:
        """None if it breaks a row."""
        if (objective := instances.rescored(self.problem, x)) is None:
            return None
        return float(self.problem.sign * (objective - self.best_known) / (abs(self.best_known) / 100 or 1)) + 0.0


def _listed(settings: Settings) -> dict[str, Callable[[], Case]]:
    def case(row: dict[str, str]) -> Case:
        problem = dem_jax.read(Path(settings["folder"], row["file"]))
        return Case(row["instance"], problem, float(row["best_known"]), float(row["penalty"] or 0))

    with open(Path(settings["folder"], "constrained.csv"), newline="", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["instance"] in (settings["only"] or [row["instance"]])]
    return {row["instance"]: partial(case, row) for row in rows}


def _cell(settings: Settings, case: Case, who: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    config = {"instance": case.name, "solver": who, "seconds": settings["seconds"]}
    run = runs.cell(Path(settings["out"], "runs"), config, compute, case.problem)
    print(case.name, who, run.error or run.numbers, flush=True)
    if run.error:
        raise SystemExit(run.error)
    return run.numbers


def _own(settings: Settings, case: Case, is_cold: bool) -> dict[str, Any]:
    """A run ends early at the best known value. A cold one has nothing compiled, in memory or on disk."""

    def compute() -> dict[str, Any]:
        if is_cold:
            compiler.forget()
        else:
            warm(case.problem)
        with mock.patch.dict(os.environ, DEM_JAX_CACHE_DIR="off"):
            result = dem_jax.solve(case.problem, time_limit=settings["seconds"], target=case.best_known)
            compiler.wait()
        return {"gap": case.gap(result.x), "seconds": result.seconds, "stage": result.stage}

    return _cell(settings, case, "auto, cold" if is_cold else "auto", compute)


def _shown(gap: float | None) -> str:
    return "infeasible" if gap is None else f"{gap:.3g}" if abs(gap) < 100 else f"{gap:,.0f}"


def _own_columns(settings: Settings, case: Case) -> Row:
    both = [_own(settings, case, is_cold) for is_cold in (True, False)]
    return [text for run in both for text in (_shown(run["gap"]), f"{run['seconds']:.1f}")]


OWN_HEADER = ["cold: gap", "s", "compiled: gap", "s"]


def given(settings: Settings) -> Iterator[Row]:
    def peer(case: Case) -> dict[str, Any]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return {"gap": case.gap(pool.submit(cp_sat.solve, case.problem, settings["seconds"]).result())}

    yield ["instance", "objective", *OWN_HEADER, "CP-SAT: gap"]
    for case in (load() for load in _listed(settings).values()):
        objective, own = "quadratic" if case.problem.quadratic.nnz else "linear", _own_columns(settings, case)
        yield [case.name, objective, *own, _shown(_cell(settings, case, "cp_sat", partial(peer, case))["gap"])]


def _beside_qubo_peers(settings: Settings, cases: Iterator[Case]) -> Iterator[Row]:
    def peer(name: str, case: Case, pools: Any) -> dict[str, Any]:
        tuned = peers.Peer(name, case.problem, pools)
        tuned.tune(settings["seconds"])
        return {"gap": case.gap(tuned.run(settings["seconds"], 0).x)}

    yield ["instance", "variables", *OWN_HEADER, "best peer: gap", "which"]
    with peers.workers() as pools:
        for case in cases:
            case = case._replace(problem=penalty_models.shuffled(case.problem))
            own = _own_columns(settings, case)
            names = [name for name in settings["peers"] if peers.applies(name, case.problem)]
            gaps = {name: _cell(settings, case, name, partial(peer, name, case, pools))["gap"] for name in names}
            best = min(gaps, key=gaps.__getitem__, default="")
            yield [case.name, case.problem.n, *own, _shown(gaps[best]) if gaps else "", best]


def _by_hand(settings: Settings, times: float) -> Iterator[Case]:
    for case in (load() for load in _listed(settings).values()):
        if case.penalty:
            bare = penalty_models.by_hand(case.problem, times * case.penalty)
            yield Case(case.name, bare, case.problem.sign * case.best_known)


def hidden(settings: Settings) -> Iterator[Row]:
    def cases() -> Iterator[Case]:
        yield from _by_hand(settings, 1)
        for name in ("portfolio_a010", "portfolio_a050"):
            if name in (settings["only"] or [name]):
                published = instances.load(name, settings["folder"])
                yield Case(f"{name}.qs", published.problem, published.best_known or 0)

    return _beside_qubo_peers(settings, cases())


def heavy(settings: Settings) -> Iterator[Row]:
    return _beside_qubo_peers(settings, _by_hand(settings, 1000))


def built(settings: Settings) -> Iterator[Row]:
    def cases() -> Iterator[Case]:
        listed = _listed(settings)
        for name, (instance, build) in penalty_models.BUILT.items():
            if instance in listed:
                case = listed[instance]()
                yield Case(name, build(case.problem, case.penalty), case.problem.sign * case.best_known)

    return _beside_qubo_peers(settings, cases())


def arms(settings: Settings) -> Iterator[Row]:
    """Five arms of each size, against the best of all their poses."""
    yield ["variables", "form", "reach the optimum", "median s", "longest s"]
    for n in (60, 150, 300, 600):
        results: dict[str, list[dict[str, Any]]] = {"constraints": [], "penalties": []}
        for arm in (families.random_arm(n, seed=seed) for seed in range(5)):
            first, second, third = np.outer(arm.links, np.exp(1j * arm.grid))
            least = float(np.abs((first[:, None] + second)[..., None] + third - complex(*arm.goal)).min() ** 2)
            for form, problem in zip(results, (arm.constrained, penalty_models.shuffled(arm.problem)), strict=True):
                case = Case(f"arm-{n}, {form}", problem, least + 1e-12)
                results[form].append(_own(settings, case, is_cold=False))
        for form, found in results.items():
            seconds, reached = [run["seconds"] for run in found], sum(run["gap"] <= 1e-4 for run in found)
            yield [n, form, f"{reached} of {len(found)}", f"{np.median(seconds):.2f}", f"{max(seconds):.2f}"]


def cost(settings: Settings) -> Iterator[Row]:
    """How long a compiled default solve looks for structure. It skips that if it settles at once."""

    def timed_solve(problem: Problem, steps: int | None) -> tuple[float, float, bool]:
        looking = [0.0]

        def timed(*arguments: Any) -> Problem | None:
            began, found = time.perf_counter(), recover(*arguments)
            looking.append(time.perf_counter() - began)
            return found

        with mock.patch.object(recovery, "recover", timed):
            result = dem_jax.solve(dataclasses.replace(problem), steps=steps)  # A copy has nothing laid out yet.
        return sum(looking), result.seconds, any("Found" in note for note in result.notes)

    problems = {name: instances.load(name, settings["folder"]).problem for name in WITHOUT_STRUCTURE}
    for n in (3_000, 30_000, 300_000):
        graph = families.random_maxcut(n, 5 * n).problem
        problems[f"random Ising, {n:,} spins"] = dem_jax.from_ising(np.cos(np.arange(n)), graph.quadratic)
    for groups in (100, 1000, 10_000):
        edges = families.random_maxcut(groups, 3 * groups).problem.quadratic
        colouring = dem_jax.from_qubo(sp.kron(abs(edges), sp.eye_array(8)))
        colouring = colouring.subject_to(sp.kron(sp.eye_array(groups), np.ones((1, 8))), 1, 1)
        problems[f"colouring, {groups:,} vertices"] = colouring.with_penalties(4)
    yield ["instance", "couplings", "found", "looking, ms", "default solve, ms", "share"]
    for name, problem in problems.items():
        is_for_scaling = name.startswith("colouring") or problem.n > 100_000
        tries = [timed_solve(problem, 0 if is_for_scaling else None) for _ in range(3)]
        looking, solving, is_found = np.min(tries, axis=0)
        beside = ["", ""] if is_for_scaling else [f"{1000 * solving:,.0f}", f"{looking / solving:.1%}"]
        yield [name, f"{problem.quadratic.nnz:,}", "yes" if is_found else "no", f"{1000 * looking:,.1f}", *beside]


PARTS = {part.__name__: part for part in (given, hidden, heavy, built, arms, cost)}


@hydra.main(config_path="../conf", config_name="constraints", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    if settings["folder"] is None and set(settings["parts"]) != {"arms"}:
        raise SystemExit("set folder= to the folder that has constrained.csv")
    for name in settings["parts"]:
        tables.save(list(PARTS[name](settings)), Path(settings["out"], name))


if __name__ == "__main__":
    main()
