"""Models with general rows: known optima, proofs, infeasibility, equal optima, and each search for them alone."""

import dataclasses
import heapq
import itertools
import json
from pathlib import Path

import dimod
import numpy as np
import pytest
import scipy.sparse as sp
from marks import thorough
from truth import (
    all_values,
    assignments,
    constrained_optimum,
    counts,
    random_constrained,
    random_problem,
    shuffled,
    table_rows,
)

import dem_jax
from dem_jax import cli, from_qubo
from dem_jax.heuristics.construction import constructed
from dem_jax.heuristics.meet_in_the_middle import best_feasible
from dem_jax.runtime import solvers
from dem_jax.search.auto import STATED
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolvers import chains, construction, focused, linear, neighbourhoods

pytestmark = pytest.mark.xdist_group("constrained")

MODELS = Path(__file__).with_name("models")


def only(*subsolvers):
    members = (Member(each.__module__.rpartition(".")[2], STATED, each) for each in (construction.if_rows, *subsolvers))
    return dataclasses.replace(solvers.AUTO, portfolio=tuple(members))


def cover(n, seed=None):
    rng = np.random.default_rng(n if seed is None else seed)
    A = sp.csr_array((np.ones(5 * n), (rng.integers(0, n // 10, 5 * n), np.repeat(np.arange(n), 5))), (n // 10, n))
    A.data[:] = 1
    return from_qubo(sp.diags_array(rng.integers(1, 101, n) * 1.0)).subject_to(A, lower=1)


def textbook_greedy(problem):
    columns, costs, total = problem.constraints.matrix.tocsc(), problem.linear, 0
    heap, open_rows = sorted((cost / 5, j) for j, cost in enumerate(costs)), set(range(columns.shape[0]))
    while open_rows:
        key, j = heapq.heappop(heap)
        new = open_rows.intersection(columns.indices[columns.indptr[j] : columns.indptr[j + 1]].tolist())
        if new and costs[j] / len(new) > key:
            heapq.heappush(heap, (costs[j] / len(new), j))
        elif new:
            total, open_rows = total + costs[j], open_rows - new
    return total


def knapsack():
    rng = np.random.default_rng(2)
    weights, values = rng.integers(5, 60, 100), rng.integers(5, 60, 100)
    return from_qubo(np.diag(-values)).subject_to(weights, upper=weights.sum() // 3)


def guests(count, seats):
    each_guest, each_seat = table_rows(count, seats)
    problem = from_qubo(np.diag(np.arange(count * seats) % 5))
    problem = problem.subject_to(each_guest, 1, 1, [("guest", k) for k in range(count)])
    return problem.subject_to(each_seat, upper=1, names=[("seat", k) for k in range(seats)])


def test_the_constructed_start_is_as_good_as_the_textbook_greedy():
    problem = cover(10_000)
    x = constructed(problem, np.random.default_rng(0))
    assert not problem.violations(x) and problem.evaluate(x) <= textbook_greedy(problem)


@pytest.mark.thorough
def test_large_models_have_a_good_answer_before_anything_compiles(slow_compiler):
    result = dem_jax.solve(cover(100_000), time_limit=4)
    assert result.feasible and result.objective <= 12_795
    groups = sp.kron(sp.eye_array(10_000), np.ones((1, 10)))
    colouring = from_qubo(sp.kron(sp.eye_array(10_000, k=1) + sp.eye_array(10_000, k=7), sp.eye_array(10)))
    assert all(dem_jax.solve(colouring.subject_to(groups, 1, 1), time_limit=limit).feasible for limit in (0, 1))


@pytest.mark.parametrize(("name", "best"), [("trapped", -48), ("two-equalities", 85), ("no-feasible-found", 89)])
def test_a_default_solve_has_the_optimum_under_general_rows(name, best):
    result = dem_jax.solve(dem_jax.read(MODELS / f"{name}.lp"))
    assert result.feasible and result.objective == best


def test_three_equalities():
    rng = np.random.default_rng(0)
    A, planted, costs = rng.integers(0, 20, (3, 40)), rng.integers(0, 2, 40), rng.integers(1, 50, 40)
    result = dem_jax.solve(from_qubo(np.diag(costs)).subject_to(A, A @ planted, A @ planted))
    assert (result.objective, result.optimal) == (416, True)


def test_meeting_in_the_middle_equals_brute_force():
    for rng in map(np.random.default_rng, range(40)):
        n = rng.integers(3, 13)
        A, Q = rng.integers(-4, 9, (3, n)), rng.integers(-9, 10, (n, n)) * (rng.random((n, n)) < rng.choice([0.1, 1]))
        sums = A @ rng.integers(2, size=n) + (rng.random() < 0.3)
        problem = from_qubo(Q, sense=rng.choice(["min", "max"])).subject_to(A, sums - [0, 0, 3], sums)
        holds = ~problem.constraints.violations(assignments(n, "qubo").T).any(axis=0)
        best, has_seen_all = best_feasible(problem)
        found = np.inf if best is None else problem.sign * problem.evaluate(best)
        assert has_seen_all and found == (problem.sign * all_values(problem))[holds].min(initial=np.inf)


def test_a_proof_says_if_it_rests_on_highs():
    small = dem_jax.read(MODELS / "small-knapsack.lp")
    by_duals, by_listing = (dem_jax.solve(each, prove=True) for each in (knapsack(), small))
    by_branching = dem_jax.solve(small, only(linear.relaxation, linear.branch_and_bound), prove=True)
    assert (by_listing.objective, by_listing.bound, by_listing.optimal, by_listing.notes) == (798, 798, True, ())
    assert (by_duals.objective, by_duals.bound, by_duals.optimal, by_duals.notes) == (-1939, -1939, True, ())
    assert (by_branching.objective, by_branching.bound, by_branching.optimal) == (798, 798, True)
    assert "proof comes from HiGHS" in by_branching.notes[0]


def test_highs_proves_nothing_where_its_tolerances_are_unsafe():
    small = dem_jax.read(MODELS / "small-knapsack.lp")
    weights, limit = small.constraints.matrix.toarray()[0], small.constraints.upper[0]
    wide = from_qubo(np.diag(small.linear), sense="max").subject_to(
        weights * 1e7 + np.arange(22), upper=limit * 1e7 + 300
    )
    result = dem_jax.solve(wide, only(linear.relaxation, linear.branch_and_bound), bound=True)
    assert result.objective == 798 < result.bound < 879 and not result.optimal and "HiGHS" not in str(result.notes)


def test_a_bound_for_a_named_solver_leaves_the_answer_its_own():
    result = dem_jax.solve(knapsack(), "weighted_tabu", steps=0, bound=True)
    assert (result.bound, result.stage, result.optimal) == (-1939, "weighted_tabu", False)


@pytest.mark.parametrize("limit", [thorough(None), 60])
def test_infeasibility_is_proven_with_the_rows_in_conflict(limit):
    tiny = from_qubo(np.diag([1, 2, 3, 4])).subject_to(np.ones((3, 4)), [3, 1, None], [None, None, 2])
    result = dem_jax.solve(tiny, prove=True, time_limit=limit)
    assert (result.infeasible, result.conflict, result.stop_reason, result.bound) == (True, (0, 2), "converged", None)
    crowded = guests(7, 6)
    result = dem_jax.solve(crowded.subject_to(np.eye(42)[:9] + np.eye(42)[9:18], upper=1), prove=True, time_limit=limit)
    assert result.infeasible and result.conflict == crowded.constraints.names and sum(result.violations.values()) == 1
    assert "may exist" not in str(result.notes) and result.stop_reason == "converged"
    if limit is None:  # With a limit, the branch and bound runs beside the LP, and either may be first.
        assert "HiGHS" not in str(result.notes)
    assert not dem_jax.solve(guests(6, 6), time_limit=limit).infeasible


def test_infeasibility_that_only_branching_shows():
    ring = np.eye(60)[:5] + np.roll(np.eye(60)[:5], 1, axis=0) + np.eye(60)[5:10] - np.eye(60)[10:15]
    problem = from_qubo(np.eye(60)).subject_to(ring, 1, 1).subject_to(np.eye(60)[5:15].T @ np.repeat([1, -1], 5), 0, 0)
    result = dem_jax.solve(problem.subject_to(np.ones(60), 20, 30).to_ising())
    assert result.infeasible and result.conflict == tuple(range(6)) and "proof comes from HiGHS" in result.notes[-1]


def test_the_command_the_sampler_and_a_saved_result_report_a_conflict(tmp_path, capsys):
    cqm, x = dimod.CQM(), list(dimod.Binaries("abc"))
    for label, row in (("many", sum(x) >= 3), ("any", x[0] + x[1] >= 1), (("few", 1), sum(x) <= 1)):
        cqm.add_constraint(row, label=label)
    info = dem_jax.DEMSampler().sample_cqm(cqm).info
    assert info["infeasible"] and info["conflict"] == ("many", ("few", 1))
    dem_jax.write(dem_jax.from_cqm(cqm), model := str(tmp_path / "a.lp"))
    assert cli.main(["solve", model, "--out", str(tmp_path / "a.json")]) == 1
    assert "infeasible proven: constraints 'many', ('few', 1) cannot hold together" in capsys.readouterr().out
    assert json.loads((tmp_path / "a.json").read_text())["infeasible"] is True
    assert dem_jax.load_result(tmp_path / "a.json").conflict == info["conflict"]


@pytest.mark.parametrize("limit", [None, thorough(60)])
def test_all_placings_of_eight_queens(limit):
    i, j = np.divmod(np.arange(64), 8)
    lines = [np.array([key == k for k in np.unique(key)], int) for key in (i, j, i + j, i - j)]
    queens = (
        from_qubo(np.zeros((64, 64))).subject_to(np.vstack(lines[:2]), 1, 1).subject_to(np.vstack(lines[2:]), upper=1)
    )
    result = dem_jax.solve(queens, keep=100, time_limit=limit)
    assert len(np.unique(result.samples, axis=0)) == 92 and "there are no others" in str(result.notes)


@pytest.mark.parametrize("keep", [2, 60])
def test_equal_optima_are_found_and_called_complete_only_if_they_are(keep):
    costs = np.random.default_rng(1).integers(0, 3, (7, 7))
    totals = np.array([costs[range(7), order].sum() for order in itertools.permutations(range(7))])
    result = dem_jax.solve(from_qubo(np.diag(costs.ravel())).subject_to(np.vstack(table_rows(7, 7)), 1, 1), keep=keep)
    optima = np.sum(totals == totals.min())
    assert 2 < optima < 60 and np.sum(result.objectives == totals.min()) == min(optima, keep)
    assert (f"every optimal one, of which there are {optima}" in str(result.notes)) == (keep == 60)


def test_a_row_that_presolve_removes_does_not_change_which_searches_run():
    lattice = dem_jax.families.toroidal_maxcut((12, 12), "gaussian").problem
    free, pinned = (dem_jax.solve(each) for each in (lattice, lattice.subject_to(np.eye(144)[0], 1, 1)))
    assert [name for name, _ in pinned.plan] == [name for name, _ in free.plan]
    assert pinned.optimal and pinned.x[0] == 1 and pinned.objective == pytest.approx(free.objective)


def under_full_rows(seed):
    """The walk is favoured on these, and the construction alone seldom finds their optimum."""
    rng, problem = np.random.default_rng(seed), random_problem(seed, 10)
    A = rng.integers(1, 10, (3, 10)) * rng.choice([-1, 1], (3, 10))
    sums, room = A @ rng.choice(assignments(1, problem.kind)[:, 0], 10), np.array([0, 2, 9])
    return problem.subject_to(A, sums - room, sums + room), (A, sums - room, sums + room)


@pytest.mark.thorough
def test_the_focused_walk_equals_brute_force(monkeypatch):
    monkeypatch.setattr(construction, "is_tiny", lambda problem: not problem.n)
    found_by_the_walk = 0
    for make, seed in itertools.product((random_constrained, under_full_rows), range(60)):
        problem, rows = make(seed)
        result = dem_jax.solve(problem, only(focused.if_rows), steps=3)
        miss, best = constrained_optimum(problem, rows)
        if miss == 0 and result.plan:
            assert result.feasible and result.objective == pytest.approx(best), (make, seed)
            found_by_the_walk += result.stage == "focused"
    assert found_by_the_walk > 40


@pytest.mark.parametrize("searches", [thorough((focused.if_rows,)), (linear.relaxation, neighbourhoods.if_rows)])
def test_each_improver_takes_a_cover_to_its_optimum_and_repeats_itself(searches):
    problem = cover(1000, seed=2)
    best, start = dem_jax.solve(problem, prove=True), dem_jax.solve(problem, only(), polish=False)
    first, second = (dem_jax.solve(problem, only(*searches)) for _ in range(2))
    assert best.optimal and first.objective == best.objective < start.objective
    assert first.x.tolist() == second.x.tolist() and counts(first) == counts(second)


def test_neighbourhoods_mend_a_broken_answer():
    rng = np.random.default_rng(0)
    A = rng.integers(1, 4, (30, 200)) * (rng.random((30, 200)) < 0.04)
    sums = A @ rng.integers(2, size=200)
    problem = from_qubo(np.diag(rng.integers(1, 9, 200))).subject_to(A, sums, sums)
    assert not dem_jax.solve(problem, only(), polish=False).feasible
    assert dem_jax.solve(problem, only(neighbourhoods.if_rows), polish=False).feasible


def test_bins_are_packed_full():
    rng = np.random.default_rng(0)
    sizes = rng.permutation(np.diff(np.sort(rng.integers(8, 50, (8, 2))), prepend=0, append=60).ravel())
    items, bins = table_rows(24, 12)
    problem = from_qubo(np.diag([0] * 288 + [1] * 12)).subject_to(np.pad(items, ((0, 0), (0, 12))), 1, 1)
    problem = problem.subject_to(np.hstack([bins * np.repeat(sizes, 12), -60 * np.eye(12)]), upper=0)
    assert dem_jax.solve(problem, only()).objective > 8 == dem_jax.solve(problem).objective


@pytest.mark.thorough
def test_shifts_find_a_planted_one_way_tour():
    """Its links are cheap in one direction only, so reversals are of no use, and exchanges break four links at once."""
    rng, size = np.random.default_rng(0), 30
    distances, order = rng.integers(5, 100, (size, size)), rng.permutation(size)
    distances[order, np.roll(order, 1)] = 1
    tour = from_qubo(sp.kron(distances * (1 - np.eye(size)), np.roll(np.eye(size), 1, axis=1)))
    tour = tour.subject_to(np.vstack(table_rows(size, size)), 1, 1)
    assert dem_jax.solve(tour, only(chains.exchanges)).objective == size


@pytest.mark.parametrize("form", ["stated", "hidden"])
def test_sites_that_open_are_solved_stated_or_hidden(form):
    rng = np.random.default_rng(0)
    serving, opening = rng.integers(1, 60, (25, 8)), rng.integers(60, 120, 8)
    best = min(opening @ each + serving[:, each > 0].min(axis=1).sum() for each in assignments(8, "qubo")[1:])
    costs, x, y = np.diag(np.append(serving, opening)), np.eye(208)[:200], np.eye(208)[200 + np.arange(200) % 8]
    clients = np.pad(table_rows(25, 8)[0], ((0, 0), (0, 8)))
    if form == "stated":
        result = dem_jax.solve(from_qubo(costs).subject_to(clients, 1, 1).subject_to(x - y, upper=0))
    else:
        bare = from_qubo(costs + 500 * (x.T @ x - x.T @ y)).subject_to(clients, 1, 1).with_penalties(500)
        result = dem_jax.solve(shuffled(bare))
        assert "200 implication rows, 25 one-hot rows" in result.notes[0]
    assert result.objective == best and result.optimal == (form == "stated")
