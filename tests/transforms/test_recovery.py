"""Penalty models are built here by plain algebra, so that the truth does not come from the package."""

import numpy as np
import pytest
from truth import all_values, assignments, constrained_optimum, random_constrained, shuffled, table_rows, total_misses

import dem_jax
from dem_jax import families
from dem_jax.heuristics.enumeration import enumerated
from dem_jax.transforms.recovery import recover
from dem_jax.transforms.recovery.residual import Residual
from dem_jax.transforms.recovery.squares import find_squares
from dem_jax.transforms.recovery.wording import in_words
from dem_jax.transforms.sequences import sequences_of
from dem_jax.transforms.slack import find_slack


def plus_squares(Q, A, b, weights):
    A, weights = np.atleast_2d(A), np.broadcast_to(weights, len(np.atleast_2d(A)))
    Q = np.pad(Q, (0, A.shape[1] - len(Q)))
    return Q + A.T * weights @ A - 2 * np.diag(A.T @ (weights * b))


def objective(n, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return np.triu(rng.integers(-9, 10, (n, n)) * (rng.random((n, n)) < density)).astype(float)


def recovered(Q, as_ising=False):
    """What is found in the shuffled matrix, after a check that it has the matrix's objective where it holds."""
    qubo = shuffled(dem_jax.from_qubo(Q))
    given = qubo.to_ising() if as_ising else qubo
    found = recover(given, given.spin_form()[0])
    assert found is not None
    rows, x = found.constraints, np.random.default_rng(0).integers(2, size=qubo.n)
    values = rows.matrix @ x
    paid = qubo.evaluate(x) - found.evaluate(x)
    assert paid >= -1e-9 * np.abs(Q).sum() and ((values - rows.lower) * (values - rows.upper) >= 0).all()
    return find_slack(found)


@pytest.mark.parametrize("scale", [1, 1000.3])
@pytest.mark.parametrize("as_ising", [False, True])
def test_a_permutation_whose_rows_have_different_weights(scale, as_ising):
    weights = scale * np.random.default_rng(0).integers(40, 90, 14)
    form = recovered(plus_squares(objective(49), np.vstack(table_rows(7, 7)), 1, weights), as_ising)
    assert in_words(form) == "14 one-hot rows that form a permutation, on 49 of 49 variables"


@pytest.mark.parametrize("scale", [1, 1000.3])
@pytest.mark.parametrize("encoding", ["binary", "bounded", "unary", "one-hot", "chain"])
@pytest.mark.parametrize("rows", [1, 3])
def test_knapsacks_in_every_encoding_of_their_slack(encoding, rows, scale):
    n, capacity, weight = 20, 25, 50 * scale
    bits = {"binary": [1, 2, 4, 8, 16], "bounded": [1, 2, 4, 8, 10], "one-hot": range(26)}.get(encoding, [1] * 25)
    A = np.random.default_rng(rows).integers(1, 10, (rows, n))
    Q = plus_squares(objective(n), np.hstack([A, np.kron(np.eye(rows), list(bits))]), capacity, weight)
    if encoding == "one-hot":
        Q = plus_squares(Q, np.hstack([0 * A, np.kron(np.eye(rows), np.ones(26))]), 1, weight)
    if encoding == "chain":
        Q[n:, n:] += weight * np.kron(np.eye(rows), np.diag([0] + [1] * 24) - np.eye(25, k=1))

    form = recovered(Q)
    found = form.problem.constraints
    assert form.problem.n == n and found.upper.tolist() == [capacity] * rows
    assert sorted(np.sort(found.matrix.toarray()).tolist()) == sorted(np.sort(A).tolist())
    light = np.eye(n, dtype=int)[:, :3]  # Single items fit, so with the right slack they pay no penalty.
    for x, lifted in zip(light.T, form.lift(light).T, strict=True):
        assert form.problem.evaluate(x) == pytest.approx(shuffled(dem_jax.from_qubo(Q)).evaluate(lifted), rel=1e-9)


def overlapping_columns():
    rng = np.random.default_rng(0)
    return np.array([rng.permutation(np.arange(16) < rng.integers(2, 5)) for _ in range(120)]).T.astype(float)


@pytest.mark.parametrize(
    ("A", "b", "words"),
    [
        (np.ones(40), 9, "1 choose-k row, on 40 of 40"),
        (np.arange(60) < 12, 3, "1 choose-k row, on 12 of 60"),
        (np.arange(40) % 13 - 3.0, 41, "1 equality row, on 37 of 40"),
        (np.pad(table_rows(5, 3)[0], ((0, 0), (0, 30))), 1, "5 one-hot rows, on 15 of 45"),
        (table_rows(20, 2)[0], 1, "20 one-hot rows, on 40 of 40"),
        (np.vstack(table_rows(18, 3)), [1] * 18 + [6] * 3, "18 one-hot rows, 3 choose-k rows, on 54 of 54"),
        (np.vstack(table_rows(6, 9)), [1] * 6 + [0.5] * 9, "9 inequality rows, 6 one-hot rows, on 54 of 54"),
    ],
)
def test_rows_find_slack(A, b, words):
    A = np.atleast_2d(A).astype(float)
    form = recovered(plus_squares(objective(A.shape[1]), A, np.array(b), 300))
    assert in_words(form) == f"{words} variables"
    assert sorted(np.abs(form.problem.constraints.upper)) == sorted(np.ceil(np.broadcast_to(b, len(A))))


def test_set_partitioning():
    A = overlapping_columns()
    found = recovered(plus_squares(np.diag(np.arange(120) % 17 + 1.0), A, 1, 40)).problem
    assert found.quadratic.nnz == 0 and (found.constraints.lower == 1).all()
    assert sorted(found.constraints.matrix.sum(axis=1)) == sorted(A.sum(axis=1))


def test_the_conflicts_of_a_colouring_stay_costs():
    edges = np.triu(np.random.default_rng(0).random((30, 30)) < 0.4, 1)
    form = recovered(plus_squares(np.kron(edges, np.eye(6)), table_rows(30, 6)[0], 1, 1))
    assert in_words(form) == "30 one-hot rows, on 180 of 180 variables"
    assert form.problem.quadratic.nnz == 6 * edges.sum()


@pytest.mark.parametrize("seed", range(12))
def test_clusters_of_costs_under_a_penalty_stay_costs(seed):
    rng = np.random.default_rng(seed)
    sites, rewards, rents = rng.random((60, 2)), rng.integers(100, 200, 60), rng.integers(10, 50, 60)
    crowding = np.triu(np.maximum(0, 300 - 1000 * np.linalg.norm(sites[:, None] - sites, axis=2)).round(), 1)
    form = recovered(plus_squares(crowding - np.diag(rewards), np.append(rents, 2 ** np.arange(8)), 255, 5000))
    assert in_words(form) == "1 inequality row, 8 slack bits, on 68 of 68 variables"


def test_random_problems_show_nothing_and_cost_a_few_rows():
    for seed in range(10):
        glass, graph = families.gaussian(60, seed).problem, families.random_maxcut(200, 900, seed=seed).problem
        for problem in (glass, graph, dem_jax.from_qubo(objective(100, 0.05, seed))):
            assert recover(problem, problem.spin_form()[0]) is None
    large = families.gaussian(600).problem.spin_form()[0]
    find_squares(residual := Residual(large, 600, 8), True, bool)
    assert residual.work < large.nnz / 3


def test_taking_out_slack_keeps_the_optimum():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        bits, price = rng.choice([-1, 1], 3) * [1, 2, 3], rng.normal()
        row = np.append(rng.integers(-4, 9, 6), bits) / 4
        Q = np.pad(rng.normal(size=(6, 6)), (0, 3)) + np.diag(np.append(np.zeros(6), price * bits))
        rows = (row[None], *np.full((2, 1), row @ rng.integers(2, size=9)))
        problem = dem_jax.from_qubo(Q, 2, ["min", "max"][seed % 2]).subject_to(*rows)
        form = find_slack(problem)
        (best,) = enumerated(form.problem, 1).T
        (lifted,) = form.lift(best[:, None]).T
        assert form.problem.n == 6 and not problem.violations(lifted)
        assert form.problem.evaluate(best) == pytest.approx(constrained_optimum(problem, rows)[1])
        assert problem.evaluate(lifted) == pytest.approx(form.problem.evaluate(best))


def test_enumeration_gives_the_best_few():
    for seed in range(30):
        problem, rows = random_constrained(seed)
        misses = total_misses(rows, assignments(problem.n, problem.kind))
        expected = np.sort((problem.sign * all_values(problem))[misses < misses.min() + 1e-7])[:3]
        found = [problem.sign * problem.evaluate(problem.from_bits(x)) for x in enumerated(problem.to_qubo(), 3).T]
        assert sorted(found) == pytest.approx(expected)


def test_positions_are_put_in_order_only_where_neighbours_alone_are_coupled():
    cities, positions = table_rows(6, 6)
    rows, ring = np.vstack([cities, positions[[3, 0, 5, 1, 4, 2]]]), np.roll(np.eye(6), 1, axis=1)
    tour = dem_jax.from_qubo(np.kron(1 - np.eye(6), ring)).subject_to(rows, 1, 1)
    places = rows[sequences_of(tour).order[:6]].argmax(axis=1)
    assert set(np.diff(places) % 6) in ({1}, {5})
    assert sequences_of(dem_jax.from_qubo(objective(36)).subject_to(rows, 1, 1)) is None
