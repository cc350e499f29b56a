"""Models with constraints from many fields, beside HiGHS and CP-SAT. Run nothing else meanwhile.

    python experiments/applications.py folder=PATH

Every run is a saved cell, and every answer is rescored apart from the solver that gave it.
"""

import copy
import csv
import gzip
import itertools
import math
import multiprocessing
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import numpy as np
import scipy.sparse as sp
from omegaconf import DictConfig
from support import cp_sat, highs_alone, instances, schema, summaries, tables
from support.cells import cell
from support.small_models import small_model

import dem_jax
from dem_jax import Problem
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler

Settings = dict[str, Any]
Numbers = dict[str, Any]
PEERS = ("highs", "cp_sat")


def read(path: Path) -> Problem:
    """A QAPLIB file holds a size and two matrices."""
    if not path.name.endswith(".qaplib.dat.gz"):
        return dem_jax.read(path)
    size, *numbers = map(int, gzip.decompress(path.read_bytes()).split())
    flows, distances = np.reshape(numbers, (2, size, size))
    each, every = sp.eye_array(size), np.ones((1, size))
    rows = sp.vstack([sp.kron(each, every), sp.kron(every, each)])
    return dem_jax.from_qubo(sp.kron(sp.csr_array(flows), sp.csr_array(distances))).subject_to(rows, 1, 1)


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _measured(problem: Problem, solver: str, seconds: float) -> Numbers:
    if solver == "highs":
        found = _apart(highs_alone.solve, problem, seconds)
        return {"objective": instances.rescored(problem, found["x"]), "proven_after": found["proven_after"]}
    if solver == "cp_sat":
        fits = problem.quadratic.nnz <= highs_alone.MOST_PRODUCTS
        return {"objective": instances.rescored(problem, _apart(cp_sat.solve, problem, seconds) if fits else None)}
    warm(problem)
    result = dem_jax.solve(copy.copy(problem), time_limit=seconds, prove=solver == "prove")
    compiler.wait()
    numbers = {"objective": instances.rescored(problem, result.x), "seconds": result.seconds, "stage": result.stage}
    return numbers | {"proven_after": result.seconds if result.optimal else None}


class Outcome(NamedTuple):
    """Of all the solvers on one model. Values are turned to minimise, and infinite where none was feasible."""

    listed: dict[str, str]
    sign: int
    is_linear: bool
    numbers: dict[str, Numbers]

    def value(self, solver: str) -> float:
        found = self.numbers[solver]["objective"]
        return math.inf if found is None else self.sign * found

    def behind(self, other: float) -> float:
        """Ours, in per cent. What rounding leaves counts as nothing."""
        if instances.is_as_good(1, self.value("auto") - 1e-9 * abs(other), other) or other == math.inf:
            return 0.0
        return 100 * (self.value("auto") - other) / (abs(other) or 1)

    @property
    def gap(self) -> float | None:
        return self.behind(self.sign * float(known)) if (known := self.listed["best_known"]) else None

    def row(self, settings: Settings) -> list[Any]:
        values = (self.numbers[solver]["objective"] for solver in ("auto", *PEERS))
        ours, *peers = ("none" if value is None else f"{value:.10g}" for value in values)
        ours += " (proven)" * bool(self.numbers["auto"]["proven_after"])
        is_tuned = "no" if self.listed["family"] in settings["held_back"] else "yes"
        names = [self.listed["instance"], self.listed["family"], is_tuned, self.listed["best_known"]]
        return [*names, ours, self.numbers["auto"]["stage"], *peers]


def _outcome(settings: Settings, listed: dict[str, str]) -> Outcome:
    problem, numbers = read(Path(settings["folder"], listed["file"])), dict[str, Numbers]()
    for solver in ("auto", *PEERS, "prove"):
        if solver == "prove" and (numbers["highs"]["proven_after"] or math.inf) > settings["quick_proof"]:
            break
        config = {"instance": listed["instance"], "solver": solver, "seconds": settings["seconds"]}
        numbers[solver] = cell(settings, config, partial(_measured, problem, solver, settings["seconds"]))
    return Outcome(listed, problem.sign, not problem.quadratic.nnz, numbers)


def _summary(outcomes: list[Outcome]) -> Iterator[tuple[str, str]]:
    def count(verdicts: list[bool]) -> str:
        return f"{sum(verdicts)} of {len(verdicts)}"

    gaps = [each.gap for each in outcomes if each.gap is not None]
    peers = [(each, min(map(each.value, PEERS))) for each in outcomes]
    behind = [each.behind(each.value("highs")) for each in outcomes if each.is_linear]
    yield "best known value reached", count([not gap for gap in gaps])
    yield "median gap of the rest", f"{np.median([gap for gap in gaps if gap] or [0]):.2f}%"
    yield "feasible", count([each.value("auto") < math.inf for each in outcomes])
    yield "feasible where a peer is", count([each.value("auto") < math.inf for each, best in peers if best < math.inf])
    yield "as good as the better peer", count([not each.behind(best) for each, best in peers])
    yield "better than both", count([each.value("auto") < best - 1e-6 for each, best in peers])
    yield "most behind HiGHS on a linear model", f"{max(behind, default=0):.2f}%"
    proofs = [bool(each.numbers["prove"]["proven_after"]) for each in outcomes if "prove" in each.numbers]
    yield "proven, of those that HiGHS proves quickly", count(proofs)
    yield "longest solve, s", f"{max((each.numbers['auto']['seconds'] for each in outcomes), default=0):.2f}"


def models(settings: Settings) -> None:
    if settings["folder"] is None:
        raise SystemExit("set folder= to the folder that has applications.csv")
    with open(Path(settings["folder"], "applications.csv"), newline="", encoding="utf-8-sig") as file:
        listed = [row for row in csv.DictReader(file) if row["instance"] in (settings["only"] or [row["instance"]])]
    outcomes = [_outcome(settings, row) for row in listed]
    header = ["instance", "family", "tuned on", "best known", "auto", "found by", "HiGHS", "CP-SAT"]
    tables.save([header, *(each.row(settings) for each in outcomes)], Path(settings["out"], "models"))
    held_back = [each for each in outcomes if each.listed["family"] in settings["held_back"]]
    columns = [
        dict(_summary(part)) for part in (outcomes, [each for each in outcomes if each not in held_back], held_back)
    ]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    tables.save([["", "all", "tuned on", "held back"], *rows], Path(settings["out"], "summary"))


def small(settings: Settings) -> None:
    """Default solves, with no time limit. The truth is CP-SAT's, or without its proof the better answer."""

    def truth(problem: Problem) -> Numbers:
        x, is_proven = pool.submit(cp_sat.solve_or_prove, problem, settings["seconds"], 2).result()
        return {"objective": instances.rescored(problem, x), "is_proven": is_proven}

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
            outcome = Outcome({}, problem.sign, False, {"auto": found, "cp_sat": true})
            is_missed = outcome.value("auto") > outcome.value("cp_sat")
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


PARTS = {part.__name__: part for part in (models, small, scaling)}


@hydra.main(config_path="../conf", config_name="applications", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    for name in settings["parts"]:
        PARTS[name](settings)


if __name__ == "__main__":
    main()
