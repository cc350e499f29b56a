import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from truth import assignments, symmetric

import dem_jax
from dem_jax import families
from dem_jax.transforms.contraction import contracted, is_thin


@pytest.mark.parametrize("seed", range(20))
def test_a_contracted_problem_holds_every_parent_and_the_same_differences(seed):
    Q, parents = symmetric(14, seed, 0.25), np.random.default_rng(seed).choice(np.array([-1, 1], np.int8), (14, 3))
    upper, merges = contracted(sp.csr_array(np.triu(Q)), parents)
    small = assignments(upper.shape[0]).T
    lifted = merges.lift(small)
    assert np.ptp(np.sum(lifted * (Q @ lifted), axis=0) - 2 * np.sum(small * (upper @ small), axis=0)) < 1e-9
    assert all((lifted == parent[:, None]).all(axis=0).any() for parent in parents.T)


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


def test_generations_reach_the_optimum_that_a_proof_finds():
    proven = dem_jax.solve(LATTICE, "sb", steps=0, prove=True)
    assert proven.optimal and dem_jax.solve(LATTICE, time_limit=60, target=proven.bound).objective == proven.bound


def test_recombination_beats_its_parents_and_repeats_from_a_seed():
    lattice = families.toroidal_maxcut((96, 96), "signs").problem
    first, again = dem_jax.solve(lattice), dem_jax.solve(lattice)
    assert (first.stage, first.stop_reason) == ("recombination", "steps") and first.x.tolist() == again.x.tolist()


def test_parents_that_all_agree_leave_nothing_to_search_and_the_time_is_still_used():
    lattice = families.toroidal_maxcut((48, 48), "unit").problem  # Every edge can be cut.
    dem_jax.solve(lattice, steps=1)
    result = dem_jax.solve(lattice, time_limit=1.5)
    assert (result.objective, result.stop_reason) == (2 * 48 * 48, "time_limit") and result.seconds > 1
