"""No bound crosses the optimum and no proof is false, with branching forced, from a poor answer, at every step."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from marks import quick_only
from truth import assignments, constrained_optimum, exact_optimum, exact_value, random_constrained

import dem_jax
from dem_jax.heuristics import enumeration
from dem_jax.proofs import cycles, dense, part, proof
from dem_jax.proofs.whole_bound import WholeBound
from dem_jax.runtime.solvers import Solver
from dem_jax.search.subsolvers import prover
from dem_jax.transforms.integer_form import IntegerForm
from dem_jax.transforms.reductions import Reduction

WEIGHTS = {
    "signs": lambda rng, size: rng.choice([-1.0, 1.0], size),
    "ones": lambda rng, size: np.ones(size),
    "whole": lambda rng, size: rng.integers(-9, 10, size) * 1.0,
    "cents": lambda rng, size: rng.integers(-999, 1000, size) / 100,
    "real": lambda rng, size: rng.normal(size=size) * 10.0 ** rng.integers(-30, 30),
    "twelve orders": lambda rng, size: rng.choice([-1, 1], size) * 10 ** rng.uniform(-6, 6, size),
    "twelve whole orders": lambda rng, size: rng.choice([-1, 1], size) * np.rint(10 ** rng.uniform(0, 12, size)),
    "heavy with light noise": lambda rng, size: rng.choice([-1e11, 1e11], size) + rng.integers(-3, 4, size),
}


def awkward(seed):
    rng = np.random.default_rng(seed)
    n, draw = int(rng.integers(5, 14)), list(WEIGHTS.values())[seed % len(WEIGHTS)]
    values = draw(rng, (n + 2, n))
    upper, fields = np.triu(values[:n] * (rng.random((n, n)) < rng.uniform(0.3, 1.2)), 1), values[n] * rng.integers(2)
    kind, sense, offset = rng.integers(3), str(rng.choice(["min", "max"])), values[-1, 0] * rng.integers(2)
    if kind == 0:
        return dem_jax.from_maxcut(upper)
    if kind == 1:
        return dem_jax.from_ising(fields, upper, offset, sense)
    return dem_jax.from_qubo(upper + np.diag(fields - rng.integers(2) * (upper + upper.T).sum(0) // 2), offset, sense)


@pytest.fixture(params=quick_only(["as chosen", "cycles", "triangles", "depth first"], "triangles"))
def forced(request, monkeypatch):
    """Small problems get no shortcut, and in most variants no reduction and a weak relaxation either."""
    monkeypatch.setattr(prover, "is_enumerable", lambda problem: False)
    monkeypatch.setattr(part, "LEAF_SPINS", 3)
    if request.param != "as chosen":
        monkeypatch.setattr(proof, "presolved", lambda matrix, context, further: Reduction.none(matrix))
    if request.param in ("cycles", "depth first"):
        monkeypatch.setattr(proof, "MOST_SPINS", 0)
        monkeypatch.setattr(cycles, "STEPS", 5)
    if request.param == "triangles":
        monkeypatch.setattr(proof, "SPARSE_DEGREE", 0)
        monkeypatch.setattr(dense, "MOST_ROOT_VISITS", 1)
        monkeypatch.setattr(dense, "MOST_VISITS", 2)
    if request.param == "depth first":
        monkeypatch.setattr(proof, "MOST_TREE_BYTES", 0)
    return request.param


def poor_solver(problem):
    """It answers with the first assignment, or the last."""
    return Solver("poor", external=lambda given, seed: assignments(1, given.kind)[[seed % 2] * given.n])


def check(seeds, monkeypatch):
    states, raise_to, cases = [], WholeBound.raise_to, 0

    def recorded(gap, *arguments):
        raise_to(gap, *arguments)
        states.append(gap.bound())  # What a stop at this point would report.

    monkeypatch.setattr(WholeBound, "raise_to", recorded)
    monkeypatch.setattr("dem_jax.search.subsolvers.sdp_bound.sdp_bound", lambda job, budget, x, known: known)
    for seed in seeds:
        problem, states[:] = awkward(seed), []
        result = dem_jax.solve(problem, poor_solver(problem), seed, prove=True)
        best, gap = exact_optimum(problem), WholeBound(IntegerForm.of(problem))
        is_whole = seed % len(WEIGHTS) in (0, 1, 2, 6, 7)
        last_digit = (
            0
            if is_whole
            else 2e-15 * (abs(best) + abs(problem.offset) + gap.integers.unit * 1e3 * (not gap.integers.error))
        )
        assert all(problem.sign * (Fraction(bound) - best) <= last_digit for bound in [*states, result.bound]), seed
        assert result.optimal or "too wide a range" in result.notes[0], seed
        assert problem.sign * (exact_value(problem, result.x) - best) <= gap.tolerance + last_digit, seed
        assert not is_whole or (result.optimal and result.bound == result.objective == best), seed
        cases += result.diagnostics.get("proof_cases", 0)
    return cases


@pytest.mark.xdist_group("proofs")
def test_a_share_of_awkward_problems(forced, monkeypatch):
    assert check(range(48), monkeypatch) > (0 if forced == "as chosen" else 50)


@pytest.mark.thorough
def test_thousands_of_awkward_problems(forced, monkeypatch):
    assert check(range(48, 548), monkeypatch) > (0 if forced == "as chosen" else 500)


@pytest.mark.thorough
@pytest.mark.xdist_group("proofs")
def test_constraints_are_proven_through_their_penalties(monkeypatch):
    monkeypatch.setattr(prover, "is_enumerable", lambda problem: False)
    feasible = 0
    for seed in range(60):
        problem, rows = random_constrained(seed, n=7)
        miss, best = constrained_optimum(problem, rows)
        result = dem_jax.solve(problem, poor_solver(problem), seed, prove=True)
        assert result.optimal == result.feasible == (miss == 0), seed
        if miss == 0:
            assert result.objective == pytest.approx(best, abs=1e-7) == result.bound
            assert all(problem.sign * (bound - best) <= 1e-12 for _, bound in result.bound_trace)
            feasible += 1
    assert feasible > 40


@pytest.mark.parametrize("count", [1, 5])
def test_enumeration_is_exact_however_far_apart_the_coefficients_are(count):
    for seed, kind in itertools.product(range(20), ("qubo", "ising")):
        rng = np.random.default_rng(seed)
        matrix = rng.integers(-3, 4, (6, 6)) * 10.0 ** rng.choice([-200, -20, 0, 17, 100], (6, 6))
        problem = dem_jax.from_qubo(matrix) if kind == "qubo" else dem_jax.from_ising(matrix[0], np.triu(matrix, 1))
        ranked = sorted(exact_value(problem, x) for x in assignments(6, kind))
        found = [exact_value(problem, x) for x in enumeration.enumerated(problem, count).T]
        assert sorted(found) == ranked[:count]
