import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from truth import assignments, random_problem

import dem_jax


@pytest.mark.parametrize("seed", range(10))
def test_objectives_are_the_stated_sums(seed):
    rng = np.random.default_rng(seed)
    matrix, h = rng.normal(size=(5, 5)), rng.normal(size=5)
    qubo, ising = dem_jax.from_qubo(matrix, 2.5), dem_jax.from_ising(h, matrix, -1.0)
    graph = dem_jax.from_maxcut(matrix + matrix.T)
    for s in assignments(5):
        x = (s + 1) // 2
        assert qubo.evaluate(x) == pytest.approx(x @ matrix @ x + 2.5)
        assert ising.evaluate(s) == pytest.approx(h @ s + s @ matrix @ s - 1)
        assert graph.evaluate(s) == pytest.approx((matrix + matrix.T)[s > 0][:, s < 0].sum())


@pytest.mark.parametrize("seed", range(40))
def test_every_conversion_keeps_every_value(seed):
    problem = random_problem(seed, n=1 + seed % 5)
    qubo, ising, (Q, constant) = problem.to_qubo(), problem.to_ising(), problem.spin_form()
    assert (qubo.sense, ising.sense) == (problem.sense,) * 2
    assert not Q.diagonal().any() and not (Q != Q.T).nnz
    for x in assignments(problem.n, problem.kind):
        value, spins = pytest.approx(problem.evaluate(x), abs=1e-9), problem.to_spins(x)
        assert qubo.evaluate(x > 0) == value
        assert ising.evaluate(np.where(x > 0, 1, -1)) == value
        assert qubo.to_ising().to_qubo().evaluate(x > 0) == value
        assert problem.sign * (spins @ Q @ spins + constant) == value
        assert problem.evaluate(problem.from_spins(-spins)) == value
        assert problem.from_spins(spins).tolist() == x.tolist()


@pytest.mark.parametrize("form", [list, np.array, jnp.array, sp.csr_array, sp.coo_matrix, sp.dok_array, sp.lil_matrix])
def test_every_container_gives_the_same_problem(form):
    problem = dem_jax.from_qubo(form([[-2.0, 4.0], [0.0, -3.0]]))
    assert problem.labels == (0, 1)
    assert [problem.evaluate(x) for x in assignments(2, "qubo")] == [0, -3, -2, -1]


def test_labels_are_sorted_if_integers_and_else_in_order_of_appearance():
    assert dem_jax.from_qubo({(7, 2): 1, (4, 4): 1}).labels == (2, 4, 7)
    problem = dem_jax.from_ising({"b": 1}, {(("t", 0), "b"): 2})
    assert problem.labels == ("b", ("t", 0))
    assert problem.evaluate({("t", 0): -1, "b": 1}) == -1


def test_a_graph_may_be_symmetric_one_triangle_or_networkx():
    graph = nx.Graph([("a", "b", {"weight": 2}), ("b", "c"), ("c", "c")])
    graph.add_node("alone")
    matrix = nx.to_numpy_array(graph)
    forms = [graph, matrix, np.triu(matrix), np.tril(matrix), graph.to_directed(), nx.MultiGraph(graph)]
    assert [dem_jax.from_maxcut(form).evaluate([1, -1, 1, 1]) for form in forms] == [3] * 6
    assert dem_jax.from_maxcut({("a", "b"): 2, ("c", "b"): 1}).evaluate([1, -1, 1]) == 3


def test_a_problem_does_not_follow_its_input():
    matrix = sp.csr_array([[0.0, 1.0], [0.0, 0.0]])
    problem = dem_jax.from_qubo(matrix)
    matrix.data[:] = 5
    assert problem.evaluate([1, 1]) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dem_jax.from_qubo([[1, np.nan], [0, 1]]), r"Q\[0, 1\] is nan"),
        (lambda: dem_jax.from_qubo(sp.csr_array([[0, 0], [np.inf, 0]])), r"Q\[1, 0\] is inf"),
        (lambda: dem_jax.from_qubo({("a", "b"): float("inf")}), r"Q\['a', 'b'\] is inf"),
        (lambda: dem_jax.from_ising([0, np.nan], None), r"h\[1\] is nan"),
        (lambda: dem_jax.from_qubo(np.ones((2, 3))), r"\(2, 3\)"),
        (lambda: dem_jax.from_qubo([[1, 2], [3]]), "differ in length"),
        (lambda: dem_jax.from_qubo([[1j]]), "complex"),
        (lambda: dem_jax.from_qubo([["1"]]), "text"),
        (lambda: dem_jax.from_qubo({0: 1}), "pairs of labels"),
        (lambda: dem_jax.from_qubo("problem.csv"), "dem_jax.read"),
        (lambda: dem_jax.from_qubo([[1]], sense="maximum"), "sense"),
        (lambda: dem_jax.from_qubo([[1]], offset=np.nan), "offset is nan"),
        (lambda: dem_jax.from_qubo(np.full((2, 2), 1e308)), "too large"),
        (lambda: dem_jax.from_qubo(sp.coo_array((10**12, 10**12))), "over the limit"),
        (lambda: dem_jax.from_ising([1, 2, 3], np.eye(2)), "h has 3 entries"),
        (lambda: dem_jax.from_ising({"a": 1}, np.eye(2)), "label 'a'"),
        (lambda: dem_jax.from_maxcut([[0, 1], [2, 0]]), r"W\[0, 1\] is 1 but W\[1, 0\] is 2"),
        (lambda: dem_jax.from_qubo([[1]]).evaluate([-1]), "value -1"),
        (lambda: dem_jax.from_qubo([[1]]).evaluate([1, 0]), "must have 1 values"),
        (lambda: dem_jax.from_qubo({("a", "a"): 1}).evaluate({"b": 1}), "variable 'a'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
