"""The peers for problems with constraints, and for proofs. Each runs in a process of its own.

A run gives the moment of its call on the wall clock, and a trace of (seconds since then, objective).
"""

import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax import Problem
from support import cp_sat, highs_alone, scip
from support.anytime import GRACE, Found
from support.instances import Instance, is_as_good, rescored

Timed = tuple[float, list[tuple[float, float]]]


def _scored(problem: Problem, found: Found, seconds: float) -> Timed:
    scores = ((after, rescored(problem, x)) for after, x in found.answers if after < GRACE * seconds)
    return found.called, [(after, value) for after, value in scores if value is not None]


def _highs(instance: Instance, seconds: float, seed: int, target: float | None) -> Timed:
    return _scored(instance.problem, highs_alone.search(instance.problem, seconds, seed, target), seconds)


def _cp_sat(instance: Instance, seconds: float, seed: int, target: float | None) -> Timed:
    return _scored(instance.problem, cp_sat.search(instance.problem, seconds, seed=seed, target=target), seconds)


def _scip(instance: Instance, seconds: float, seed: int, target: float | None) -> Timed:
    return _scored(instance.problem, scip.search(instance.problem, instance.file, seconds, seed), seconds)


def _scip_proof(instance: Instance, seconds: float, seed: int, target: float | None) -> Timed:
    found = scip.prove(instance.problem, seconds, seed)
    return time.time() - found["seconds"], [(found["seconds"], found["objective"])] * found["optimal"]


def _restarts(attempt: Callable[[int], float], seconds: float, target: float | None) -> Timed:
    """`attempt(k)` gives a value to minimise."""
    called, trace = time.time(), list[tuple[float, float]]()
    for k in itertools.count():
        value, after = attempt(k), time.time() - called
        if not trace or value < trace[-1][1]:
            trace.append((after, value))
        if after > seconds or (target is not None and is_as_good(1, value, target)):
            break
    return called, trace


def _metis(instance: Instance, seconds: float, seed: int, target: float | None) -> Timed:
    """At its tightest balance. That may leave a part a few vertices too large, and its cut counts all the same."""
    import pymetis

    from dem_jax.search.subsolvers.bisections import parts_of

    problem = instance.problem
    parts, graph = parts_of(problem.to_qubo()), sp.csr_array(abs(problem.quadratic + problem.quadratic.T))
    if parts is not None:
        vertex_of_cell = sp.kron(sp.eye_array(len(parts.cells)), np.ones((parts.cells.shape[1], 1)))
        graph = sp.csr_array(graph[parts.cells[:, 0]][:, parts.cells.ravel()] @ vertex_of_cell)
    adjacency, count = pymetis.CSRAdjacency(graph.indptr, graph.indices), 2 if parts is None else parts.cells.shape[1]

    def attempt(k: int) -> float:
        options = pymetis.Options(seed=100_000 * seed + k, ufactor=1)
        return float(pymetis.part_graph(count, adjacency, options=options)[0])

    return _restarts(attempt, seconds, target)


def _faq(instance: Instance, seconds: float, seed: int, target: float | None) -> Timed:
    """SciPy's method for quadratic assignment, from random starts. It is given the flows and distances."""
    from scipy.optimize import quadratic_assignment

    assert instance.matrices is not None
    matrices, options = instance.matrices, {"P0": "randomized", "rng": np.random.default_rng(seed)}
    return _restarts(lambda _: float(quadratic_assignment(*matrices, options=options).fun), seconds, target)


class Specialist(NamedTuple):
    run: Callable[[Instance, float, int, float | None], Timed]
    module: str
    package: str


SPECIALISTS = {
    "highs": Specialist(_highs, "highspy", "highspy"),
    "cp_sat": Specialist(_cp_sat, "ortools.sat.python.cp_model", "ortools"),
    "scip": Specialist(_scip, "pyscipopt", "pyscipopt"),
    "scip_proof": Specialist(_scip_proof, "pyscipopt", "pyscipopt"),
    "metis": Specialist(_metis, "pymetis", "pymetis"),
    "scipy_faq": Specialist(_faq, "scipy.optimize", "scipy"),
}
