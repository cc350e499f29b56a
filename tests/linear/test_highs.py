"""The linear form, its safe bounds, conflicts, and the process that HiGHS runs in."""

import sys
import time
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog
from truth import all_values, assignments, random_constrained

import dem_jax
from dem_jax.linear import highs
from dem_jax.linear.building import program_of
from dem_jax.linear.conflict import conflict
from dem_jax.linear.trust import is_trusted
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import constrained

MARKET = """
import numpy as np, dem_jax
A = np.random.default_rng(0).integers(0, 100, (7, 60))
market = dem_jax.from_qubo(np.eye(60)).subject_to(A, A.sum(axis=1) // 2, A.sum(axis=1) // 2)
"""
exec(MARKET, MADE := {})


def least_feasible(qubo):
    holds = ~qubo.constraints.violations(assignments(qubo.n, "qubo").T).any(axis=0)
    return (qubo.sign * all_values(qubo))[holds].min(initial=np.inf)


def test_the_linear_form_has_the_optimum_and_any_multipliers_give_a_bound():
    refuted = solved = 0
    for seed in range(120):
        qubo = random_constrained(seed)[0].to_qubo()
        program, least, found, relaxed = program_of(qubo), least_feasible(qubo), [], []
        outcome = highs.branch_and_bound(program, highs.Limits(), {"answer": found.append})
        assert outcome.is_infeasible == (least == np.inf) == (not found), seed
        if found:
            assert qubo.sign * qubo.evaluate(program.assignment(found[-1])[:, 0]) == pytest.approx(least), seed
            assert program.as_objective(outcome.bound) == pytest.approx(least, abs=1e-6), seed
            solved += 1
        ray = highs.relax(program, highs.Limits(), {"relaxed": relaxed.append}, presolve="off").duals
        for duals in [
            *(each[1] for each in relaxed),
            *np.random.default_rng(seed).normal(size=(3, len(program.lower))),
        ]:
            assert program.as_objective(program.dual_bound(duals)) <= least, seed
            assert least == np.inf or not program.is_refuted_by(duals), seed
        refuted += ray is not None and program.is_refuted_by(ray)
    assert refuted > 3 and solved > 80


def test_sifting_solves_a_wide_lp_as_scipy_does():
    rng, relaxed = np.random.default_rng(0), []
    A, costs = rng.integers(1, 4, (30, 3000)) * (rng.random((30, 3000)) < 0.1), rng.integers(5, 100, 3000)
    program = program_of(dem_jax.from_qubo(np.diag(costs)).subject_to(A, lower=7))
    start = np.arange(3000) < 200
    assert highs.relax(program, highs.Limits(), {"relaxed": relaxed.append}, start=start).is_optimal
    (values, duals), least = relaxed[0], linprog(costs, -A, np.full(30, -7), bounds=(0, 1)).fun
    assert program.as_objective(program.dual_bound(duals)) == pytest.approx(least) == costs @ values
    assert (A @ values > 7 - 1e-6).all()


def test_a_dual_bound_allows_for_its_own_rounding():
    rng = np.random.default_rng(0)
    for _ in range(40):
        A, duals = rng.integers(1, 10**6, (30, 4)), rng.normal(size=30) * 1e5
        A[:, 3] = A[:, 2] + 1  # So that no row has a common divisor to be divided by.
        program = program_of(dem_jax.from_qubo(np.eye(4)).subject_to(A, A[:, 0], A[:, 0]))
        products = [sum(Fraction(y) * int(a) for y, a in zip(duals, column, strict=True)) for column in A.T]
        exact = products[0] + sum(min(1 - each, 0) for each in products)
        assert exact - 1 < program.dual_bound(duals) <= exact


@pytest.mark.parametrize(
    ("row", "expected"),
    [([1, 1e6], True), ([1e9, 3e9], True), ([0.75, 1e9], False), ([1e7, 1e7 + 1], False), ([1e-9, 2.5e-9], True)],
)
def test_which_rows_highs_is_trusted_with(row, expected):
    assert is_trusted(program_of(dem_jax.from_qubo(np.eye(2)).subject_to(row, 0, row[0]))) == expected


@pytest.mark.parametrize(
    ("upper", "lower_limit", "expected"),
    [(100, 5000, True), (1000, 5000, False), (100_000, None, True), (10**7, None, False), (None, None, False)],
)
def test_which_integers_highs_is_trusted_with(upper, lower_limit, expected):
    problem = dem_jax.from_integers(None, [1, 1], upper=upper).subject_to([835, -708], lower_limit, 5000)
    assert is_trusted(program_of(problem)) == expected


def test_a_row_in_cents_reaches_highs_in_whole_numbers():
    rows = [[167.91, -568.70], [0.25, 0.75]]
    problem = dem_jax.from_integers(None, [1, 1], upper=10**5).subject_to(rows, [9200030.13, None], [9200030.13, 7.6])
    program = program_of(problem)
    assert program.matrix.toarray().tolist() == [[16791, -56870], [1, 3]]
    assert (program.lower.tolist(), program.upper.tolist()) == ([920003013, -np.inf], [920003013, 30])


def test_a_conflict_is_infeasible_and_has_no_row_to_spare():
    def is_infeasible(rows):
        return rows.violations(assignments(10, "qubo").T).any(axis=0).all()

    sizes = []
    for rng in map(np.random.default_rng, range(30)):
        A = rng.integers(-3, 4, (14, 10)) * (rng.random((14, 10)) < 0.5)
        if is_infeasible(rows := Constraints.of(A, -np.inf, rng.integers(-2, 3, 14))):
            sizes.append(len(found := conflict(constrained(dem_jax.from_qubo(np.eye(10)), rows), bool)))
            assert is_infeasible(rows.only(found))
            assert len(found) == 1 or not any(is_infeasible(rows.only(np.delete(found, k))) for k in range(len(found)))
    assert len(sizes) > 10 and max(sizes) > 2


def test_a_run_that_is_called_off_leaves_no_trace_in_the_next():
    program, end = program_of(MADE["market"]), time.perf_counter() + 0.5
    assert highs.branch_and_bound(program, highs.Limits(lambda: time.perf_counter() > end), {}).status == "killed"
    outcomes = [highs.branch_and_bound(program, highs.Limits(checks=50), {}) for _ in range(2)]
    assert outcomes[0] == outcomes[1] and outcomes[0].status == "kInterrupt"


def test_a_solve_goes_on_if_highs_cannot_start(monkeypatch):
    monkeypatch.setattr(highs, "_servers", highs.Servers(highs.server, {}))
    monkeypatch.setattr(sys, "executable", "no such program")
    bag = dem_jax.from_qubo(np.diag(np.arange(30.0)), sense="max").subject_to(np.ones(30), upper=2)
    result = dem_jax.solve(bag, target=57, prove=True, time_limit=1)
    assert result.objective == 57 and any("HiGHS failed" in note for note in result.notes)
