import numpy as np
import pytest
import scipy.sparse as sp
from truth import all_values, assignments, constrained_optimum, random_constrained, total_misses

import dem_jax
from dem_jax.core.grids import bits_that_sum_to, common_step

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
