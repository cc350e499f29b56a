"""Integers, products in rows and soft rows, before any search."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from mixed import random_model
from truth import assignments

import dem_jax
from dem_jax.model.problem import implied_bounds
from dem_jax.transforms.encoding import Encoding
from dem_jax.transforms.rewrites.disguises import without_disguises
from dem_jax.transforms.rewrites.product_variables import with_product_variables
from dem_jax.transforms.rewrites.soft_rows import with_excess_bits, with_prices_as_terms


def holds(problem, x):
    return ~problem.constraints.violations(x.T).any(axis=0) if problem.constraints else np.ones(len(x), bool)


def values(problem, x):
    prices = problem.constraints.costs(x.T).sum(axis=0) if problem.constraints else 0
    return np.sum(x @ problem.quadratic * x, axis=1) + x @ problem.linear + problem.offset + problem.sign * prices


def all_assignments(bounds):
    return np.array(list(itertools.product(*(range(int(a), int(b) + 1) for a, b in zip(*bounds, strict=True)))))


@pytest.mark.parametrize("seed", range(60))
def test_the_objective_and_the_violations_are_those_of_the_model(seed):
    model = random_model(seed)
    problem, x = model.problem(), np.random.default_rng(0).permutation(model.assignments())[:20]
    assert [problem.evaluate(each) for each in x] == pytest.approx(model.objectives(x))
    assert [sum(problem.violations(each).values()) for each in x] == pytest.approx(model.violations(x))
    soft = {f"r{k}": row.misses(x)[0] for k, row in enumerate(model.rows) if row.weight and row.misses(x)[0]}
    assert problem.violations(x[0], soft=True) == pytest.approx(soft)


def test_rewrites_on_the_same_variables_keep_every_value_and_verdict():
    changed = {without_disguises: 0, with_prices_as_terms: 0}
    for seed, rewrite in itertools.product(range(300), changed):
        model = random_model(seed)
        given, x = model.problem(), model.assignments()
        problem = rewrite(given)
        changed[rewrite] += problem is not given
        assert (holds(problem, x) == (model.violations(x) == 0)).all(), seed
        assert np.allclose(values(problem, x), model.objectives(x)), seed
    assert min(changed.values()) > 30


def test_excess_bits_cost_what_the_row_does_and_no_others_cost_less():
    checked = 0
    for seed in range(200):
        model = random_model(seed, size=(3, 5))
        x = model.assignments()
        problem, extend, is_exact = with_excess_bits(model.problem())
        extended = extend(x.T).T
        assert (holds(problem, extended) == (model.violations(x) == 0)).all(), seed
        too_high = model.sign * (values(problem, extended) - model.objectives(x))
        assert too_high.max() < 1e-6 and (not is_exact or too_high.min() > -1e-6), seed
        if is_exact and problem.n < len(model.lower) + 7 and len(model.ranked()):
            every = all_assignments(problem.bounds)
            best = (model.sign * values(problem, every[holds(problem, every)])).min()
            assert model.sign * best == pytest.approx(model.ranked()[0]), seed
            checked += 1
    assert checked > 120


def test_a_product_variable_can_only_be_the_product():
    problem = dem_jax.from_integers(None, [0, 0, 0], lower=[0, -3, 4], upper=[1, 2, 5])
    problem, extend, _ = with_product_variables(problem.subject_to_quadratic({(0, 1): 1, (1, 2): 1}, upper=99))
    every = all_assignments(problem.bounds)
    assert np.array_equal(every[holds(problem, every)], extend(all_assignments(problem.bounds.at(np.arange(3))).T).T)


@pytest.mark.parametrize(
    ("products", "linear", "row", "limit"),
    [({(0, 1): 0.3}, None, [1, 1], 1), ({(0, 1): -1}, [1, 0], [1, -1], 0)],
    ids=["xy = 0", "x = xy"],
)
def test_a_row_in_disguise_becomes_the_row_that_one_would_write(products, linear, row, limit):
    rows = without_disguises(dem_jax.from_qubo(np.eye(2)).subject_to_quadratic(products, linear, 0, 0)).constraints
    assert rows.is_plain and rows.matrix.toarray().tolist() == [row] and rows.upper.tolist() == [limit]


def test_penalties_keep_the_best_assignment_and_its_objective():
    checked = 0
    for seed in range(400):
        model = random_model(seed, size=(3, 5))
        try:
            free = model.problem().with_penalties()
        except ValueError as error:
            assert "multiplies the integers" in str(error)
            continue
        assert free.constraints is None and list(free.labels[: len(model.labels)]) == model.labels
        if len(model.ranked()) and np.prod(free.bounds.ranges + 1) < 2**14:
            every, checked = all_assignments(free.bounds), checked + 1
            best = every[np.argmin(model.sign * values(free, every))]
            assert free.evaluate(best) == pytest.approx(model.ranked()[0], abs=1e-3), seed  # Some rows are rounded.
            assert not model.violations(best[None, : len(model.labels)]), seed
    assert checked > 150


def test_a_squared_equality_needs_no_further_variable():
    soft = dem_jax.from_qubo(np.eye(6)).subject_to(np.arange(6), 7, 7, weight=2, penalty="quadratic")
    assert soft.with_penalties().n == 6


def test_bounds_that_rows_imply_cut_off_no_feasible_assignment():
    tightened = 0
    for seed in range(300):
        model = random_model(seed)
        problem, x = model.problem(), model.assignments()
        x = x[model.violations(x) == 0]
        (lower, upper), is_contradictory = implied_bounds(problem)
        assert ((lower <= x) & (x <= upper)).all() and not (is_contradictory and len(x)), seed
        tightened += (upper - lower < problem.bounds.ranges).any()
    assert tightened > 50


def test_every_number_has_bits_and_no_bits_pass_its_range():
    encoding = Encoding.of(np.arange(40))
    numbers = np.minimum(np.arange(40)[:, None], np.arange(40))
    assert (encoding.matrix @ encoding.bits(numbers) == numbers).all()
    assert encoding.matrix.sum(axis=1).tolist() == list(range(40))


def test_rows_with_products_mean_the_same_on_spins_and_on_bits():
    rng = np.random.default_rng(0)
    Q, linear, spins = rng.integers(-3, 4, (4, 4)), rng.integers(-3, 4, 4), assignments(4)
    ising = dem_jax.from_ising(linear, None).subject_to_quadratic(Q, linear, upper=1)
    ising = ising.subject_to(linear, lower=2, weight=3)
    for s in spins:
        assert sum(ising.violations(s).values()) == max(s @ Q @ s + linear @ s - 1, 0)
        assert ising.to_qubo().violations((s + 1) // 2) == ising.violations(s)
        assert ising.to_qubo().evaluate((s + 1) // 2) == linear @ s + 3 * max(2 - linear @ s, 0)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, pd.DataFrame])
def test_every_form_of_matrix_and_of_bounds_is_taken(form):
    Q = form(np.array([[1.0, 2], [3, 4]]))
    for upper in (5, [5, 5], {0: 5, 1: 5.5}, pd.Series([5, 5])):
        problem = dem_jax.from_integers(Q, lower={1: -2}, upper=upper).subject_to_quadratic(Q, upper=0)
        assert np.array_equal(problem.bounds, [[0, -2], [5, 5]])
        assert problem.evaluate([3, -1]) == -2 and problem.violations([1, 1]) == {0: 10}


def test_integers_from_0_to_1_are_a_qubo():
    problem = dem_jax.from_integers([[1, 2], [0, 3]], [1, 1], upper=1)
    assert problem.kind == "qubo" and problem.linear.tolist() == [2, 4]


SMALL = dem_jax.from_integers(None, {"a": 1, "b": 1}, lower=-1, upper=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dem_jax.from_integers([[1]], lower=3, upper=2), "no value fits"),
        (lambda: dem_jax.from_integers([[1]], upper=np.nan), "no value fits"),
        (lambda: dem_jax.from_integers([[1]], lower=0.2, upper=0.8), "no whole number"),
        (lambda: dem_jax.from_integers([[1]], upper=[1, 2]), "one for each of 1 variables"),
        (lambda: dem_jax.from_integers([[1]], [1, 2], upper=3), "linear has 2 entries, but the shape of Q"),
        (lambda: dem_jax.from_integers([[1]], upper={"z": 2}), "upper has the label 'z'"),
        (lambda: dem_jax.from_integers([[1]], upper=2, sense="best"), "sense must be"),
        (lambda: SMALL.evaluate([5, 0]), "gives 'a' the value 5, but it is a whole number from -1 to 4"),
        (lambda: SMALL.evaluate([0, 0.5]), "gives 'b' the value 0.5"),
        (lambda: SMALL.subject_to([1, 1], 0, weight=0), "weight of constraint 0 must be above 0"),
        (lambda: SMALL.subject_to([1, 1], 0, weight=1, penalty="cubic"), "'linear' or 'quadratic', not 'cubic'"),
        (lambda: SMALL.subject_to_quadratic({("a", "z"): 1}, upper=1), "Q has the label 'z'"),
        (lambda: SMALL.subject_to_quadratic(np.eye(3), upper=1), "each of the 2 variables"),
        (lambda: SMALL.subject_to_quadratic(np.eye(2)), "give lower, upper or both"),
        (lambda: SMALL.subject_to_quadratic({("a", "b"): 1}, upper=1).with_penalties(), "multiplies the integers 'a'"),
        (SMALL.to_qubo, "'a' is an integer"),
        (SMALL.spin_form, "'a' is an integer"),
        (lambda: SMALL.to_spins([0, 1]), "'a' is an integer"),
        (lambda: dem_jax.from_qubo([[1]]).subject_to([1], 1, weight=2).spin_form(), "soft constraint"),
        (lambda: dem_jax.from_qubo(np.eye(2)).subject_to_quadratic({(0, 1): 1}, upper=0).spin_constraints(), "linear"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
