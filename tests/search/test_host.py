"""The searches in NumPy, which are written once for bits and integers."""

import itertools

import numpy as np
import pytest
from mixed import random_model
from truth import symmetric

import dem_jax
from dem_jax.heuristics import weighted_walk
from dem_jax.heuristics.backtracking import feasible_assignments
from dem_jax.heuristics.moves import Moves
from dem_jax.transforms.general import simplified


def test_the_effects_of_moves_are_those_of_scoring_afresh():
    checked = 0
    for seed in range(120):
        problem = simplified(random_model(seed).problem()).problem
        moves, rng, (lower, upper) = Moves(problem), np.random.default_rng(seed), problem.bounds
        batch = 1.0 * rng.integers(lower, upper + 1, (2, problem.n))
        effects = moves.effects(batch, moves.gradients(batch))
        for (row, x), (move, j) in itertools.product(enumerate(batch), enumerate(moves.variables)):
            moved = x + effects.strides[row, move] * (np.arange(problem.n) == j)
            fits = lower[j] <= moved[j] <= upper[j]
            change = problem.sign * (problem.evaluate(moved) - problem.evaluate(x)) if fits else np.inf
            assert effects.objective[row, move] == pytest.approx(change, abs=1e-7), seed
            if fits:
                added = sum(problem.violations(moved).values()) - sum(problem.violations(x).values())
                assert effects.violation[row, move] == pytest.approx(added, abs=1e-7), seed
                checked += 1
    assert checked > 500


def test_a_walk_mends_a_row_at_the_least_cost_and_moves_little_else():
    costs = np.arange(1.0, 41)
    problem = dem_jax.from_integers(None, costs, upper=3).subject_to(np.ones(40), lower=20)
    start = np.array([3] * 6 + [0] * 34)
    *_, best = itertools.islice(weighted_walk.walk(Moves(problem), np.random.default_rng(0), start), 60)
    assert best.tolist() == [3] * 6 + [2] + [0] * 33


def test_backtracking_lists_every_feasible_assignment():
    listed = 0
    for seed in range(200):
        model = random_model(seed)
        everything = model.assignments()
        found = feasible_assignments(model.problem())
        if found is not None:
            feasible = everything[model.violations(everything) == 0]
            assert set(map(tuple, feasible.tolist())) <= set(map(tuple, found.T.tolist())), seed
            listed += found.shape[1] < len(everything)
    assert listed > 20


@pytest.mark.parametrize("seed", range(2))
def test_all_latin_squares_of_order_four_come_back(seed):
    cells = np.random.default_rng(seed).permutation(64).reshape(4, 4, 4)
    lines = np.concatenate([np.moveaxis(cells, axis, -1).reshape(16, 4) for axis in range(3)])
    problem = dem_jax.from_qubo(np.zeros((64, 64))).subject_to(np.eye(64)[lines].sum(axis=1), 1, 1)
    result = dem_jax.solve(problem, keep=1000)
    assert len(set(map(bytes, result.samples))) == 576 and (result.samples[:, lines].sum(axis=2) == 1).all()
    assert "there are no others" in result.notes[0] and list(result.diagnostics) == [
        "enumeration seconds",
        "enumeration gains",
    ]


def test_the_host_begins_from_the_users_start(slow_compiler):
    """Each nurse's shifts are tied into a chain, so that no short walk from nothing finds them."""
    rng, staff, days = np.random.default_rng(0), 30, 20
    yesterday = rng.integers(2, size=staff * days)
    patterns = rng.integers(-3, 4, (staff, days))
    rows = np.kron(np.eye(staff), np.ones(days)) * patterns.ravel()
    problem = dem_jax.from_qubo(np.diag(1.0 - 2 * yesterday)).subject_to(
        rows, rows @ yesterday, rows @ yesterday, weight=9
    )
    ill = np.flatnonzero(yesterday)[:3]
    today = problem.subject_to(np.eye(staff * days)[ill].sum(axis=0), upper=0)
    result = dem_jax.solve(today, initial=yesterday, time_limit=60, callback=lambda gain: gain.feasible)
    assert (result.stage, result.feasible) == ("host_search", True) and (result.x != yesterday).sum() <= 8


def test_a_small_problem_is_searched_from_the_users_start_too():
    problem = dem_jax.from_ising(None, symmetric(60))
    best = dem_jax.solve(problem)
    near = best.x * np.where(np.arange(60) < 2, -1, 1)
    gains = []
    dem_jax.solve(problem, initial=near, seed=1, callback=gains.append)
    assert [gain.stage for gain in gains] == ["initial", "host_search"]
    assert gains[1].objective == pytest.approx(best.objective)


def test_soft_rows_bring_no_note_of_hidden_penalties():
    rng, n = np.random.default_rng(0), 60
    problem = dem_jax.from_qubo(np.diag(-rng.uniform(1, 9, n))).subject_to(np.kron(np.eye(n // 3), np.ones(3)), 1, 1)
    problem = problem.subject_to(rng.uniform(1, 9, (3, n)), upper=90, weight=0.05, penalty="quadratic")
    notes = dem_jax.solve(problem, time_limit=2).notes
    assert any("soft" in note for note in notes) and not any("penalties" in note for note in notes)
