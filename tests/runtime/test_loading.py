"""What a solve can do before JAX is imported."""

import importlib

import numpy as np
import pytest
from truth import optimum, python, symmetric

import dem_jax
from dem_jax import families
from dem_jax.heuristics import tabu
from dem_jax.search import auto
from dem_jax.search.portfolio import Compiled

GRAPH = (
    "import sys, dem_jax; from dem_jax.families import synthetic; graph = synthetic.random_maxcut(500, 2000).problem\n"
)


def test_a_small_model_is_solved_without_jax_and_as_it_is_with_it():
    script = """
import sys, dimod
from dem_jax import DEMSampler
print(DEMSampler().sample(dimod.generators.ran_r(1, 50, seed=1), num_reads=5, seed=3).record.tolist())
"""
    assert python("-c", script + "assert 'jax' not in sys.modules").stdout == python("-c", "import jax" + script).stdout


def test_the_first_answer_comes_before_jax_and_the_compiled_search_follows():
    script = """
seen = []
note = lambda gain: seen.append('jaxlib' in sys.modules) or gain.stage == 'sa'
result = dem_jax.solve(graph, time_limit=60, callback=note)
assert not seen[0] and result.plan, (seen, result.plan)
"""
    python("-c", GRAPH.replace("500, 2000", "3000, 15000") + script)


def test_short_solves_do_without_jax_until_they_have_taken_as_long_as_loading_it():
    script = """
assert dem_jax.solve(graph, time_limit=5, target=1200).stop_reason == 'target' and 'jax' not in sys.modules
assert dem_jax.solve(graph, time_limit=0.1).stage == 'fallback' and 'jax' not in sys.modules
assert any(dem_jax.solve(graph, time_limit=0.1).plan for _ in range(300))
"""
    python("-c", GRAPH + script)


def test_every_compiled_member_names_a_function():
    members = (*auto.AUTO, *auto.NAMED_WITH_PROOF)
    makers = {member.make.maker for member in members if isinstance(member.make, Compiled)}
    for module, function in (maker.split(".") for maker in makers):
        assert callable(getattr(importlib.import_module(f"dem_jax.search.subsolvers.{module}"), function))
    assert len(makers) > 10


@pytest.mark.parametrize("seed", range(5))
def test_walks_on_the_host_reach_the_optimum(seed):
    Q = symmetric(16, seed, density=0.3 + 0.15 * seed)
    rng = np.random.default_rng(seed)
    linear = rng.normal(size=16) * (seed % 2)
    problem = dem_jax.from_ising(2 * linear, Q)
    spins = tabu.walks(Q, rng.choice([-1, 1], (16, 16)), 48, rng, linear)
    assert np.median([problem.evaluate(each) for each in spins]) == pytest.approx(optimum(problem))


def test_walks_that_agree_end_the_search_unless_close_minima_or_a_proof_speak_against_it():
    glass = dem_jax.from_ising(None, symmetric(40))
    settled, proven = dem_jax.solve(glass), dem_jax.solve(glass, prove=True)
    assert (settled.stop_reason, len(settled.plan), settled.optimal) == ("converged", 1, False)
    assert proven.optimal and settled.objective == pytest.approx(proven.objective)
    assert [name for name, _ in dem_jax.solve(families.random_arm(30, seed=4).problem).plan][:2] == ["tabu", "sa"]


@pytest.mark.parametrize("kind", ["qubo", "ising"])
def test_under_a_limit_a_small_problem_has_its_optimum_from_the_host(kind):
    Q = symmetric(32, seed=4, density=0.6)
    problem = dem_jax.from_qubo(Q, sense="max") if kind == "qubo" else dem_jax.from_ising(np.diag(Q), np.triu(Q, 1))
    best = dem_jax.solve(problem, prove=True)
    result = dem_jax.solve(problem, time_limit=30, target=best.objective + problem.sign * 1e-9)
    assert best.optimal and (result.stage, result.stop_reason) == ("host_search", "target")
    assert [name for name, _ in result.plan] == ["tabu"]


def test_loading_leaves_the_garbage_collector_as_it_was():
    script = "import gc; from dem_jax.runtime import loading; gc.{}(); loading.load(); print(gc.isenabled())"
    assert [python("-c", script.format(each)).stdout.strip() for each in ("enable", "disable")] == ["True", "False"]
