"""What every solver must do in `solve`, a user's own too. Small problems share their compilations."""

import os

import numpy as np
import pytest
from marks import of_solver
from own_algorithms import iterated_descent, plain_dem
from truth import optimum, python, random_problem, symmetric

import dem_jax
from dem_jax import from_ising, from_maxcut, from_qubo
from dem_jax.runtime import compiler, solvers

A = {(0, 0): -2, (1, 1): -3, (0, 1): 4}
B = from_ising([1, -2], {(0, 1): 3})


def scaled_b(factor):
    return from_ising([factor, -2 * factor], {(0, 1): 3 * factor})


def cycle(n):
    return from_maxcut({(i, (i + 1) % n): 1 for i in range(n)})


CASES = {
    "fields only": (from_ising([-3], None), -3, [1]),
    "one variable": (from_qubo({(0, 0): -5}), -5, [1]),
    "nothing at all": (from_qubo({}, offset=7), 7, []),
    "all zero": (from_qubo(np.zeros((3, 3))), 0, None),
    "isolated variables": (from_qubo(np.diag([-1, 2, -3])), -4, [1, 0, 1]),
    "tiny scale": (scaled_b(1e-9), -6e-9, [-1, 1]),
    "huge scale": (scaled_b(1e9), -6e9, [-1, 1]),
    "scale below float32": (scaled_b(1e-200), -6e-200, [-1, 1]),
    "scale above float32": (scaled_b(1e200), -6e200, [-1, 1]),
    "fractions": (from_qubo({(0, 0): -0.3, (1, 1): -0.6, (0, 1): 0.7}), -0.6, [0, 1]),
    "narrow integers": (from_qubo(np.full((2, 2), -100, np.int8)), -400, [1, 1]),
    "both triangles": (from_qubo({(0, 0): -2, (1, 1): -2, (0, 1): 1, (1, 0): 0.5}), -2.5, [1, 1]),
    "upper": (from_qubo([[-2, 4], [0, -3]]), -3, [0, 1]),
    "lower": (from_qubo([[-2, 0], [4, -3]]), -3, [0, 1]),
    "symmetric": (from_qubo([[-2, 2], [2, -3]]), -3, [0, 1]),
    "offset": (from_qubo(A, offset=10), 7, [0, 1]),
    "maximum": (from_qubo({key: -value for key, value in A.items()}, sense="max"), 3, [0, 1]),
    "diagonal of a spin model": (from_ising(None, {(0, 0): 4, (0, 1): 1}), 3, None),
    "self-loop": (from_maxcut({(0, 0): 9, (0, 1): 1}), 1, None),
    "labels": (from_ising({"b": 1, "a": -2}, {}), -3, [-1, 1]),
    "penalties": (from_qubo(100 * np.ones((3, 3)) + np.diag([-201, -203, -202]), offset=100), -3, [0, 1, 0]),
    "4-cycle": (cycle(4), 4, None),
    "5-cycle": (cycle(5), 4, None),
}
GLASS = from_ising(None, symmetric(30))
"""Too large for `auto` to enumerate."""
QUICK = ("auto", "dem_rc", "sa")


@pytest.fixture(params=[of_solver(name, is_quick=name in QUICK) for name in (*solvers.NAMES, "own")])
def solver(request):
    return iterated_descent if request.param == "own" else request.param


def assert_valid(problem, result):
    assert result.x.shape == (problem.n,)
    assert result.objective == problem.evaluate(result.x)
    assert 0 <= result.compile_seconds <= result.seconds


@pytest.mark.parametrize("case", CASES)
def test_small_cases(solver, case):
    problem, objective, x = CASES[case]
    result = dem_jax.solve(problem, solver)
    assert_valid(problem, result)
    assert result.objective == pytest.approx(objective, rel=1e-12, abs=0)
    assert x is None or result.x.tolist() == x
    assert (result.solver, result.bound, result.seed) == (getattr(solver, "name", solver), None, 0)
    assert result.stop_reason in ("steps", "converged")


def test_target(solver):
    result = dem_jax.solve(from_qubo(A, offset=10), solver, target=7)
    assert (result.objective, result.stop_reason) == (7, "target")
    result = dem_jax.solve(GLASS, solver, target=-60, steps=10**9)
    assert result.objective <= -60 and result.stop_reason == "target"


@pytest.mark.parametrize("replicas", [1, 2, 3])
def test_replica_count_near_n(solver, replicas):
    result = dem_jax.solve(B, solver, replicas=replicas, steps=5)
    assert_valid(B, result)
    assert result.options["replicas"] == replicas


