import dimod
import numpy as np
import pytest
import scipy.sparse as sp
from truth import all_values, assignments, constrained_optimum, random_constrained, random_problem, total_misses

import dem_jax
from dem_jax.model.grids import bits_that_sum_to, common_step

ABC = dem_jax.from_qubo({("a", "a"): 1, ("b", "b"): 2, ("c", "c"): 3})


@pytest.mark.parametrize(
    "A",
    [
        [[1, 2, 0]],
        [1, 2, 0],
        np.array([1, 2, 0], np.int8),
        sp.csr_array([[1, 2, 0]]),
        sp.dok_array(np.array([[1, 2, 0]])),
        {"b": 2, "a": 1},
        [{"b": 2, "a": 1}],
        {0: {"a": 1, "b": 2}},
        {0: [1, 2, 0]},
    ],
)
def test_every_form_of_a_row_means_the_same(A):
    problem = ABC.subject_to(A, upper=2)
    assert problem.violations([1, 1, 1]) == {0: 1} and problem.violations([0, 1, 1]) == {}
    assert ABC.constraints is None and problem.evaluate([1, 1, 1]) == 6


def test_rows_add_up_and_keep_their_names():
    problem = ABC.subject_to({"cheap": {"a": 1, "b": 1}, "some": {"c": 1}}, lower={"some": 1}, upper={"cheap": 1})
    problem = problem.subject_to([[1, 1, 1], [1, 0, 0]], [3, None], [None, 0])
    assert problem.violations({"a": 1, "b": 1, "c": 0}) == {"cheap": 1, "some": 1, 2: 1, 3: 1}
    assert repr(problem) == "Problem(qubo, 3 variables, 0 couplings, 4 constraints, min)"


def test_rounding_is_no_violation_but_a_miss_of_one_in_a_trillion_is():
    assert not ABC.subject_to([0.1, 0.2, 0], 0.3, 0.3).violations([1, 1, 0])
    assert ABC.subject_to([1e12, 1, 0], upper=1e12).violations([1, 1, 0]) == {0: 1}


F = np.float32


@pytest.mark.parametrize(
    ("row", "lower", "upper", "x", "holds"),
    [
        ([0.75, -1e9, 0], None, 0, [1, 0, 0], False),
        ([0.7531, -1e18, 0], None, 0, [1, 0, 0], False),
        ([0.7531, 0.8123, 1e9], None, 1e9 + 1.56, [1, 1, 1], False),
        ([0.7531, 0.8123, 1e9], None, 1e9 + 0.7531 + 0.8123, [1, 1, 1], True),
        ([1e17, 1, -1e17], None, 0, [1, 1, 1], False),
        ([1e17, -1, -1e17], -1, -1, [1, 1, 1], True),
        ([1e-9, 1, 0], None, 1, [1, 1, 0], False),
        ([3e-9, 4e-9, 0], None, 6.9e-9, [1, 1, 0], False),
        ([0.1, 0.2, 1e-20], None, 0.3, [1, 1, 0], True),
        ([50000.01, 50000, 0], None, 100000, [1, 1, 0], False),
        ([F(0.2), F(0.4), F(0.4)], None, 1, [1, 1, 1], True),
        ([F(1.1), F(2.2), F(-3.3)], 0, 0, [1, 1, 1], True),
        ([0.3333333] * 3, 1, 1, [1, 1, 1], True),
        ([0.33333] * 3, 1, 1, [1, 1, 1], False),
        ([1, 1, 0], None, 1.9999999, [1, 1, 0], True),
        ([0.7531, -0.7532, 0], 0, 1e6, [1, 1, 0], False),
    ],
)
def test_when_a_row_holds(row, lower, upper, x, holds):
    problem = ABC.subject_to(row, lower, upper)
    assert (not problem.violations(x)) == holds
    everything = problem.constraints.violations(assignments(3, "qubo").T)[0]
    assert everything.tolist() == [sum(problem.violations(each).values()) for each in assignments(3, "qubo")]
    nearest = dem_jax.from_qubo(np.diag(1 - 2 * np.array(x))).subject_to(row, lower, upper)
    found = dem_jax.solve(nearest)
    assert (found.feasible and found.x.tolist() == x) == holds


