import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dwave.samplers import TreeDecompositionSolver
from truth import all_values, counts, optimum, random_problem, symmetric

import dem_jax
from dem_jax import families


@pytest.mark.parametrize("seed", range(40))
def test_tiny_problems_are_solved_exactly(seed):
    problem = random_problem(seed, n=3 + seed % 11)
    result, several = dem_jax.solve(problem), dem_jax.solve(problem, keep=4)
    assert result.objective == pytest.approx(optimum(problem))
    assert (result.stage, result.stop_reason, result.compile_seconds) == ("exact", "converged", 0)
    if problem.quadratic.nnz:
        ranked = np.sort(problem.sign * all_values(problem))[:: 2 if problem.kind == "maxcut" else 1]
        np.testing.assert_allclose(problem.sign * several.objectives, ranked[:4], atol=1e-9)


def test_dominant_fields_are_fixed_first():
    h = np.where(np.arange(60) < 50, 1000.0, 0.0)
    result = dem_jax.solve(dem_jax.from_ising(h, symmetric(60)))
    assert result.stage == "exact" and (result.x[:50] == -1).all()


@pytest.mark.parametrize("weights", ["signs", "gaussian"])
def test_a_lattice_matches_an_exact_solver(weights):
    problem = families.toroidal_maxcut((4, 30), weights, seed=1).problem
    exact = dem_jax.solve(problem, dem_jax.from_sampler(TreeDecompositionSolver()))
    result = dem_jax.solve(problem)
    assert result.objective == pytest.approx(exact.objective)
    assert result.stage in ("host_search", "sa", "fusion", "proof")


def test_a_large_ring_stays_sparse():
    n = 200_000
    ring = dem_jax.from_maxcut(sp.coo_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n))))
    tracemalloc.start()
    exact = dem_jax.solve(ring)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert exact.objective == n and peak < 1000 * n
    assert dem_jax.solve(ring, "dem_rc", steps=10, rank=4, rounds=32).objective > 0.7 * n


@pytest.mark.parametrize(("n", "search"), [(30, "tabu"), (130, "sa")])
def test_the_result_gives_the_plan_and_repeats_from_its_options(tmp_path, n, search):
    problem = dem_jax.from_ising(None, symmetric(n))
    result = dem_jax.solve(problem)
    assert [name for name, _ in result.plan] == [search]
    assert counts(dem_jax.solve(problem, **result.options)) == counts(result)
    dem_jax.save_result(result, tmp_path / "a.json")
    assert dem_jax.load_result(tmp_path / "a.json").plan == result.plan
