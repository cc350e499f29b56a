import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from truth import all_values, assignments, optimum, symmetric

import dem_jax
from dem_jax.transforms import independent_sets, presolve, roof_duality
from dem_jax.transforms.base import Context
from dem_jax.transforms.independent_sets import WeightedGraph


def energies(matrix, spins):
    return np.sum(spins * (matrix @ spins), axis=0)


def check(matrix, reduction):
    """Every energy is kept by the lift, and so is the least."""
    small = assignments(reduction.n).T.astype(np.int8)
    lifted, expected = reduction.lift(small), energies(reduction.matrix, small) + reduction.constant
    np.testing.assert_allclose(energies(matrix, lifted), expected, atol=1e-9)
    np.testing.assert_array_equal(lifted[reduction.origin], small)
    assert expected.min() == pytest.approx(energies(matrix, assignments(matrix.shape[0]).T).min())


def with_fields(seed, n=12):
    """Some have only couplings that can all be satisfied, under a change of signs. Whole weights give ties."""
    rng = np.random.default_rng(seed)
    Q, signs = symmetric(n, seed, density=rng.uniform(0.15, 0.6)), rng.choice([-1, 1], n)
    Q = -np.abs(Q) * np.outer(signs, signs) if seed % 3 == 0 else Q
    Q[0, 1:] = Q[1:, 0] = rng.uniform(0.5, 3) * rng.normal(size=n - 1)
    return sp.csr_array(np.rint(2 * Q) if seed % 2 else Q)


@pytest.mark.parametrize("rule", [presolve.without_decided, presolve.without_stars, roof_duality.roof_duality])
def test_each_rule_keeps_the_least_energy(rule):
    found = [(matrix, reduction) for matrix in map(with_fields, range(200)) if (reduction := rule(matrix))]
    assert len(found) > 100
    for matrix, reduction in found:
        check(matrix, reduction)


@pytest.mark.parametrize("seed", range(60))
def test_the_presolved_problem_has_the_same_objectives_and_optimum(seed):
    Q = symmetric(12, seed, density=0.25 + 0.05 * (seed % 4))
    problem = dem_jax.from_qubo(Q + np.eye(12), 3, "max") if seed % 3 else dem_jax.from_ising(None, np.sign(Q))
    transform = presolve.presolve(problem, Context())
    small = assignments(transform.problem.n, transform.problem.kind).T
    lifted = transform.lift(small)
    np.testing.assert_allclose(all_values(transform.problem), [problem.evaluate(x) for x in lifted.T], atol=1e-9)
    assert optimum(transform.problem) == pytest.approx(optimum(problem))
    np.testing.assert_array_equal(transform.lift(transform.restrict(lifted)), lifted)


@pytest.mark.parametrize("field", [0.3, 0.9])
def test_a_ferromagnet_in_random_fields_is_solved_by_its_minimum_cut(field):
    rng, graph = np.random.default_rng(0), nx.convert_node_labels_to_integers(nx.grid_graph([25, 25], periodic=True))
    h, J = np.rint(1e9 * field * rng.normal(size=625)), dict.fromkeys(graph.edges, -1000000000.0)
    network = nx.DiGraph()
    network.add_edges_from(graph.to_directed().edges, capacity=2 * 10**9)
    network.add_edges_from(
        (*(("up", i) if each < 0 else (i, "down")), {"capacity": 2 * abs(int(each))}) for i, each in enumerate(h)
    )
    least = nx.minimum_cut_value(network, "up", "down") - np.abs(h).sum() + sum(J.values())
    result = dem_jax.solve(dem_jax.from_ising(h, J).to_qubo())
    assert (result.objective, result.bound, result.optimal, result.stage) == (least, least, True, "exact")
    real = dem_jax.solve(dem_jax.from_ising(h * np.pi, {edge: w * np.pi for edge, w in J.items()}), prove=True)
    assert real.optimal and real.bound <= real.objective == pytest.approx(np.pi * least, rel=1e-12)


def test_a_flow_that_would_outlast_the_time_is_not_begun():
    assert roof_duality.roof_duality(with_fields(0), seconds=1) and not roof_duality.roof_duality(with_fields(0), 1e-9)


def heaviest(graph):
    chosen = assignments(len(graph.rewards), "qubo")
    chosen = chosen[energies(graph.adjacency.astype(int), chosen.T) == 0]
    return chosen[np.argmax(chosen @ graph.rewards)]


def test_reductions_keep_the_heaviest_independent_set():
    removed = 0
    for seed in range(400):
        rng = np.random.default_rng(seed)
        adjacency = sp.csr_array(symmetric(12, seed, density=rng.uniform(0.15, 0.6)) != 0)
        graph = WeightedGraph(adjacency, rng.integers(1, [2, 4, 30][seed % 3], 12) * 1.0)
        smaller, merger, gain = independent_sets.reduced(graph)
        best = heaviest(smaller)
        chosen = merger.lifted(np.append(2 * best - 1, 1))[:-1] > 0
        assert not (adjacency @ chosen)[chosen].any(), seed
        assert chosen @ graph.rewards == best @ smaller.rewards + gain == heaviest(graph) @ graph.rewards, seed
        removed += 12 - len(best)
    assert removed > 400 * 6


def test_an_interval_graph_is_solved_by_its_simplicial_vertices():
    starts = np.random.default_rng(0).uniform(0, 40, 300)
    result = dem_jax.solve(dem_jax.from_qubo(np.triu(2 * (np.abs(starts - starts[:, None]) < 1), 1) - np.eye(300)))
    greedy = []
    for start in np.sort(starts):
        greedy += [start] if not greedy or start >= greedy[-1] + 1 else []
    assert (result.objective, result.optimal) == (-len(greedy), True)
