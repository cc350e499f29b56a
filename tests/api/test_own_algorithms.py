"""What `solve` and `rank_sweep` do with an algorithm in place of a name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_algorithms import iterated_descent, plain_dem
from truth import symmetric

import dem_jax
from dem_jax import algorithms, maths

GLASS = dem_jax.from_ising(None, symmetric(30))


def test_an_algorithm_is_the_same_as_its_name_and_options():
    by_name = dem_jax.solve(GLASS, "sa", temperature=3, replicas=8, resample=2, steps=5)
    by_value = dem_jax.solve(GLASS, algorithms.sa(temperature=3, replicas=8), resample=2, steps=5)
    assert (by_value.x.tolist(), by_value.options) == (by_name.x.tolist(), by_name.options)


def test_a_users_algorithm_sees_the_spin_form_in_its_own_order_and_units():
    problem = dem_jax.from_qubo(100 * symmetric(90, density=0.03) + np.eye(90))
    matrix, _ = problem.spin_form()
    goal, seen = np.where(np.arange(91) % 3, 1, -1), []

    def init(key, Q):
        jax.debug.callback(seen.append, Q.matmul(jnp.eye(Q.n)))
        return jnp.asarray(goal)

    result = dem_jax.solve(problem, algorithms.Algorithm(init, lambda key, Q, s, t: s, lambda key, Q, s: s), steps=1)
    np.testing.assert_allclose(seen[0], matrix.toarray(), rtol=1e-6)
    assert (result.x.tolist(), result.solver) == (problem.from_spins(goal).tolist(), "custom")


def test_a_users_algorithm_gets_polish_fusion_a_warm_start_and_an_early_end():
    def init(key, Q, start):
        return jax.random.rademacher(key, (Q.n, 8), Q.dtype) if start is None else -start

    idle = algorithms.Algorithm(init, lambda key, Q, s, t: s, lambda key, Q, s: s, converged=lambda s: True)
    lattice = dem_jax.families.toroidal_maxcut((30, 30)).problem
    raw, polished, fused = (
        dem_jax.solve(lattice, idle, **more) for more in ({}, {"polish": True}, {"polish": True, "fuse": True})
    )
    assert raw.objective < polished.objective < fused.objective
    assert (raw.stop_reason, raw.diagnostics["steps"], fused.stage) == ("converged", 0, "fusion")
    assert dem_jax.solve(lattice, idle, initial=fused).x.tolist() == fused.x.tolist()


def test_an_algorithm_that_converges_at_once_is_restarted_until_the_limit(monkeypatch):
    monkeypatch.setattr("dem_jax.search.lengths.GROWTH", 1e100)
    guess = algorithms.Algorithm(plain_dem.init, plain_dem.step, plain_dem.sample, converged=lambda state: True)
    dem_jax.solve(GLASS, guess)
    assert dem_jax.solve(GLASS, guess, time_limit=0.5).diagnostics["runs"] > 5


def test_a_users_factor_is_swept_and_recorded():
    sweep = dem_jax.rank_sweep(GLASS, plain_dem, [2, 4], [0, 5], steps=20)
    single = dem_jax.solve(GLASS, plain_dem, 5, rank=2, replicas=1, record=True, steps=20)
    assert sweep.expected[0, 1] == pytest.approx(single.expected, rel=1e-3) == single.history[-1]
    assert (sweep.best[0, 1], single.factor.shape) == (single.objective, (30, 2))
    with pytest.raises(ValueError, match="with a factor"):
        dem_jax.rank_sweep(GLASS, iterated_descent, [2])
    with pytest.raises(TypeError, match="`start`"):
        dem_jax.rank_sweep(GLASS, algorithms.Algorithm(lambda key, Q: 0, print, print, factor=print), [2])


def test_a_users_noise_does_not_raise_the_rank_of_a_lane():
    def step(key, Q, factor, progress):
        shaken = factor + 0.1 * jax.random.normal(key, factor.shape)
        return plain_dem.step(key, Q, maths.retract(shaken, 0 * shaken), progress)

    noisy = algorithms.Algorithm(plain_dem.init, step, plain_dem.sample, factor=plain_dem.factor)
    both, alone = (dem_jax.rank_sweep(GLASS, noisy, ranks, steps=20) for ranks in ([1, 10], [1]))
    assert both.values[0].tolist() == alone.values[0].tolist() and np.ptp(both.values[0]) == 0 < np.ptp(both.values[1])
