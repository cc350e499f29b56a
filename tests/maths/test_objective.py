import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from jax.test_util import check_grads
from truth import phi, quick_jit, symmetric, unit_rows

from dem_jax import maths
from dem_jax.kernels import noise

KEY = jax.random.key(0)
layouts = pytest.mark.parametrize("sparse", [False, True])


@layouts
def test_expectation_is_the_mean_of_the_roundings(sparse):
    Q, factor = symmetric(12) + np.eye(12), jnp.array(unit_rows(12, 3))
    spins = np.asarray(maths.round_factor(KEY, factor, 200_000))
    values = np.sum(spins * (Q @ spins), axis=0)
    value = maths.expectation(maths.as_couplings(Q, sparse), factor)
    assert value == pytest.approx(values.mean(), abs=4 * values.std() / np.sqrt(len(values)))
    assert value == pytest.approx(phi(Q, factor), abs=1e-4)


def test_smoothed_expectation_is_the_mean_of_noisy_roundings():
    Q, factor, rng, e = symmetric(8), unit_rows(8, 3), np.random.default_rng(1), 0.5
    spins = np.sign(
        factor @ rng.normal(size=(3, 200_000)) + np.sqrt(np.sqrt(1 + e) - 1) * rng.normal(size=(8, 200_000))
    )
    values = np.sum(spins * (Q @ spins), axis=0)
    assert maths.smoothed_expectation(Q, factor, e) == pytest.approx(values.mean(), abs=4 * values.std() / 447)


def test_expectation_keeps_its_digits_at_nearly_equal_rows():
    angle = 1e-4
    factor = np.array([[1, 0], [np.cos(angle), np.sin(angle)]], np.float32)
    assert 2 - maths.expectation(1 - np.eye(2), factor) == pytest.approx(4 / np.pi * angle, rel=5e-3)


@layouts
@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_gradient_equals_autodiff_and_finite_differences(sparse, smoothing):
    Q, factor = symmetric(20, density=0.5), unit_rows(20, 4)
    with jax.enable_x64():
        couplings = maths.as_couplings(Q, sparse, np.float64)

        def value(factor):
            if smoothing:
                return maths.smoothed_expectation(couplings, factor, smoothing)
            return maths.expectation(couplings, factor)

        slope = maths.project(factor, maths.gradient(couplings, factor, 1e-12, smoothing))
        np.testing.assert_allclose(slope, maths.project(factor, quick_jit(jax.grad(value))(factor)), atol=1e-9)
        tangent = maths.project(factor, unit_rows(20, 4, seed=1))
        difference = value(maths.retract(factor, 1e-6 * tangent)) - value(maths.retract(factor, -1e-6 * tangent))
        assert float(jnp.sum(slope * tangent)) == pytest.approx(float(difference) / 2e-6, rel=1e-6)


@layouts
def test_the_functions_work_under_jit_vmap_and_grad(sparse):
    Q = symmetric(20, density=0.4)
    couplings, factors = maths.as_couplings(Q, sparse), np.stack([unit_rows(20, 3, seed) for seed in range(3)])

    def pipeline(couplings, factor):
        factor = maths.retract(factor, -0.01 * maths.project(factor, maths.gradient(couplings, factor, 1e-2)))
        spins = maths.descend(couplings, maths.round_factor(KEY, factor, 4))
        return maths.expectation(couplings, factor), maths.energy(couplings, spins)

    batched = quick_jit(jax.vmap(pipeline, (None, 0)))(couplings, factors)
    for k, factor in enumerate(factors):
        for lanes, single in zip(batched, quick_jit(pipeline)(couplings if sparse else Q, factor), strict=True):
            np.testing.assert_allclose(lanes[k], single, rtol=1e-4, atol=1e-4)
    slope = quick_jit(jax.grad(lambda x: maths.energy(couplings, x)))(factors[0, :, 0].astype(np.float32))
    np.testing.assert_allclose(slope, 2 * Q @ factors[0, :, 0], atol=1e-4)


