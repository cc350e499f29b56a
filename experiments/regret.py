"""How far `auto` ends behind the best of its own solvers, on one problem of each family. Run nothing else meanwhile.

    python experiments/regret.py

Every run is a saved cell, and begins with its programs compiled. The regret is in per cent of that best value.
"""

import copy
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from support import schema, tables
from support.regret_families import FAMILIES, HELD_BACK

import dem_jax
from dem_jax import Problem, Result, runs
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler


def _solved(problem: Problem, solver: str, seed: int, **limits: Any) -> Result:
    if solver == "prove":
        return dem_jax.solve(problem, seed=seed, prove=True, **limits)
    if solver != "SDP then DEM":
        return dem_jax.solve(problem, solver, seed, **limits)
    limits |= {"time_limit": limits["time_limit"] / 2, "fill_time": False}
    first: dict[str, Any] = {"steps": 3000, "rank": 8, "tolerance": 1e-6} | limits
    factor = dem_jax.solve(problem, "gw_sdp", seed, **first).factor
    second: dict[str, Any] = {"steps": 2000, "factor": factor, "smoothing": 0.1, "noise": 0} | limits
    return dem_jax.solve(problem, "dem_annealed", seed, **second)


def _measured(problem: Problem, solver: str, seed: int, seconds: float) -> dict[str, Any]:
    if solver in ("auto", "prove"):
        warm(problem)
    else:
        _solved(problem, solver, seed, steps=1, time_limit=60, fill_time=False)
    compiler.wait()
    result = _solved(copy.copy(problem), solver, seed, time_limit=seconds)
    compiler.wait()
    return {"objective": result.objective, "stage": result.stage, "feasible": result.feasible}


def _row(family: str, settings: dict[str, Any]) -> list[Any]:
    problem = (FAMILIES | HELD_BACK)[family]()

    def cell(solver: str, seed: int, seconds: float) -> dict[str, Any]:
        config = {"family": family, "solver": solver, "seed": seed, "seconds": seconds}
        run = runs.cell(Path(settings["out"], "runs"), config, partial(_measured, problem, solver, seed, seconds))
        print(family, solver, run.error or run.numbers, flush=True)
        is_answer = not run.error and run.numbers["feasible"]
        return run.numbers if is_answer else {"objective": problem.sign * np.inf, "stage": "none"}

    others = {solver: cell(solver, 0, settings["solver_seconds"])["objective"] for solver in settings["solvers"]}
    best = min(others, key=lambda solver: problem.sign * others[solver])
    autos = [cell("auto", seed, settings["seconds"]) for seed in range(settings["seeds"])]
    median = sorted(autos, key=lambda run: problem.sign * run["objective"])[len(autos) // 2]
    regret = 100 * problem.sign * (median["objective"] - others[best]) / (abs(others[best]) or 1)
    values = [f"{median['objective']:.7g}", median["stage"], f"{others[best]:.7g}", best, f"{regret + 0.0:.2f}"]
    return [family, "no" if family in HELD_BACK else "yes", problem.n, *values]


@hydra.main(config_path="../conf", config_name="regret", version_base="1.3")
def main(config: DictConfig) -> None:
    settings, known = schema.plain(config), FAMILIES | HELD_BACK
    if unknown := set(settings["families"] or ()) - set(known):
        raise SystemExit(f"there is no family {unknown.pop()}; choose from {', '.join(known)}")
    header = ["family", "tuned on", "n", "auto", "found by", "best solver's", "solver", "regret, %"]
    rows = [_row(family, settings) for family in settings["families"] or known]
    tables.save([header, *rows], Path(settings["out"], "regret"))


if __name__ == "__main__":
    main()
