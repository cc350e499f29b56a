import networkx as nx
import numpy as np
import pytest
from truth import all_values, assignments, symmetric

import dem_jax
from dem_jax import families
from dem_jax.transforms.contraction import contracted, is_thin
from dem_jax.transforms.model import model_of


@pytest.mark.parametrize("seed", range(20))
def test_a_contracted_problem_holds_every_parent_and_the_same_differences(seed):
    Q, parents = symmetric(14, seed, 0.25), np.random.default_rng(seed).choice(np.array([-1, 1], np.int8), (14, 3))
    problem = dem_jax.from_ising(None, 3 * Q, offset=5, sense=("min", "max")[seed % 2])
    crossings = contracted(problem, model_of(problem), parents)
    small = assignments(crossings.problem.n).T
    np.testing.assert_allclose(all_values(crossings.problem), [problem.evaluate(x) for x in crossings.lift(small).T])
    np.testing.assert_array_equal(crossings.lift(crossings.restrict(parents)), parents)


def with_a_field(graph):
    graph.add_edges_from(("field", vertex) for vertex in list(graph))
    return graph


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (lambda: nx.grid_graph([40, 40], periodic=True), True),
        (lambda: with_a_field(nx.grid_graph([40, 40])), True),
        (lambda: nx.grid_graph([4, 900]), True),
        (lambda: nx.grid_graph([20, 20, 20], periodic=True), False),
        (lambda: nx.random_regular_graph(3, 2000, 0), False),
    ],
)
def test_only_flat_graphs_are_thin(graph, expected):
    assert is_thin(nx.to_scipy_sparse_array(graph())) == expected


LATTICE = families.toroidal_maxcut((48, 48), "signs", seed=3).problem


@pytest.mark.thorough
def test_generations_reach_the_optimum_that_a_proof_finds():
    proven = dem_jax.solve(LATTICE, "sb", steps=0, prove=True)
    assert proven.optimal and dem_jax.solve(LATTICE, time_limit=60, target=proven.bound).objective == proven.bound


def test_recombination_beats_its_parents_and_repeats_from_a_seed():
    lattice = families.toroidal_maxcut((96, 96), "signs").problem
    first, again = dem_jax.solve(lattice), dem_jax.solve(lattice)
    assert (first.stage, first.stop_reason) == ("recombination", "steps") and first.x.tolist() == again.x.tolist()


def test_parents_that_all_agree_leave_nothing_to_search_and_the_time_is_still_used():
    lattice = families.toroidal_maxcut((48, 48), "unit").problem  # Every edge can be cut.
    dem_jax.solve(lattice, steps=1, keep=2)  # Without the presolve, which would see that.
    result = dem_jax.solve(lattice, time_limit=1.5, keep=2)
    assert (result.objective, result.stop_reason) == (2 * 48 * 48, "time_limit") and result.seconds > 1
