"""The paper's main claim: DEM's factor has a better expectation than the SDP's, and costs less to compute.

A row with `start` begins at the factor of that earlier row, and is charged for its time as well.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from support import full_sdp, paper, schema, summaries, tables
from support.descents import first_to_reach, timed_descent
from support.summaries import numbers

import dem_jax
from dem_jax import algorithms, maths
from dem_jax.experiment.cells import expected_objective
from dem_jax.runs import Run


def _factor_by(solver: paper.Settings, problem: dem_jax.Problem, settings: paper.Settings) -> dict[str, Any]:
    options = {key: value for key, value in solver.items() if key not in ("name", "steps", "start")}
    if solver["name"] == "scs":
        found = full_sdp.solve(problem.spin_form()[0].toarray(), **options)
        value = expected_objective(problem, factor := found.factor())
        reason = "converged" if found.converged else "steps"
        return {
            "times": [found.seconds],
            "history": [value],
            "expected": value,
            "stop_reason": reason,
            "factor": factor,
        }
    start, spent = None, 0.0
    if "start" in solver:
        earlier = _factor_by(solver["start"], problem, settings)
        start, spent = _without_null_columns(earlier["factor"]), earlier["times"][-1]
    method = getattr(algorithms, solver["name"])(**options)
    descent = timed_descent(problem, method, 0, solver.get("steps"), settings["timings"], start)
    return descent | {"times": np.add(descent["times"], spent)}


def _without_null_columns(factor: np.ndarray) -> np.ndarray:
    """The SDP's solution has a far lower rank than the factor that holds it, and each column makes DEM slower."""
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    rows = (axes * lengths)[:, lengths**2 > 1e-3 * lengths[0] ** 2]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _measured(solver: paper.Settings, problem: dem_jax.Problem, settings: paper.Settings) -> dict[str, Any]:
    found, (matrix, constant) = _factor_by(solver, problem, settings), problem.spin_form()
    spins = np.asarray(maths.round_factor(jax.random.key(0), found.pop("factor"), settings["rounds"]), np.float64)
    return found | {"objective": np.sum(spins * (matrix @ spins), axis=0).min() + constant}


def compute(settings: paper.Settings) -> Iterable[Run]:
    for n in settings["sizes"]:
        for instance in paper.gaussians(settings | {"n": n}):
            problem = schema.make_instance(instance).problem
            for row, solver in settings["rows"].items():
                solver = solver if solver["name"] == "scs" else paper.shortened(settings, solver)
                solver = solver | ({"start": settings["rows"][solver["start"]]} if "start" in solver else {})
                config = {"problem": instance, "solver": solver, "row": row}
                config |= {key: settings[key] for key in ("timings", "rounds")}
                yield paper.saved_cell(
                    settings, config, functools.partial(_measured, solver, problem, settings), problem
                )


def draw(cells: list[Run], settings: paper.Settings) -> None:
    rows = [["n", "factor from", "gain in Φ, %", "gain in the best, %", "s in all", "s to pass the SDP's Φ"]]
    for n, same_size in paper.grouped(cells, lambda config: config["problem"]["n"]).items():
        by_row = {row: [cell for cell in same_size if cell.config["row"] == row] for row in settings["rows"]}
        sdp = by_row[settings["reference"]]
        for row, own in by_row.items():
            gains = [100 * (numbers(own, name) / numbers(sdp, name) - 1) for name in ("expected", "objective")]
            total = summaries.with_range([cell.numbers["times"][-1] for cell in own], ".2g")
            goals = numbers(sdp, "expected") * (1 + settings["lead"] / 100)
            passed = [first_to_reach(cell.numbers, goal, "times") for cell, goal in zip(own, goals, strict=True)]
            passing = summaries.with_range(passed, ".2g") if np.isfinite(passed).all() else ""
            rows.append([n, row + summaries.caveat(own), *map(summaries.with_margin, gains), total, passing])
    tables.save(rows, settings["stem"])


if __name__ == "__main__":
    paper.launch("against_sdp", compute, draw)