def test_on_ordinary_rows_the_verdict_is_dimods():
    rng, verdicts = np.random.default_rng(0), []
    for case in range(600):
        row = [rng.uniform(0.5, 9, 12), rng.normal(size=12), rng.uniform(0.5, 9, 12).astype(F)][case % 3].astype(float)
        x, relation = rng.integers(2, size=12), ("<=", ">=", "==")[case // 3 % 3]
        limit = row @ x * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-8, -4))
        cqm = dimod.CQM()
        cqm.add_variables("BINARY", range(12))
        cqm.add_constraint(list(enumerate(row)), relation, limit)
        verdicts.append(cqm.check_feasible(dict(enumerate(x))))
        assert (not dem_jax.from_cqm(cqm).violations(x)) == verdicts[-1], case
    assert 0.2 < np.mean(verdicts) < 0.8


@pytest.mark.parametrize("kind", ["qubo", "ising"])
def test_a_limit_that_was_added_up_in_float32_is_met(kind):
    for seed in range(200):
        rng = np.random.default_rng(seed)
        row, x = (rng.normal(size=40) * 10 ** rng.uniform(-3, 3)).astype(F), rng.choice(assignments(1, kind)[:, 0], 40)
        limit, problem = row @ x.astype(F), random_problem(seed, 40, kind)
        assert not problem.subject_to(row, limit, limit).violations(x), seed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 1, 1],), "give lower, upper or both"),
        (([1, 1], 0), "one column for each of the 3 variables"),
        (({"d": 1}, 0), "no such variable"),
        (([1, np.nan, 1], 0), "not finite"),
        (([1, 1, 1], 2, 1), "no value fits"),
        (([1, 1, 1], np.nan), "NaN"),
        (([1, 1, 1], [0, 1]), "one for each of 1 rows"),
        (([1, 1, 1], {"other": 1}), "no row of A has that name"),
        (([[1, 1, 1]] * 2, 0, 1, ["same", "same"]), "two constraints have the name 'same'"),
        (("a + b", 0), "A must be a matrix"),
    ],
)
def test_bad_rows_are_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ABC.subject_to(*arguments)


def test_changing_variables_keeps_every_miss():
    for seed in range(40):
        problem, rows = random_constrained(seed, n=4)
        qubo, ising, (A, lower, upper) = problem.to_qubo(), problem.to_ising(), problem.spin_constraints()
        for x in assignments(4, problem.kind):
            expected = pytest.approx(total_misses(rows, x), abs=1e-7)
            assert sum(problem.violations(x).values()) == expected
            assert sum(qubo.violations(x > 0).values()) == expected
            assert sum(ising.violations(np.where(x > 0, 1, -1)).values()) == expected
            assert total_misses((A.toarray(), lower, upper), problem.to_spins(x)) == expected


def test_the_penalty_form_has_the_constrained_optimum_and_charges_only_broken_rows():
    checked = 0
    for seed in range(300):
        problem, rows = random_constrained(seed, n=2 + seed % 5)
        if (penalised := problem.with_penalties()).n > 14:
            continue
        assert penalised.constraints is None and penalised.labels[: problem.n] == problem.labels
        at_best_slack = (problem.sign * all_values(penalised)).reshape(2**problem.n, -1).min(axis=1)
        added = at_best_slack - problem.sign * all_values(problem)
        holds = total_misses(rows, assignments(problem.n, problem.kind)) == 0
        np.testing.assert_allclose(added[holds], 0, atol=1e-6)
        if holds.any():
            assert holds[at_best_slack.argmin()]
            assert problem.sign * at_best_slack.min() == pytest.approx(constrained_optimum(problem, rows)[1], abs=1e-6)
            checked += 1
    assert checked > 200


def test_a_given_weight_is_what_the_least_miss_costs():
    at_most_one = ABC.subject_to([0.5, 0.5, 0.5], upper=0.5).with_penalties(7)
    assert at_most_one.n == 3 and at_most_one.evaluate([1, 1, 0]) == 3 + 7
    with pytest.raises(ValueError, match="above 0"):
        ABC.with_penalties(0)


def test_steps_and_bits():
    assert common_step(np.array([6.0, -10, 0])) == 2
    assert common_step(np.array([0.3, 0.45, 1.2])) == pytest.approx(0.15)
    assert common_step(np.array([1, np.pi, np.e])) is None
    for span in range(20):
        bits = bits_that_sum_to(span)
        assert set(assignments(len(bits), "qubo") @ bits) == set(range(span + 1))
