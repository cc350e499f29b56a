import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from dwave.samplers import TreeDecompositionSolver
from truth import all_values, assignments, optimum, random_problem, symmetric, unit_rows

import dem_jax
from dem_jax import families
from dem_jax.transforms import presolve
from dem_jax.transforms.model import model_of


@pytest.mark.parametrize("seed", range(60))
def test_contraction_keeps_an_optimum_and_every_energy(seed):
    Q = np.round(3 * symmetric(11, seed, density=0.15 + 0.1 * (seed % 4)))
    matrix, source, sign, constant, kept = presolve.contract(sp.csr_array(Q))
    assert source[kept].tolist() == list(range(len(kept))) and (sign[kept] == 1).all()
    small, full = assignments(matrix.shape[0]), assignments(11)
    lifted = small[:, source] * sign
    energies = np.sum(small @ matrix.toarray() * small, axis=1) + constant
    np.testing.assert_allclose(energies, np.sum(lifted @ Q * lifted, axis=1))
    assert energies.min() == np.sum(full @ Q * full, axis=1).min()


@pytest.mark.parametrize("seed", range(60))
def test_presolve_keeps_an_optimum_and_every_energy(seed):
    Q = symmetric(12, seed, density=0.25 + 0.05 * (seed % 4))
    problem = dem_jax.from_ising(None, np.sign(Q) if seed % 2 else Q)
    model = model_of(problem, merge=True)
    model = model.reordered(np.random.default_rng(seed).permutation(model.n))
    small = assignments(model.n).T.astype(np.int8)
    objectives = model.objective(model.energies(small))
    np.testing.assert_allclose(objectives, [problem.evaluate(x) for x in model.lift(small).T], atol=1e-9)
    np.testing.assert_array_equal(model.restrict(model.lift(small)), small)
    assert objectives.min() == pytest.approx(optimum(problem))
    assert model.n < 2 or np.diff(model.matrix.indptr).min() > 3
    np.testing.assert_allclose(np.linalg.norm(model.lift(unit_rows(model.n, 3)), axis=1), 1)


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
    assert result.stage in ("dem_annealed", "sa", "fusion")


def test_a_large_ring_stays_sparse():
    n = 200_000
    ring = dem_jax.from_maxcut(sp.coo_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n))))
    tracemalloc.start()
    exact = dem_jax.solve(ring)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert exact.objective == n and peak < 1000 * n
    assert dem_jax.solve(ring, "dem_rc", steps=10, rank=4, rounds=32).objective > 0.7 * n


def test_the_result_gives_the_plan_and_repeats_from_its_options(tmp_path):
    problem = dem_jax.from_ising(None, symmetric(30))
    result = dem_jax.solve(problem)
    assert [name for name, _ in result.plan] == ["sa"]
    assert dem_jax.solve(problem, **result.options).diagnostics == result.diagnostics
    dem_jax.save_result(result, tmp_path / "a.json")
    assert dem_jax.load_result(tmp_path / "a.json").plan == result.plan