def test_geometric_identities():
    factor, vector = maths.random_factor(KEY, 9, 4), unit_rows(9, 4, seed=2)
    tangent = maths.project(factor, vector)
    np.testing.assert_allclose(np.sum(tangent * factor, axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(maths.project(factor, tangent), tangent, atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(maths.retract(factor, tangent), axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(
        jax.jvp(lambda d: maths.retract(factor, d), (0 * tangent,), (tangent,))[1], tangent, atol=1e-6
    )


def test_a_zero_projection_still_rounds_to_a_spin():
    assert np.abs(maths.round_factor(KEY, jnp.zeros((3, 2)), 5)).tolist() == [[1] * 5] * 3


def test_noise_is_uniform_uncorrelated_and_its_logarithm_is_right():
    first, second = (np.asarray(noise.uniform(noise.fold(KEY, k), (400_000,)), float) for k in (0, 1))
    counts = np.histogram2d(first[1:], first[:-1], 16)[0]
    assert np.sum((counts - counts.mean()) ** 2 / counts.mean()) < 255 + 5 * np.sqrt(510)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.007
    logarithms = np.asarray(noise.log_uniform(noise.fold(KEY, 0), (400_000,)))
    np.testing.assert_allclose(logarithms, np.log(first), atol=1e-5)
    assert logarithms.max() < 0


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_numpy_arrays_of_float64_are_taken_without_a_warning():
    Q, factor, angles, key = 1 - np.eye(3), np.eye(3), np.arange(3.0), jax.random.key(0)
    results = [
        maths.round_factor(key, factor, 2),
        maths.project(factor, Q),
        maths.retract(factor, Q),
        maths.gradient(Q, factor),
        maths.expectation(Q, factor),
        maths.smoothed_expectation(Q, factor, 1.0),
        maths.directional_derivative(Q, factor, Q).total,
        maths.socp_direction(Q, factor).direction,
        maths.angle_expectation(Q, angles),
        maths.best_circle_cut(Q, angles),
        maths.descend(Q, np.ones(3)),
    ]
    assert all(each.dtype == jnp.zeros(()).dtype for each in results)


@pytest.mark.parametrize("form", [np.asarray, BCOO.fromdense, lambda Q: maths.as_couplings(Q, sparse=True)])
def test_the_derivative_rule_equals_finite_differences_even_off_the_spheres(form):
    Q, factor = np.triu(symmetric(7, density=0.7)) + np.eye(7), unit_rows(7, 3) * np.arange(1, 8)[:, None]
    with jax.enable_x64():
        given = form(Q)
        check_grads(jax.jit(lambda F: maths.expectation(given, F)), (jnp.asarray(factor),), 2, eps=1e-6)


def test_the_derivative_rule_mixes_both_arguments_and_is_finite_at_a_kink():
    Q, factor = symmetric(5), unit_rows(5, 3)
    with jax.enable_x64():
        check_grads(jax.jit(maths.expectation), (jnp.asarray(Q), jnp.asarray(factor)), 2, eps=1e-6)
    collapsed = np.outer([1, -1, 1, 1, -1], factor[0]).astype(np.float32)
    assert np.abs(jax.grad(maths.expectation, 1)(Q, collapsed)).max() < 0.01


@pytest.mark.parametrize("rank", [3, 20])
def test_bands_of_rows_add_up_to_the_whole(rank, monkeypatch):
    monkeypatch.setattr("dem_jax.kernels.dense.ENTRIES_AT_ONCE", 100)
    Q, factor = symmetric(23), unit_rows(23, rank)
    cosines = np.clip(factor @ factor.T, -0.9, 0.9)
    slope = 4 / np.pi * ((Q - np.diag(Q.diagonal())) / np.sqrt(1 - cosines**2)) @ factor
    np.testing.assert_allclose(maths.gradient(Q, factor, 0.1), slope, atol=1e-4)
    assert maths.expectation(Q, factor) == pytest.approx(phi(Q, factor), abs=1e-4)
