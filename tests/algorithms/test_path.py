import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import thorough
from truth import quick_jit, symmetric

import dem_jax
from dem_jax import algorithms, families, maths

KEY = jax.random.key(0)


@pytest.mark.thorough
def test_the_path_restores_an_image_that_the_sdp_and_the_annealer_do_not():
    image = families.random_deblurring((18, 18), width=1.0, noise=0.01)
    assert image.decode(dem_jax.solve(image.problem, "dem_path", steps=1000).x).errors == 0
    assert image.decode(dem_jax.solve(image.problem, "sa", steps=2000).x).errors > 10


def test_the_path_begins_with_the_sdp_and_ends_with_a_lower_expectation():
    Q, method = symmetric(40), algorithms.dem_path()

    def held_at(progress, state):
        return jax.lax.fori_loop(0, 300, lambda _, state: method.step(KEY, Q, state, progress), state)

    go, sdp = quick_jit(held_at), algorithms.run(algorithms.gw_sdp(), KEY, Q).state.factor
    first = go(0.1, method.init(KEY, Q))
    assert jnp.sum(Q * (first.factor @ first.factor.T)) == pytest.approx(float(jnp.sum(Q * (sdp @ sdp.T))), rel=1e-3)
    middle = go(0.9, first)
    slope = maths.gradient(Q, middle.factor, 0.0, 1.002 * (0.7 / 0.6) ** 2 - 1)
    assert jnp.linalg.norm(maths.project(middle.factor, slope)) < 1e-3 * jnp.linalg.norm(slope)
    assert maths.expectation(Q, middle.factor) < 1.03 * maths.expectation(Q, sdp)


@pytest.mark.thorough
def test_half_the_roundings_come_from_along_the_way():
    Q, method = symmetric(40), algorithms.dem_path(rounds=64)
    state = algorithms.run(method, KEY, Q, 500).state
    samples, final = method.sample(KEY, Q, state), maths.expectation(Q, state.factor)
    assert maths.energy(Q, samples[:, 32:]).mean() == pytest.approx(float(final), rel=0.15)
    collapsed = method.sample(KEY, Q, state._replace(factor=jnp.ones_like(state.factor) / 8**0.5))
    assert (collapsed[:, 32:] == samples[:, 32:]).all() and (collapsed[:, :32] == collapsed[0, :32]).all()


@pytest.mark.parametrize(
    "rows", [thorough(None), maths.as_constraints(np.ones(8), 0, 0, dtype=np.float64)], ids=["free", "rows"]
)
def test_the_gradient_through_the_path_agrees_with_finite_differences(rows):
    with jax.enable_x64():
        Q, towards = jnp.asarray(symmetric(8)), jnp.asarray(symmetric(8, seed=1))

        def loss(Q, smoothing):
            method = algorithms.dem_path(rank=3, final_smoothing=smoothing, constraints=rows)
            factor = algorithms.run(method, KEY, Q, 25, gradient_steps=25).state.factor
            return jnp.sum(towards * (factor @ factor.T))

        both, h = quick_jit(jax.value_and_grad(loss, (0, 1))), 1e-7
        _, (by_Q, by_smoothing) = both(Q, 0.5)
        change = both(Q + h * towards, 0.5 + h)[0] - both(Q - h * towards, 0.5 - h)[0]
        assert jnp.sum(by_Q * towards) + by_smoothing == pytest.approx(float(change) / (2 * h), rel=1e-4)
