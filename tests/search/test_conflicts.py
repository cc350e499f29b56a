import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from truth import assignments, counts, optimum

import dem_jax
from dem_jax.search import auto
from dem_jax.transforms.conflicts import conflict_graph


def random_graph(n, density, seed):
    rng = np.random.default_rng(seed)
    return np.triu(rng.random((n, n)) < density, 1), rng.integers(-2, 20, n) * (1.0 if seed % 2 else 0.37)


def stated_as(form, edges, rewards):
    n, (i, j) = len(rewards), np.nonzero(edges)
    rows = sp.csr_array((np.ones(2 * len(i)), (np.tile(np.arange(len(i)), 2), np.append(i, j))), (len(i), n))
    penalties = edges * np.maximum(np.minimum.outer(rewards, rewards), 0.5)
    linear = np.diag(rewards)
    return {
        "penalties": lambda: dem_jax.from_qubo(penalties - linear),
        "maximised": lambda: dem_jax.from_qubo(linear - 3 * penalties, sense="max"),
        "spins": lambda: dem_jax.from_qubo(2 * penalties - linear).to_ising(),
        "cover": lambda: dem_jax.from_qubo(linear + penalties - np.diag(penalties.sum(0) + penalties.sum(1))),
        "rows": lambda: dem_jax.from_qubo(linear, sense="max").subject_to(rows, upper=1),
        "turned rows": lambda: dem_jax.from_qubo(-linear).subject_to(-0.3 * rows, lower=-0.5),
        "covering rows": lambda: dem_jax.from_qubo(linear).subject_to(rows, lower=1),
    }[form]()


FORMS = ["penalties", "maximised", "spins", "cover", "rows", "turned rows", "covering rows"]


def best_through_the_graph(problem, graph):
    chosen = assignments(len(graph.rewards), "qubo")
    chosen = chosen[np.sum(chosen @ graph.adjacency.toarray() * chosen, axis=1) == 0]
    return problem.from_bits(graph.lift(chosen[[np.argmax(chosen @ graph.rewards)]].T))[:, 0]


def true_optimum(problem):
    if not problem.constraints:
        return optimum(problem)
    feasible = [x for x in assignments(problem.n, problem.kind) if not problem.violations(x)]
    return problem.sign * min(problem.sign * problem.evaluate(x) for x in feasible)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_recognised_and_keeps_its_optimum(form):
    for seed in range(6):
        problem = stated_as(form, *random_graph(8, 0.5, seed))
        x = best_through_the_graph(problem, conflict_graph(problem))
        assert not problem.violations(x) and problem.evaluate(x) == pytest.approx(true_optimum(problem))


def test_whatever_is_taken_for_a_conflict_graph_keeps_its_optimum():
    rng, taken = np.random.default_rng(0), 0
    for _ in range(1500):
        problem = dem_jax.from_qubo(np.diag(rng.integers(-4, 5, 4)))
        if rng.random() < 0.3:
            problem = dem_jax.from_qubo(np.diag(rng.integers(-6, 2, 4)) + np.triu(rng.integers(0, 5, (4, 4)), 1))
        else:
            row, lower = (
                rng.integers(0, 4, 4) * rng.choice([1, -1, 1, 1, 1], 4) * rng.choice([1, -1]),
                rng.integers(-5, 5),
            )
            if not any(lower <= row @ x <= lower + 4 for x in assignments(4, "qubo")):
                continue
            problem = problem.subject_to([row], lower, lower + 4)
        if (graph := conflict_graph(problem)) is not None:
            x, taken = best_through_the_graph(problem, graph), taken + 1
            assert not problem.violations(x) and problem.evaluate(x) == true_optimum(problem)
    assert taken > 50


@pytest.mark.parametrize(("form", "layout"), [*((form, None) for form in FORMS), ("penalties", "sparse")])
def test_solve_matches_an_exact_clique_search(form, layout, monkeypatch):
    monkeypatch.setattr(auto, "AUTO", [member for member in auto.AUTO if member.through != auto.STATED])  # No HiGHS.
    edges, rewards = random_graph(50, 0.3, 1)
    compatible = nx.complement(nx.from_numpy_array(edges))
    nx.set_node_attributes(compatible, dict(enumerate(np.maximum(rewards, 0).astype(int).tolist())), "reward")
    clique, _ = nx.max_weight_clique(compatible, "reward")
    chosen = np.isin(np.arange(50), clique) & (rewards > 0)
    problem = stated_as(form, edges, rewards)
    expected = problem.evaluate(problem.from_bits((chosen != ("cover" in form)).astype(int)))
    result = dem_jax.solve(problem, layout=layout)
    assert result.objective == pytest.approx(expected) and result.feasible and result.stage == "evict"
    assert counts(dem_jax.solve(problem, **result.options)) == counts(result)


def test_a_warm_start_is_repaired_and_runners_up_are_distinct():
    problem = stated_as("rows", *random_graph(50, 0.3, 1))
    result = dem_jax.solve(problem, initial=np.ones(50), keep=3, time_limit=30, fill_time=False)
    assert result.objective == dem_jax.solve(problem).objective
    assert len(np.unique(result.samples, axis=0)) == 3 and not any(map(problem.violations, result.samples))


def test_heavy_penalties_and_tiny_rewards_cost_nothing():
    edges, _ = random_graph(50, 0.3, 1)
    light = dem_jax.solve(dem_jax.from_qubo(2 * edges - np.eye(50)))
    rewards = np.append(np.ones(50), np.full(10, 1e-9))  # The last ten vertices have no conflicts.
    heavy = dem_jax.solve(dem_jax.from_qubo(1e9 * np.pad(edges, (0, 10)) - np.diag(rewards)))
    assert heavy.x.sum() == light.x.sum() + 10 and heavy.notes == light.notes


def test_the_stand_in_keeps_the_penalties_while_evictions_compile(slow_compiler, monkeypatch):
    from dem_jax.search.subsolvers.fallback import Fallback

    followed = []
    monkeypatch.setattr(Fallback, "follow", lambda self, form: followed.append(form.problem))
    edges = np.triu(np.random.default_rng(0).random((200, 200)) < 0.1, 1)
    dem_jax.solve(dem_jax.from_qubo(2.0 * edges - np.eye(200)), time_limit=1)
    assert followed and all(problem.quadratic.nnz == edges.sum() for problem in followed)
