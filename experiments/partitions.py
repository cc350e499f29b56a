"""Balanced cuts beside METIS. Run nothing else meanwhile.

    python experiments/partitions.py folder=PATH

`auto` begins compiled, with the variables shuffled. A bisection is also given as a bare penalty QUBO.
"""

import copy
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import scipy.sparse as sp
from omegaconf import DictConfig
from support import schema, tables

import dem_jax
from dem_jax import Problem, families, runs
from dem_jax.api.warm import warm
from dem_jax.search.subsolvers.bisections import parts_of

Settings = dict[str, Any]


def _shuffled(problem: Problem, seed: int) -> Problem:
    qubo, order = problem.to_qubo(), np.random.default_rng(seed).permutation(problem.n)
    assert qubo.constraints is not None
    terms = (qubo.quadratic + sp.diags_array(qubo.linear)).tocsr()[order][:, order]
    rows = qubo.constraints
    return dem_jax.from_qubo(terms, offset=qubo.offset).subject_to(rows.matrix[:, order], rows.lower, rows.upper)


def _by_auto(problem: Problem, config: Settings) -> Settings:
    stated = _shuffled(problem, config["seed"])
    given = stated.with_penalties(config["penalty"]) if config["penalty"] else stated
    warm(given, challengers=not config["penalty"])
    result = dem_jax.solve(copy.copy(given), seed=config["seed"], time_limit=config["seconds"])
    x = result.x[: stated.n]
    return {"cut": stated.evaluate(x), "feasible": not stated.violations(x), "seconds": result.trace[-1][0]}


def _by_metis(problem: Problem, tries: int) -> Settings:
    """The best of its tries at its tightest balance, which may still leave a part a few vertices too large."""
    import pymetis

    parts, graph = parts_of(problem.to_qubo()), abs(problem.quadratic + problem.quadratic.T)
    count = 2 if parts is None else parts.cells.shape[1]
    if parts is not None:
        graph = graph[parts.cells[:, 0]][:, parts.cells.ravel()] @ sp.kron(
            sp.eye_array(len(parts.cells)), [[1]] * count
        )
    adjacency = pymetis.CSRAdjacency((graph := sp.csr_array(graph)).indptr, graph.indices)
    found = (
        pymetis.part_graph(count, adjacency, options=pymetis.Options(seed=seed, ufactor=1)) for seed in range(tries)
    )
    cut, part = min(found, key=lambda each: each[0])
    return {"cut": cut, "excess": int(np.bincount(part).max() - -(-len(part) // count))}


def _problems(settings: Settings) -> Iterator[tuple[str, Problem]]:
    for name in settings["files"] if settings["folder"] else ():
        yield Path(name).name.partition(".")[0], dem_jax.read(Path(settings["folder"], name))
    for mesh in settings["meshes"]:
        yield f"mesh of {mesh['n']:,} in {mesh['parts']}", families.mesh_partition(**mesh).problem


def _row(name: str, problem: Problem, settings: Settings) -> list[Any]:
    def numbers(config: Settings, compute: Any) -> Settings:
        run = runs.cell(Path(settings["out"], "runs"), config | {"name": name}, compute, problem)
        print(name, config, run.error or run.numbers, flush=True)
        if run.error:
            raise SystemExit(run.error)
        return run.numbers

    def cuts(penalty: float | None) -> str:
        configs = ({"seed": k, "seconds": settings["seconds"], "penalty": penalty} for k in range(settings["seeds"]))
        found = (numbers(config, partial(_by_auto, problem, config)) for config in configs)
        return ", ".join(f"{each['cut']:.0f}" + ("" if each["feasible"] else " (unbalanced)") for each in found)

    row = [name, problem.n, cuts(None), cuts(settings["penalty"]) if len(problem.constraints or ()) == 1 else ""]
    if not settings["tries"]:
        return row
    metis = numbers({"tries": settings["tries"]}, partial(_by_metis, problem, settings["tries"]))
    return [*row, metis["cut"], metis["excess"]]


@hydra.main(config_path="../conf", config_name="partitions", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    header = ["graph", "variables", "auto", "as a bare QUBO"] + ["METIS", "its excess"] * bool(settings["tries"])
    rows = [_row(name, problem, settings) for name, problem in _problems(settings)]
    tables.save([header, *rows], Path(settings["out"], "partitions"))


if __name__ == "__main__":
    main()
