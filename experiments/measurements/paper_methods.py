"""The paper's own methods and the bound, beside tabu search and SCS."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from support import full_sdp, instances, peers

import dem_jax
from dem_jax import families
from dem_jax.experiment.cells import expected_objective
from dem_jax.proofs.certificate import Band, certify
from measurements.speed import Row, command


def quality(settings: dict[str, Any]) -> Iterator[Row]:
    """Means over five Gaussian instances, against dwave-samplers' tabu on every core."""
    yield ["n", "method", "best", "behind tabu", "Φ"]
    with peers.workers() as pools:
        for n in (200, 1000):
            problems, tabu = [families.gaussian(n, seed).problem for seed in range(5)], []
            for problem in problems:
                peer = peers.Peer("dwave_tabu", problem, pools)
                peer.tune(settings["seconds"])
                tabu.append(peer.run(settings["seconds"], 0).objective)
            yield [n, "dwave-samplers' tabu", f"{np.mean(tabu):.1f}", "", ""]
            for solver in ("dem_rc", "dem_exact") if n == 200 else ("dem_rc",):
                results = [dem_jax.solve(problem, solver) for problem in problems]
                best = np.array([result.objective for result in results])
                expected = np.array(list(map(expected_objective, problems, (result.factor for result in results))))
                yield [n, solver, f"{best.mean():.1f}", f"{np.mean(1 - best / tabu):.2%}", f"{expected.mean():.1f}"]


def exact(settings: dict[str, Any]) -> Iterator[Row]:
    yield ["n", "steps", "Clarabel calls", "cones per call", "s", "assembly", "Clarabel", "JAX"]
    for n in (200, 500, 1000):
        result = dem_jax.solve(families.gaussian(n).problem, "dem_exact", replicas=1)
        counts, seconds = result.diagnostics, result.seconds - result.compile_seconds
        shares = [counts["assembly_seconds"] / seconds, counts["clarabel_seconds"] / seconds]
        cones = round(counts["cones"] / max(counts["clarabel_calls"], 1))
        yield [
            n,
            counts["steps"],
            counts["clarabel_calls"],
            cones,
            f"{seconds:.1f}",
            *(f"{x:.1%}" for x in (*shares, 1 - sum(shares))),
        ]


def _relaxation(problem: dem_jax.Problem, factor: Any) -> float:
    """⟨Q, FF'⟩ in the user's terms: a feasible value of the SDP."""
    (matrix, constant), factor = problem.spin_form(), factor.astype(np.float64)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return problem.sign * (float(np.sum(factor * (matrix @ factor))) + constant)


def bounds(settings: dict[str, Any]) -> Iterator[Row]:
    """The SDP's value is at least that of a feasible factor, so no bound from the SDP alone can be below it."""
    yield ["instance", "answer", "bound", "feasible SDP value", "whole command, s", "peak memory, GB"]
    for row in instances.catalogue(settings["folder"]):
        if row["instance"] in ("G1", "G22", "G81"):
            with tempfile.TemporaryDirectory() as cache:
                result, seconds, peak = command(path := Path(settings["folder"], row["file"]), "--bound", cache=cache)
            value = _relaxation(problem := dem_jax.read(path), dem_jax.solve(problem, "gw_sdp", rounds=32).factor)
            found = [f"{result['objective']:.0f}", f"{result['bound']:.0f}", f"{value:.2f}"]
            yield [row["instance"], *found, f"{seconds:.1f}", f"{peak:.2f}"]


def against_scs(settings: dict[str, Any]) -> Iterator[Row]:
    """Each runs for the fewest iterations, on a grid, after which its value is within 1e-3 of the certified one."""
    yield ["Gaussian n = 500", "iterations", "relative error", "s"]
    problem = families.gaussian(500).problem
    matrix, constant = problem.spin_form()
    certified = certify(matrix, Band(matrix), np.asarray(dem_jax.solve(problem, "gw_sdp").factor), np.inf)
    assert certified is not None
    truth = certified + constant

    def own(steps: int) -> tuple[float, float]:
        results = [dem_jax.solve(problem, "gw_sdp", steps=steps) for _ in range(5)]
        return _relaxation(problem, results[0].factor), float(np.median([result.seconds for result in results]))

    def other(iterations: int) -> tuple[float, float]:
        found = full_sdp.solve(matrix.toarray(), 1e-9, iterations)
        return found.value + constant, found.seconds

    for name, run in (("gw_sdp, with its rounding", own), ("SCS", other)):
        for iterations in np.unique(np.geomspace(10, 5000, 25).astype(int)).tolist():
            value, seconds = run(iterations)
            if abs(value / truth - 1) <= 1e-3:
                break
        yield [name, iterations, f"{abs(value / truth - 1):.1e}", f"{seconds:.3f}"]
