"""Convex objectives on integers and bits, against brute force."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import dem_jax
from dem_jax import algorithms, families
from dem_jax.heuristics import k_best
from dem_jax.model.bounds import Bounds
from dem_jax.runtime import solvers
from dem_jax.search.auto import AUTO
from dem_jax.transforms import convex, lattice

KEY = jax.random.key(0)


def only(name):
    return dataclasses.replace(solvers.AUTO, portfolio=tuple(each for each in AUTO if each.name == name))


def skewed(n, condition, seed):
    rng = np.random.default_rng(seed)
    basis = np.geomspace(1, condition, n)[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis.T @ basis, rng


def problem_of(H, target, **bounds):
    return dem_jax.from_integers(H, -2 * H @ target, offset=target @ H @ target, **bounds)


def errors(H, target, points):
    return np.sum((points - target) @ H * (points - target), axis=-1)


def least_error(H, target, lower, upper):
    points = np.array(list(itertools.product(*(range(int(a), int(b) + 1) for a, b in zip(lower, upper, strict=True)))))
    return errors(H, target, points).min()


@pytest.mark.parametrize("seed", range(20))
def test_a_wide_beam_equals_brute_force_around_any_centre(seed):
    H, rng = skewed(6, 30, seed)
    target, lower = rng.uniform(-2, 4, 6), rng.integers(-1, 2, 6).astype(float)
    bounds, centre = Bounds(lower, lower + rng.integers(0, 4, 6)), rng.normal(size=6)
    found = k_best.search(k_best.Triangle.of(H), centre, H @ (centre - target), bounds, 4**7).assignments[:, 0]
    assert errors(H, target, found) == pytest.approx(least_error(H, target, *bounds))


def test_the_triangle_is_a_factorisation_and_the_box_optimum_is_scipys():
    H, rng = skewed(40, 30, 0)
    (order, unit, pivots), target = (triangle := k_best.Triangle.of(H)), rng.uniform(-1, 4, 40)
    np.testing.assert_allclose(unit.T * pivots @ unit, H[np.ix_(order, order)], atol=1e-9)
    np.testing.assert_allclose(triangle.solved(H @ target), target, atol=1e-9)
    root = np.linalg.cholesky(H).T
    found = convex.box_optimum(convex.Quadratic(H, -2 * H @ target), Bounds(np.zeros(40), np.full(40, 3.0)))
    assert errors(H, target, found) == pytest.approx(2 * lsq_linear(root, root @ target, (0, 3)).cost, rel=0.02)


def test_a_reduced_basis_spans_the_lattice_and_undoes_a_scrambling():
    rng, mixing = np.random.default_rng(0), np.eye(12)
    for _ in range(70):
        i, j = rng.choice(12, 2, replace=False)
        mixing[:, i] += rng.choice([-1, 1]) * mixing[:, j]
    basis = lattice.reduced_basis(mixing.T @ mixing)
    assert np.array_equal(basis, np.rint(basis)) and np.abs(mixing).max() > 5
    np.testing.assert_array_equal((mixing @ basis).T @ (mixing @ basis), np.eye(12))


def test_the_forms_of_bits_keep_every_value_and_are_convex():
    H, rng = skewed(8, 100, 1)
    problem = problem_of(H, rng.uniform(0, 1, 8), upper=[1] * 5 + [3] * 3)
    points = rng.integers(0, problem.bounds.upper + 1, (20, 8))
    values = np.array([problem.evaluate(x) for x in points])
    forms = list(convex.convexified(convex.Quadratic.of(problem).as_array(), problem.bounds.is_bit))
    for matrix, linear in forms:
        assert np.linalg.eigvalsh(matrix)[0] > 0
        assert np.ptp(np.sum(points @ matrix * points, axis=1) + points @ linear - values) < 1e-6
    assert np.trace(forms[-1].matrix) < np.trace(H) < np.trace(forms[0].matrix)


@pytest.mark.parametrize("upper", [10_000, None])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_scrambled_lattice_is_solved_whatever_its_bounds(upper, sense):
    """In the hidden basis the metric is the identity, so plain rounding gives the optimum."""
    rng, mixing, sign = np.random.default_rng(1), np.eye(25), 1 if sense == "min" else -1
    for _ in range(100):
        i, j = rng.choice(25, 2, replace=False)
        mixing[:, i] += rng.choice([-1, 1]) * mixing[:, j]
    target = rng.uniform(-50, 50, 25)
    problem = problem_of(sign * mixing.T @ mixing, target, lower=upper and -upper, upper=upper, sense=sense)
    optimum = np.sum((mixing @ target - np.rint(mixing @ target)) ** 2)
    assert sign * dem_jax.solve(problem, only("k_best")).objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("form", ["to_ising", "to_qubo"])
def test_the_beam_recovers_a_signal_although_its_problem_has_no_diagonal(form):
    channel = families.channel(80, 0.99, 0.02)
    result = dem_jax.solve(getattr(channel.problem, form)(), only("k_best"))
    assert result.stage == "k_best" and channel.decode(np.where(result.x > 0, 1, -1)).errors == 0


def test_only_least_squares_get_the_beam():
    H, rng = skewed(30, 10, 0)
    saddle = problem_of(H - 3 * np.eye(30), rng.normal(size=30), upper=5)
    assert saddle.quadratic.diagonal().min() > 0
    assert not convex.looks_convex(saddle) and convex.looks_convex(problem_of(H, rng.normal(size=30), upper=5))
    for other in (families.gaussian(60), families.toroidal_maxcut((8, 8), "gaussian"), families.random_maxcut(60, 900)):
        assert not convex.looks_ill_conditioned(other.problem)


def test_a_singular_matrix_is_searched():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(27, 30)), rng.integers(4, size=30)
    problem = problem_of(A.T @ A, x, upper=3)
    assert dem_jax.solve(problem, only("k_best")).objective == pytest.approx(0, abs=1e-6)


@pytest.mark.thorough
def test_dem_rounds_the_relaxation_of_a_sparse_blur():
    A, rng = families.random_deblurring((16, 16), 0.7).H, np.random.default_rng(0)
    levels = rng.integers(4, size=256)
    observed = A @ levels + 0.02 * rng.normal(size=256)
    problem = dem_jax.from_integers(A.T @ A, -2 * A.T @ observed, upper=3)
    assert dem_jax.solve(problem, only("rounding")).x.tolist() == levels.tolist()


def test_a_quantisation_decodes_to_its_objective():
    row = families.random_quantisation(40)
    result = dem_jax.solve(row.problem, only("k_best"))
    nearest = np.clip(np.rint(row.target), 0, 7)
    assert row.decode(result.x).error == pytest.approx(result.objective)
    assert result.objective < 0.7 * row.decode(nearest).error


def test_closest_points_equal_brute_force_with_bounds_of_their_own():
    H, rng = skewed(5, 5, 0)
    targets, lower = rng.uniform(-1, 3, (5, 40)), rng.integers(-1, 2, (5, 40))
    upper = lower + rng.integers(0, 3, (5, 40))
    found = np.asarray(algorithms.closest_points(KEY, H, targets, lower - 0.5, upper + 0.5, 256))
    assert ((lower <= found) & (found <= upper)).all()
    least = [least_error(H, *each) for each in zip(targets.T, lower.T, upper.T, strict=True)]
    np.testing.assert_allclose(errors(H, targets.T, found.T), least, rtol=1e-4)


def test_closest_points_gain_from_width_at_any_scale_and_under_vmap():
    row, targets = families.random_quantisation(50), np.random.default_rng(0).normal(3.5, 1.7, (50, 30))

    def mean_error(width, scale=1.0):
        found = algorithms.closest_points(KEY, scale * row.H, targets, 0, 7, width)
        return errors(row.H, targets.T, np.asarray(found).T).mean()

    assert mean_error(64) < 0.9 * mean_error(1) and mean_error(64, 2.0**-90) == mean_error(64)
    lanes = jax.vmap(lambda w: algorithms.closest_points(KEY, row.H, w, -np.inf, np.inf, 1))(targets.T[:3])
    np.testing.assert_array_equal(lanes.T, algorithms.closest_points(KEY, row.H, targets[:, :3], -np.inf, np.inf, 1))


def test_closest_points_take_a_singular_matrix_and_mark_what_cannot_be():
    H, targets = np.diag([1.0, 0.0]), np.array([[1.2, 1.2], [2.7, 2.7]])
    found = algorithms.closest_points(KEY, H, targets, [[0, 0.2], [0, 0]], [[3, 0.8], [3, 3]])
    assert found[:, 0].tolist() == [1, 3] and np.isnan(found[:, 1]).all()
    assert np.isnan(algorithms.closest_points(KEY, [[1.0, 2], [2, 1]], targets, 0, 3)).all()
    with pytest.raises(ValueError, match="H must be"):
        algorithms.closest_points(KEY, np.eye(3), targets, 0, 3)


@pytest.mark.parametrize("seed", range(40))
def test_any_convex_problem_gets_a_true_answer_from_the_beam(seed):
    """Of any scale and rank, with bits among the integers, and with bounds that are far away or missing."""
    rng = np.random.default_rng(seed)
    A, scale = rng.normal(size=(rng.choice([3, 24, 40]), 24)), 10.0 ** rng.choice([-30, 0, 30])
    lower = rng.choice([0, -3, 10**4]) + np.zeros(24)
    upper = lower + rng.choice([[1, 3], [2, 2], [5, 10**6], [np.inf, 9]][seed % 4], 24)
    target = lower + rng.uniform(-1, 4, 24)
    problem = problem_of(scale * A.T @ A, target, lower=lower, upper=upper)
    result = dem_jax.solve(problem, only("k_best"))
    assert result.stage in ("k_best", "descent") and ((lower <= result.x) & (result.x <= upper)).all()
    nearest = np.clip(np.rint(target), lower, upper)
    assert errors(A.T @ A, target, result.x) <= errors(A.T @ A, target, nearest)
