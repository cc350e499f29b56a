"""The heuristics beside their peers, and what each part of annealed DEM is worth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from benchmarking.reports import times
from support import instances, peers
from support.instances import time_to

import dem_jax
from measurements.speed import Row


def _compiled_runs(problem: dem_jax.Problem, solver: str, seeds: int, **options: Any) -> list[dem_jax.Result]:
    dem_jax.solve(problem, solver, steps=1, polish=options.get("polish"))
    return [dem_jax.solve(problem, solver, seed, **options) for seed in range(seeds)]


def _median(results: list[Any], name: str = "objective") -> float:
    return float(np.median([getattr(result, name) for result in results]))


def baselines(settings: dict[str, Any]) -> Iterator[Row]:
    """Each solver, with defaults, until it has its peer's value or has had the same time."""
    yield [
        "instance",
        "solver",
        "peer",
        "peer's value",
        "peer's s",
        "solver's value",
        "s to the peer's value",
        "sooner",
    ]
    pairs = {"sa": "dwave_sa", "tabu": "dwave_tabu", "sqa": "openjij_sqa", "sb": "torch_sb"}
    seconds, seeds = settings["seconds"], settings["seeds"]
    with peers.workers() as pools:
        for name in ("gaussian-1000", "G22"):
            problem = instances.load(name, settings["folder"]).problem
            for solver in settings["solvers"]:
                peer = peers.Peer(rival := pairs[solver], problem, pools)
                peer.tune(seconds)
                answers = [peer.run(seconds, seed) for seed in range(seeds)]
                goal = _median(answers)
                results = _compiled_runs(problem, solver, seeds, time_limit=seconds, target=goal)
                needed = float(np.median([time_to(result.trace, problem.sign, goal) for result in results]))
                theirs = [rival, f"{goal:.1f}", f"{_median(answers, 'seconds'):.1f}"]
                yield [name, solver, *theirs, f"{_median(results):.1f}", f"{needed:.2f}", times(seconds / needed)]


def reach(settings: dict[str, Any]) -> Iterator[Row]:
    """Small instances with defaults and polish; larger ones, unpolished, until within 0.5% of the best known."""
    yield ["instance", "best known", "sa", "sb", "tabu"]
    for name in ("bqp250-1", "be250.1", "g05_100.0", "G1", "G22", "K2000"):
        _, problem, best, *_ = instances.load(name, settings["folder"])
        assert best is not None
        row = [name, f"{best:.0f}"]
        for solver in ("sa", "sb", "tabu"):
            limits = {"time_limit": settings["seconds"], "target": best + problem.sign * 0.005 * abs(best)}
            results = _compiled_runs(
                problem, solver, settings["seeds"], **(limits if problem.n > 500 else {"polish": True})
            )
            row.append(f"{_median(results):.0f} in {_median(results, 'seconds'):.2f} s")
        yield row


def annealed(settings: dict[str, Any]) -> Iterator[Row]:
    """`dem_annealed` in half the time of 20,000 sweeps of dwave-samplers' annealer, one read on each core."""
    yield ["graph", "best known", "annealer", "s", "dem_annealed", "s"]
    with peers.workers() as pools:
        for name in ("G32", "G67", "G70", "G81"):
            _, problem, best, *_ = instances.load(name, settings["folder"])
            peer = peers.Peer("dwave_sa", problem, pools)
            peer.call(1, 1, 0, {})
            calls = [peer.call(20_000, 1, seed, {}) for seed in range(settings["seeds"])]
            seconds = float(np.median([min(answer.seconds for answer in call) for call in calls]))
            theirs = np.median([max(answer.objective for answer in call) for call in calls])
            results = _compiled_runs(problem, "dem_annealed", settings["seeds"], time_limit=seconds / 2)
            yield [
                name,
                f"{best:.0f}",
                f"{theirs:.0f}",
                f"{seconds:.2f}",
                f"{_median(results):.0f}",
                f"{_median(results, 'seconds'):.2f}",
            ]


def ablation(settings: dict[str, Any]) -> Iterator[Row]:
    """`dem_annealed` with one part taken out at a time, at its default number of steps."""
    variants: dict[str, dict[str, Any]] = {
        "everything": {},
        "smoothing stays at its end value": {"smoothing": 0.002},
        "smoothing stays at its start value": {"final_smoothing": 0.6},
        "no momentum": {"momentum": 0},
        "no noise": {"noise": 0},
        "no descent": {"polish": False},
        "no fusion": {"fuse": False},
        "no descent, no fusion": {"polish": False, "fuse": False},
    }
    graphs = [instances.load(name, settings["folder"]) for name in ("G55", "G67", "G70", "G81")]
    yield ["variant", *(graph.name for graph in graphs)]
    for name, options in variants.items():
        results = [
            [dem_jax.solve(graph.problem, "dem_annealed", seed, **options) for seed in range(settings["seeds"])]
            for graph in graphs
        ]
        yield [name, *(f"{_median(each):.0f}" for each in results)]


def optima(settings: dict[str, Any]) -> Iterator[Row]:
    """`auto` with defaults, on every instance with a proven optimum."""
    yield ["folder", "instances", "runs", "at the optimum", "past it", "missed"]
    folders: dict[str, list[dict[str, str]]] = {}
    for row in instances.catalogue(settings["folder"]):
        if row["proven_optimal"] == "yes":
            folders.setdefault(row["file"].split("/")[0], []).append(row)
    for folder, rows in folders.items():
        gaps = [
            (name, problem.sign * (dem_jax.solve(problem, seed=seed).objective - (best or 0)))
            for name, problem, best, *_ in (instances.listed(settings["folder"], row) for row in rows)
            for seed in range(settings["seeds"])
        ]
        missed = ", ".join(name for name, gap in gaps if gap > 1e-6)
        yield [
            folder,
            len(rows),
            len(gaps),
            sum(abs(gap) <= 1e-6 for _, gap in gaps),
            sum(gap < -1e-6 for _, gap in gaps),
            missed,
        ]
