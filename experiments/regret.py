"""How far `auto` ends behind the best of its own solvers, on one problem of each family. Run nothing else meanwhile.

    python experiments/regret.py

Every run is a saved cell, and begins with its programs compiled. The regret is in per cent of that best value.
The *ablation* sets `auto` beside its own portfolio without any subsolver that uses DEM.
"""

import copy
import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from support import schema, tables
from support.regret_families import FAMILIES, FOR_THE_ABLATION, HELD_BACK

import dem_jax
from dem_jax import Problem, Result, runs
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler, solvers
from dem_jax.search.auto import AUTO
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolver import Job, Subsolver

KNOWN = FAMILIES | HELD_BACK | FOR_THE_ABLATION


def _unless_dem(member: Member, job: Job) -> Subsolver | None:
    subsolver = member.make(job)
    stages = subsolver.report().stages if subsolver else ()
    return None if any(stage.name.startswith("dem_") for stage in stages) else subsolver


WITHOUT_DEM = dataclasses.replace(
    solvers.AUTO, portfolio=tuple(member._replace(make=partial(_unless_dem, member)) for member in AUTO)
)


def _solved(problem: Problem, solver: str, seed: int, **limits: Any) -> Result:
    if solver == "prove":
        return dem_jax.solve(problem, seed=seed, prove=True, **limits)
    if solver != "SDP then DEM":
        return dem_jax.solve(problem, WITHOUT_DEM if solver == "without DEM" else solver, seed, **limits)
    limits |= {"time_limit": limits["time_limit"] / 2, "fill_time": False}
    first: dict[str, Any] = {"steps": 3000, "rank": 8, "tolerance": 1e-6} | limits
    factor = dem_jax.solve(problem, "gw_sdp", seed, **first).factor
    second: dict[str, Any] = {"steps": 2000, "factor": factor, "smoothing": 0.1, "noise": 0} | limits
    return dem_jax.solve(problem, "dem_annealed", seed, **second)


def _measured(problem: Problem, solver: str, seed: int, seconds: float) -> dict[str, Any]:
    if solver in ("auto", "prove", "without DEM"):
        warm(problem)
    else:
        _solved(problem, solver, seed, steps=1, time_limit=60, fill_time=False)
    compiler.wait()
    result = _solved(copy.copy(problem), solver, seed, time_limit=seconds)
    compiler.wait()
    return {"objective": result.objective, "stage": result.stage, "feasible": result.feasible}


class _Family:
    """One problem, and its saved runs."""

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self.name, self.settings, self.problem = name, settings, KNOWN[name]()

    def run(self, solver: str, seed: int, seconds: float) -> dict[str, Any]:
        config = {"family": self.name, "solver": solver, "seed": seed, "seconds": seconds}
        compute = partial(_measured, self.problem, solver, seed, seconds)
        run = runs.cell(Path(self.settings["out"], "runs"), config, compute)
        print(self.name, solver, run.error or run.numbers, flush=True)
        is_answer = not run.error and run.numbers["feasible"]
        return run.numbers if is_answer else {"objective": self.problem.sign * np.inf, "stage": "none"}

    def median(self, solver: str) -> dict[str, Any]:
        found = [self.run(solver, seed, self.settings["seconds"]) for seed in range(self.settings["seeds"])]
        return sorted(found, key=lambda run: self.problem.sign * run["objective"])[len(found) // 2]

    def behind(self, value: float, other: float) -> str:
        """In per cent."""
        return f"{round(100 * self.problem.sign * (value - other) / (abs(other) or 1), 2) + 0.0:.2f}"

    def regret(self) -> list[Any]:
        seconds, auto = self.settings["solver_seconds"], self.median("auto")
        others = {solver: self.run(solver, 0, seconds)["objective"] for solver in self.settings["solvers"]}
        best = min(others, key=lambda solver: self.problem.sign * others[solver])
        values = [f"{auto['objective']:.7g}", auto["stage"], f"{others[best]:.7g}", best]
        is_tuned = "no" if self.name in HELD_BACK else "yes"
        return [self.name, is_tuned, self.problem.n, *values, self.behind(auto["objective"], others[best])]

    def ablation(self) -> list[Any]:
        auto, without = (self.median(solver)["objective"] for solver in ("auto", "without DEM"))
        return [self.name, self.problem.n, f"{auto:.7g}", f"{without:.7g}", self.behind(without, auto)]


@hydra.main(config_path="../conf", config_name="regret", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    if unknown := set(settings["families"] or ()) - set(KNOWN):
        raise SystemExit(f"there is no family {unknown.pop()}; choose from {', '.join(KNOWN)}")
    header = ["family", "tuned on", "n", "auto", "found by", "best solver's", "solver", "regret, %"]
    rows = [_Family(name, settings).regret() for name in settings["families"] or FAMILIES | HELD_BACK]
    tables.save([header, *rows], Path(settings["out"], "regret"))
    if settings["ablation"]:
        rows = [_Family(name, settings).ablation() for name in settings["families"] or KNOWN]
        tables.save([["family", "n", "auto", "without DEM", "worse by, %"], *rows], Path(settings["out"], "ablation"))


if __name__ == "__main__":
    main()
