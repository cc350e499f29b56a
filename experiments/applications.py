"""Default solves of models with constraints: many small ones beside CP-SAT, and large ones under short limits.

    python experiments/applications.py

Run nothing else meanwhile. Every run is a saved cell, and every answer is rescored apart from the solver that gave it.
"""

import copy
import itertools
import math
import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import scipy.sparse as sp
from omegaconf import DictConfig
from support import cp_sat, instances, schema, summaries, tables
from support.cells import cell
from support.small_models import small_model

import dem_jax
from dem_jax import Problem
from dem_jax.api.warm import warm

Settings = dict[str, Any]
Numbers = dict[str, Any]


def small(settings: Settings) -> None:
    """Default solves, with no time limit. The truth is CP-SAT's, or without its proof the better answer."""

    def truth(problem: Problem) -> Numbers:
        found = pool.submit(cp_sat.search, problem, settings["seconds"], 2).result()
        return {"objective": instances.rescored(problem, found.best), "is_proven": found.is_proven}

    def ours(problem: Problem) -> Numbers:
        result = dem_jax.solve(problem)
        claims = {"claims": result.optimal or result.infeasible, "seconds": result.seconds}
        return claims | {"objective": instances.rescored(problem, result.x)}

    counts, seconds = Counter[str](), []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for seed in range(settings["first_seed"], settings["first_seed"] + settings["small_models"]):
            problem = small_model(seed)
            true, found = (
                cell(settings, {"seed": seed, "solver": name}, partial(how, problem))
                for name, how in (("cp_sat", truth), ("auto", ours))
            )
            own, other = (
                math.inf if run["objective"] is None else problem.sign * run["objective"] for run in (found, true)
            )
            is_missed = own > other
            counts.update({"models": 1, "settled by CP-SAT": true["is_proven"], "missed": is_missed})
            counts.update({"infeasible": true["is_proven"] and true["objective"] is None, "proven": found["claims"]})
            counts.update({"false claims": found["claims"] and is_missed})
            seconds.append(found["seconds"])
    row = [*counts.values(), summaries.with_range(np.array(seconds), ".2f")]
    tables.save([[*counts, "s"], row], Path(settings["out"], "small"))


def scaling(settings: Settings) -> None:
    """Random set covers with five entries in a column: a default solve, and how well time limits hold."""

    def measured(problem: Problem, limit: float | None) -> Numbers:
        warm(problem)
        result = dem_jax.solve(copy.copy(problem), time_limit=limit)
        return {"objective": instances.rescored(problem, result.x), "seconds": result.seconds}

    rows: list[list[Any]] = [["variables", "limit, s", "cost", "s"]]
    for n, limit in itertools.product(settings["sizes"], settings["limits"]):
        rng = np.random.default_rng(n)
        A = sp.csr_array((np.ones(5 * n), (rng.integers(0, n // 10, 5 * n), np.repeat(np.arange(n), 5))), (n // 10, n))
        problem = dem_jax.from_qubo(sp.diags_array(rng.integers(1, 101, n) * 1.0)).subject_to(A.sign(), lower=1)
        found = cell(settings, {"cover": n, "limit": limit}, partial(measured, problem, limit))
        rows.append([f"{n:,}", limit or "none", f"{found['objective']:,.0f}", f"{found['seconds']:.2f}"])
    tables.save(rows, Path(settings["out"], "scaling"))


PARTS = {part.__name__: part for part in (small, scaling)}


@hydra.main(config_path="../conf", config_name="applications", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    for name in settings["parts"]:
        PARTS[name](settings)


if __name__ == "__main__":
    main()