def test_bad_options_are_named(solver):
    with pytest.raises(ValueError, match="Did you mean 'steps'"):
        dem_jax.solve(B, solver, step=5)
    with pytest.raises(ValueError, match="value 7"):
        dem_jax.solve(from_qubo(np.eye(3)), solver, initial=(1, 7, 0))
    with pytest.raises(ValueError, match="replicas must be at least 1"):
        dem_jax.solve(B, solver, replicas=0)
    with pytest.raises(ValueError, match="over the limit"):
        dem_jax.solve(GLASS, solver, replicas=10**12)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_brute_force_optimum(solver, layout):
    effort = {"replicas": 12} if str(solver).startswith("dem_") else {}
    effort |= {"rounds": 20_000, "rank": 5} if solver == "gw_sdp" else {"steps": 30} if solver == "dem_exact" else {}
    effort |= {"steps": 30} if solver == "dem_angle" else {}
    for seed in range(1 if layout == "sparse" else 3):
        problem = random_problem(seed, n=9, kind="ising")
        assert dem_jax.solve(problem, solver, layout=layout, **effort).objective == pytest.approx(optimum(problem))


def test_the_reported_options_repeat_the_run(solver):
    first = dem_jax.solve(GLASS, solver, seed=3, steps=12)
    again = dem_jax.solve(GLASS, solver, seed=3, **first.options)
    assert again.x.tolist() == first.x.tolist()
    assert again.options == first.options


def test_seeds_and_continuous_options_do_not_recompile(solver, monkeypatch):
    used = dem_jax.solve(GLASS, solver, steps=3).options
    changed = {name: 0.9 * value for name, value in used.items() if isinstance(value, float)}
    monkeypatch.setattr(compiler, "compile_now", pytest.fail)
    assert dem_jax.solve(GLASS, solver, seed=2**40, steps=5, **changed).compile_seconds == 0


def test_a_warm_start_is_never_lost(solver):
    good = dem_jax.solve(GLASS, "tabu")
    assert dem_jax.solve(GLASS, solver, initial=good, steps=2).objective == good.objective


def test_a_warm_start_reaches_the_solver(solver):
    """Twenty cliques form a chain. A descent mends a wrong spin, but never turns a whole clique.

    So it leads from this start to the optimum, and from random spins only once in 2¹⁹ times.
    """
    couplings = -np.kron(np.eye(20), np.triu(np.ones((12, 12)), 1)) - 0.1 * np.eye(240, k=12)
    chain = from_ising(None, couplings + 0.01 * np.eye(240, k=24))  # Without frustration, the presolve would solve it.
    best, start = np.ones(240, int), np.where(np.arange(240) % 60, 1, -1)
    only_a_descent = {"steps": 0, "polish": True, "fuse": False, "layout": "dense"}
    if solver is iterated_descent:  # It takes no start, so another of a user's algorithms stands in.
        solver = plain_dem
    optimal = pytest.approx(chain.evaluate(best))
    assert dem_jax.solve(chain, solver, initial=start, **only_a_descent).objective == optimal
    assert dem_jax.solve(chain, solver, **only_a_descent).objective != optimal


@pytest.mark.parametrize("steps", [10**9, None])
def test_a_time_limit_is_used_and_kept(solver, steps):
    dem_jax.solve(GLASS, solver, steps=2)
    result = dem_jax.solve(GLASS, solver, steps=steps, time_limit=0.5)
    assert_valid(GLASS, result)
    assert result.stop_reason == "time_limit"
    assert 0.25 < result.seconds < 2.5  # Wide enough for a busy machine; the benchmarks report the real overshoot.


def test_best_distinct_answers(solver):
    result = dem_jax.solve(GLASS, solver, keep=2, steps=4)
    assert len({tuple(x) for x in result.samples}) == 2
    assert result.objectives.tolist() == sorted(GLASS.evaluate(x) for x in result.samples)


@pytest.mark.thorough
def test_string_labels_give_one_answer_under_any_hash_seed():
    script = """
import dem_jax, numpy as np
rng = np.random.default_rng(0)
problem = dem_jax.from_qubo({(f"v{i}", f"v{j}"): rng.normal() for i in range(24) for j in range(i + 1)})
print([dem_jax.solve(problem, name, steps=2).assignment for name in ("sa", "dem_rc")])
"""
    first, second = (python("-c", script, env=os.environ | {"PYTHONHASHSEED": seed}).stdout for seed in "12")
    assert first == second and "v23" in first
