"""Exact DEM with groups of rows treated as one, against the paper's literal program and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import phi, quick_jit, symmetric, unit_rows

import dem_jax
from dem_jax import maths
from dem_jax.kernels.convert import coerce
from dem_jax.maths import groups

pytestmark = pytest.mark.thorough

N, KEY = 12, jax.random.key(0)
LEADERS = np.array([0, 0, 0, 0, 4, 4, 4, 7, 7, 9, 10, 11], np.int32)


def gathered(seed, binding):
    """A matrix, and a factor in the groups of `LEADERS`, each of whose pairs is bound by about so much."""
    rng = np.random.default_rng(seed)
    signs = np.where(np.arange(N) == LEADERS, 1, rng.choice([-1, 1], N))
    within = (LEADERS[:, None] == LEADERS) & ~np.eye(N, dtype=bool)
    Q = np.where(within, -binding * np.outer(signs, signs) * np.abs(symmetric(N, seed + 99)), symmetric(N, seed))
    return Q.astype(np.float32), (signs[:, None] * unit_rows(N, 3, seed)[LEADERS]).astype(np.float32)


@quick_jit
def both_directions(Q, factor, leaders):
    limits = {"key": KEY, "boundary": 1e-6, "dc_iterations": 1, "seconds": None}
    merged = groups.merged_socp_direction(coerce(Q), factor, jnp.zeros_like(factor), leaders, **limits)
    return *merged, maths.socp_direction(Q, factor, **limits)


@pytest.mark.parametrize("seed", range(5))
def test_groups_that_hold_move_as_in_the_literal_program_without_a_cone(seed):
    merged, regrouping, literal = both_directions(*gathered(seed, 200), LEADERS)
    np.testing.assert_allclose(merged.direction, literal.direction, atol=2e-3)
    assert (merged.cost.cones, literal.cost.cones) == (0, 6 + 3 + 1)
    assert regrouping.joined.tolist() == LEADERS.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_touch_and_hold_become_groups(seed):
    merged, regrouping, literal = both_directions(*gathered(seed, 200), np.arange(N, dtype=np.int32))
    np.testing.assert_allclose(merged.direction, literal.direction, atol=2e-3)
    assert regrouping.joined.tolist() == LEADERS.tolist()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("binding", [-1, 0.3, 1])
def test_where_rows_leave_phi_falls_at_least_as_fast_as_the_slope_says(seed, binding):
    Q, factor = gathered(seed, binding)
    merged, regrouping, literal = both_directions(Q, factor, LEADERS)
    factor, direction = factor.astype(float), np.asarray(merged.direction, float)
    measured = (phi(Q, factor + 1e-4 * direction) - phi(Q, factor)) / 1e-4
    assert len(set(regrouping.parted.tolist())) > len(set(LEADERS))
    assert measured - 0.02 < merged.slope < 0
    if binding > 0:  # Without concave kinks the literal program finds the steepest direction of all.
        assert merged.slope == pytest.approx(measured, abs=0.02)
        assert 1.001 * literal.slope < merged.slope < 0.95 * literal.slope


@pytest.mark.parametrize(("solver", "options"), [("dem_exact", {"rank": 3}), ("dem_angle", {})])
@pytest.mark.parametrize("seed", range(3))
def test_a_run_converges_to_one_answer_that_no_flip_improves(solver, options, seed):
    Q = symmetric(30, seed)
    result = dem_jax.solve(dem_jax.from_ising(None, Q), solver, seed, record=True, **options)
    assert result.stop_reason == "converged" and np.diff(result.history).max() < 1e-4
    assert np.abs(result.factor @ result.factor.T).min() > 1 - 1e-5
    assert result.expected == pytest.approx(result.objective, rel=1e-4)
    assert np.all(result.x * (Q @ result.x) < 0)


def test_merged_rows_end_as_low_as_the_literal_program_with_far_fewer_cones():
    def totals(merge_rows):
        problems = (dem_jax.from_ising(None, symmetric(16, seed)) for seed in range(6))
        results = [dem_jax.solve(each, "dem_exact", rank=3, record=True, merge_rows=merge_rows) for each in problems]
        assert {result.stop_reason for result in results} == {"converged"}
        return np.sum([(result.expected, result.diagnostics["cones"]) for result in results], axis=0)

    (merged, cones), (literal, literal_cones) = totals(True), totals(False)
    assert merged < 0.995 * literal < 0 and 5 * cones < literal_cones


def test_stretching_a_factor_leaves_phi_unchanged_on_average():
    """So Φ has no strict local minimum unless all rows are equal or opposite."""
    rng, Q, factor = np.random.default_rng(0), symmetric(8), unit_rows(8, 3)
    rotations = np.linalg.qr(rng.normal(size=(3000, 3, 3)))[0]
    values = [phi(Q, factor @ rotation * [2, 1, 1]) for rotation in rotations]
    assert np.mean(values) == pytest.approx(phi(Q, factor), abs=4 * np.std(values) / 3000**0.5)


def test_exact_dem_descends_one_factor_by_default():
    assert dem_jax.solve(dem_jax.families.gaussian(65).problem, "dem_exact", steps=1).options["replicas"] == 1
