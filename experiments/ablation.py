"""What `auto` loses without each of its subsolvers. Run nothing else meanwhile.

    python experiments/ablation.py folder=PATH

A survey solves each instance of the benchmark once. Each subsolver is then judged where it has its best chance: on the
instances where it gained most in the survey. There `auto` runs with it and without it, on fresh seeds.

`support/comparisons.py` explains `z`, which is positive if the subsolver helps.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from benchmarking import suite
from omegaconf import DictConfig
from support import comparisons, instances, schema, tables
from support.comparisons import UNNOTICED_SECONDS, Numbers
from support.instances import Instance

import dem_jax
from dem_jax import runs
from dem_jax.api.warm import warm
from dem_jax.runtime import compiler, solvers
from dem_jax.search import auto, recipes
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolver import Job, Subsolver

SURVEY_SEED = 1000
CLEAR_OVERALL, CLEAR_ON_ONE = 2.0, 2.5
"""A subsolver earns its place with this `z` over all its instances, or on one of them."""


def _made(member: Member, job: Job) -> Subsolver | None:
    """A chain would report under the names of its stages."""
    if subsolver := member.make(job):
        subsolver.view.name = member.name
    return subsolver


@functools.lru_cache(1)
def _warmed(name: str, folder: str | None) -> Instance:
    instance = instances.load(name, folder)
    warm(instance.problem)
    return instance


def _measured(name: str, left_out: str | None, seed: int, settings: dict[str, Any]) -> Numbers:
    instance = _warmed(name, settings["folder"])
    problem, known = copy.copy(instance.problem), instance.best_known
    kept = (each for each in auto.AUTO if each.name != left_out)
    members = tuple(each._replace(make=functools.partial(_made, each)) for each in kept)
    target = None if known is None else instances.loosened(problem.sign, known)
    thin = (lambda *_: None) if left_out == "recombination" else recipes.for_recombination
    with mock.patch.object(recipes, "for_recombination", thin):
        solver = dataclasses.replace(solvers.AUTO, portfolio=members)
        result = dem_jax.solve(problem, solver, seed, settings["seconds"], target)
    compiler.wait()
    return {
        "value": problem.sign * result.objective if result.feasible else None,
        "seconds": result.seconds if result.optimal or not result.trace else result.trace[-1][0],
        "diagnostics": result.diagnostics,
    }


def _run(name: str, left_out: str | None, seed: int, settings: dict[str, Any]) -> Numbers:
    config = {"instance": name, "left_out": left_out, "seed": seed, "seconds": settings["seconds"]}
    run = runs.cell(Path(settings["out"], "runs"), config, lambda: _measured(name, left_out, seed, settings))
    print(name, left_out, seed, run.error or (run.numbers["value"], round(run.numbers["seconds"], 2)), flush=True)
    return {"value": None, "seconds": math.inf, "diagnostics": {}} if run.error else run.numbers


def _best_chances(survey: dict[str, Numbers], count: int) -> dict[str, list[str]]:
    """For each subsolver, the instances where it had the largest share of the gains. Hard ones come first."""
    ran: dict[str, dict[str, tuple[bool, float, float]]] = {}
    for name, run in survey.items():
        counts = run["diagnostics"]
        gains = {key.removesuffix(" gains"): value for key, value in counts.items() if key.endswith(" gains")}
        for subsolver, own in gains.items():
            is_hard = run["seconds"] > UNNOTICED_SECONDS
            share = own / max(sum(gains.values()), 1)
            ran.setdefault(subsolver, {})[name] = (is_hard and own > 0, share, counts[f"{subsolver} seconds"])
    return {subsolver: sorted(own, key=own.__getitem__, reverse=True)[:count] for subsolver, own in ran.items()}


def _rows(chosen: dict[str, list[str]], settings: dict[str, Any]) -> Iterator[list[Any]]:
    found: dict[tuple[str, str | None], list[Numbers]] = {}
    for name in dict.fromkeys(name for names in chosen.values() for name in names):
        sides = [None, *(subsolver for subsolver, names in chosen.items() if name in names)]
        for seed in range(settings["seeds"]):
            for left_out in sides:
                found.setdefault((name, left_out), []).append(_run(name, left_out, seed, settings))
    yield ["subsolver", "instances", "z over all", "it helps most on", "z there", "loss there", "earns its place"]
    for subsolver, names in chosen.items():
        scores = {name: comparisons.z(found[name, None], found[name, subsolver]) for name in names}
        overall = comparisons.combined(scores.values())
        best = max(scores, key=scores.__getitem__)
        loss = comparisons.loss(found[best, None], found[best, subsolver])
        earns = "yes" if overall >= CLEAR_OVERALL or scores[best] >= CLEAR_ON_ONE else "no"
        yield [subsolver, len(names), f"{overall:.1f}", Path(best).name, f"{scores[best]:.1f}", loss, earns]


@hydra.main(config_path="../conf", config_name="ablation", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.plain(config)
    names = [entry.name for entry in suite.entries(settings) if not entry.is_proof]
    if not (settings["instances"] or settings["families"]):
        names += [entry.name for entry in suite.mixed_entries(settings["folder"])]
    survey = {name: _run(name, None, SURVEY_SEED, settings) for name in names}
    chosen = _best_chances(survey, settings["instances_each"])
    for always_there in ("fallback", "descent", "enumeration", "conflict"):
        chosen.pop(always_there, None)
    chosen = {name: chosen[name] for name in settings["subsolvers"] or chosen if name in chosen}
    tables.save(list(_rows(chosen, settings)), Path(settings["out"], "ablation"))


if __name__ == "__main__":
    main()
