"""Presolve for rows, substitution and implied variables, against brute force."""

import numpy as np
import pytest
from truth import all_values, assignments

import dem_jax
from dem_jax.model.problem import implied_bounds
from dem_jax.transforms.base import Context, Guarantee
from dem_jax.transforms.general import neighbourhood
from dem_jax.transforms.row_presolve import presolve_rows


def reducible(seed):
    """Short rows of small numbers, some of them repeated or turned, so that every rule has work."""
    rng = np.random.default_rng(seed)
    n, count = rng.integers(4, 11), rng.integers(1, 7)
    A = rng.integers(-2, 3, (count, n)) * (rng.random((count, n)) < rng.choice([0.2, 0.5], (count, 1)))
    A = np.vstack([A, A[:1] * rng.choice([-1, 1])]) * rng.choice([1, 1, 0.1])
    values = A @ rng.integers(2, size=n) + np.abs(A).max() * (rng.random(len(A)) < 0.05)
    below, above = rng.choice([0, 0, 1, np.inf], (2, len(A)))
    Q = rng.integers(-5, 6, (n, n)) * (rng.random((n, n)) < rng.choice([0.1, 0.5]))
    problem = dem_jax.from_qubo(Q, 3, rng.choice(["min", "max"])).subject_to(A, values - below, values + above)
    return problem.to_ising() if seed % 5 == 0 else problem


def feasible_values(problem):
    everything = assignments(problem.n, problem.kind)
    holds = ~problem.constraints.violations(everything.T).any(axis=0) if problem.constraints else slice(None)
    return everything[holds], problem.sign * all_values(problem)[holds]


@pytest.mark.parametrize("keeps_runners_up", [False, True])
def test_presolve_keeps_the_optimum_and_every_value(keeps_runners_up):
    removed = np.zeros(2)
    for seed in range(300):
        problem = reducible(seed)
        form = presolve_rows(problem, Context(keeps_runners_up))
        (_, given), (answers, values) = feasible_values(problem), feasible_values(form.problem)
        assert values.min(initial=np.inf) == pytest.approx(given.min(initial=np.inf)), seed
        assert not keeps_runners_up or set(values.round(6)) == set(given.round(6)), seed
        if not len(answers):
            continue
        lifted = form.lift(answers.T)
        assert (form.restrict(lifted) == answers.T).all() and not problem.constraints.violations(lifted).any(), seed
        assert [problem.sign * problem.evaluate(x) for x in lifted.T[:8]] == pytest.approx(values[:8]), seed
        removed += problem.n - form.problem.n, len(problem.constraints) - len(form.problem.constraints or ())
    assert (removed > 300).all()


def test_propagation_refutes_only_what_is_infeasible():
    verdicts = [(implied_bounds(each)[1], len(feasible_values(each)[0])) for each in map(reducible, range(1, 400, 5))]
    assert not any(refuted and count for refuted, count in verdicts) and any(refuted for refuted, _ in verdicts)


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "left"),
    [
        ([[0, 3, 0, 0]], 1, None, (3, 0)),
        ([[1, 1, 0, 0], [0, 1, -1, 0]], [1, 0], [1, 0], (2, 0)),
        ([[1, -1, 0, 0], [-1, 1, 0, 0]], 0, None, (3, 0)),
        ([[1, 1, 1, 1], [-1, -1, -1, -1], [1, 1, 1, 1]], [None, None, 0], [3, -2, 9], (4, 1)),
    ],
)
def test_what_each_rule_removes(rows, lower, upper, left):
    problem = dem_jax.from_qubo(np.ones((4, 4)) - 3 * np.eye(4)).subject_to(rows, lower, upper)
    form = presolve_rows(problem, Context(keeps_runners_up=True))
    assert (form.problem.n, len(form.problem.constraints or ()), form.guarantee) == (*left, Guarantee.EXACT)


def test_a_neighbourhood_has_the_values_and_violations_of_the_whole():
    for seed in range(1, 200, 5):
        problem, rng = reducible(seed), np.random.default_rng(seed)
        form = neighbourhood(
            problem, problem.bounds.fixed(rng.random(problem.n) < 0.5, rng.integers(2, size=problem.n))
        )
        for x in rng.integers(2, size=(4, form.problem.n)):
            lifted = form.lift(x[:, None])[:, 0]
            assert form.problem.evaluate(x) == problem.evaluate(lifted)
            assert form.problem.violations(x) == pytest.approx(problem.violations(lifted))
