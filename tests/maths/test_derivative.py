import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import phi, symmetric, unit_rows

from dem_jax import maths


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("weight", [1.5, -1.5])
def test_directional_derivative_equals_one_sided_differences(sparse, side, weight):
    Q, factor = symmetric(7), unit_rows(7, 3)
    Q[0, 1] = Q[1, 0] = weight
    factor[1] = side * factor[0]
    with jax.enable_x64():
        couplings = maths.as_couplings(Q, sparse, np.float64)
        for seed in range(1, 4):
            direction = np.asarray(maths.project(factor, unit_rows(7, 3, seed)))
            parts = jax.jit(maths.directional_derivative)(couplings, factor, direction)
            assert float(parts.total) == pytest.approx(
                (phi(Q, factor + 1e-7 * direction) - phi(Q, factor)) / 1e-7, abs=1e-4
            )
            kink = -4 / np.pi * weight * side * np.linalg.norm(direction[0] - side * direction[1])
            assert (float(parts.convex), float(parts.concave)) == pytest.approx((max(kink, 0), min(kink, 0)))


def test_dc_iteration_descends_to_a_local_minimum():
    """x⁴ - 2x² as g = x⁴ and h = 2x², with minima at ±1."""
    points = [float(maths.dc_minimize(lambda x: 4 * x, lambda y: jnp.cbrt(y / 4), -0.1, k)) for k in (0, 1, 2, 3, 30)]
    assert (np.diff([x**4 - 2 * x**2 for x in points]) < 0).all()
    assert points[-1] == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_sweep_equals_trying_every_cut(sparse):
    Q = symmetric(25, density=0.5)
    couplings, sweep = maths.as_couplings(Q, sparse), jax.jit(maths.best_circle_cut)
    for seed in range(20):
        angles = np.random.default_rng(seed).uniform(-7, 7, 25)
        cuts = [np.sign(np.sin(angles - line - 1e-9)) for line in angles]
        spins = np.asarray(sweep(couplings, angles))
        assert spins @ Q @ spins == pytest.approx(min(s @ Q @ s for s in cuts), abs=1e-4)
    factor = np.column_stack([np.cos(angles), np.sin(angles)])
    assert maths.angle_expectation(couplings, angles) == pytest.approx(phi(Q, factor), abs=1e-4)
