"""What `auto` gains from the path: inverse problems, bisections and partitions."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from marks import thorough

import dem_jax
from dem_jax import families
from dem_jax.search.subsolvers.bisections import parts_of
from dem_jax.transforms.base import Context
from dem_jax.transforms.recovery import hidden_constraints
from dem_jax.transforms.splits import split


def grid(rows, columns):
    """Its edges, with the vertices shuffled."""
    edges = sp.kronsum(sp.eye_array(rows, k=1), sp.eye_array(columns, k=1), format="csr")
    order = np.random.default_rng(0).permutation(rows * columns)
    return edges[order][:, order]


def bisection(edges):
    degrees, half = edges.sum(axis=0) + edges.sum(axis=1), edges.shape[0] // 2
    return dem_jax.from_qubo(sp.diags_array(degrees) - 2 * edges).subject_to(np.ones(len(degrees)), half, half)


def partition(edges, sizes, **limits):
    n, k = edges.shape[0], len(sizes)
    problem = dem_jax.from_qubo(-sp.kron(edges, sp.eye_array(k)), offset=edges.sum())
    problem = problem.subject_to(sp.kron(np.ones((1, n)), sp.eye_array(k)), upper=sizes, **limits)
    return problem.subject_to(sp.kron(sp.eye_array(n), np.ones((1, k))), 1, 1)


@pytest.mark.thorough
def test_a_default_solve_restores_a_blurred_image_in_either_form():
    image = families.random_deblurring((22, 22))
    for problem in (image.problem, image.problem.to_qubo()):
        assert dem_jax.solve(problem).objective <= image.planted_residual * (1 + 1e-9)


@pytest.mark.parametrize("penalty", [None, thorough(2)])
def test_a_long_grid_is_cut_across(penalty):
    problem = bisection(grid(10, 60))
    result = dem_jax.solve(problem.with_penalties(penalty) if penalty else problem)
    assert result.objective == 10 and result.x.sum() == 300 and result.stage == "dem_path"


@pytest.mark.thorough
@pytest.mark.parametrize("limits", [{}, {"lower": [150, 300, 150]}], ids=["capacities", "equalities"])
def test_a_long_grid_is_cut_in_three_unequal_parts(limits):
    result = dem_jax.solve(partition(grid(10, 60), [150, 300, 150], **limits), target=20)
    assert (result.objective, result.feasible, result.stage) == (20, True, "bisections")


def test_a_split_has_the_objective_and_the_room_of_the_whole():
    rng = np.random.default_rng(0)
    rows = partition(grid(4, 6), [10, 5, 12], lower=[4, 2, 0]).constraints
    qubo = dem_jax.from_qubo(rng.normal(size=(72, 72)), offset=3, sense="max")
    qubo = qubo.subject_to(rows.matrix, rows.lower, rows.upper)
    form = split(qubo, parts_of(qubo), rng.permutation([0] * 8 + [1] * 4 + [2] * 12), [0], [1])
    for chosen in itertools.islice(itertools.product([0, 1], repeat=12), 0, None, 13):
        x = form.lift(np.array(chosen)[:, None])[:, 0]
        assert form.problem.evaluate(chosen) == pytest.approx(qubo.evaluate(x))
        assert bool(form.problem.violations(chosen)) == bool(qubo.violations(x))
        assert form.restrict(x[:, None])[:, 0].tolist() == list(chosen)


def test_other_tables_are_no_partitions():
    edges = grid(4, 6)
    assert parts_of(partition(edges, [12, 12])).cells.shape == (24, 2)
    assert parts_of(partition(edges, [11, 12])) is None  # The items do not fit.
    assert parts_of(partition(edges, [1] * 24)) is None
    assert parts_of(partition(edges, [12, 12]).subject_to(np.arange(48), upper=500)) is None


@pytest.mark.parametrize("columns", [40, 41])
@pytest.mark.parametrize("penalty", [0.1, 1, 4])
def test_the_degrees_of_a_cut_do_not_shift_its_recovered_balance(columns, penalty):
    problem = bisection(grid(9, columns))
    found = hidden_constraints(problem.with_penalties(penalty), Context()).problem
    assert found.constraints.lower == found.constraints.upper == 9 * columns // 2
    assert abs(found.quadratic - problem.quadratic).max() < 1e-9


def test_the_edge_of_a_blur_is_no_constraint():
    assert hidden_constraints(families.random_deblurring((500,), 1.6).problem, Context()) is None
