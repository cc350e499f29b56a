import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.experimental.sparse import BCOO
from truth import assignments, quick_jit, symmetric

import dem_jax
from dem_jax import algorithms, maths
from dem_jax.kernels import walks
from dem_jax.maths import tensor_train

KEY = jax.random.key(1)
layouts = pytest.mark.parametrize("sparse", [False, True])


def final(method, Q, sparse, steps):
    """The last state, and its samples."""

    def run(couplings):
        state = algorithms.run(method, KEY, couplings, steps).state
        return state, method.sample(KEY, couplings, state)

    return jax.device_get(quick_jit(run)(BCOO.fromdense(Q) if sparse == "listed" else maths.as_couplings(Q, sparse)))


def assert_distributed(bits, weights):
    """The columns of `bits`, read as binary numbers, follow `weights`."""
    counts = np.bincount(2 ** np.arange(len(bits))[::-1] @ np.asarray(bits), minlength=len(weights))
    expected = counts.sum() * weights / weights.sum()
    common = expected > 5
    counts, expected = (np.append(array[common], array[~common].sum() + 5) for array in (counts, expected))
    assert scipy.stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.parametrize(("sparse", "resample"), [(False, 0), (False, 7), (True, 7), ("whole", 7), ("listed", 0)])
def test_annealing_at_a_fixed_temperature_samples_boltzmann(sparse, resample):
    Q, spins = symmetric(5, seed=3, density=0.8), assignments(5)
    Q, sparse = (np.round(2 * Q) / 2, True) if sparse == "whole" else (Q, sparse)
    method = algorithms.sa(replicas=6000, temperature=4.0, final_temperature=4.0, resample=resample)
    _, samples = final(method, Q, sparse, 40)
    assert_distributed(samples > 0, np.exp(-np.sum(spins @ Q * spins, axis=1) / 4))


def test_a_population_that_cannot_move_is_still_cooled_by_its_weights():
    """No sweep flips a triangle of heavy couplings, so only redrawing can make two of them follow a light one."""
    Q = np.zeros((6, 6))
    Q[[0, 1, 0, 3, 4, 3], [1, 2, 2, 4, 5, 5]], Q[2, 3] = -1000, -0.25
    Q, start = Q + Q.T, np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], (2, 6000)), 3, axis=0)
    method = algorithms.sa(replicas=6000, temperature=10.0, final_temperature=1.0, resample=10)
    state = algorithms.run(method, jax.random.key(0), Q, 40, start=start).state
    spins = method.sample(jax.random.key(0), Q, state)
    assert np.mean(spins[0] == spins[5]) == pytest.approx(1 / (1 + np.exp(-(1 - 1 / 10))), abs=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize(("sparse", "slices"), [(False, 2), (False, 4), (True, 4), ("listed", 4)])
def test_sqa_at_a_fixed_field_samples_the_path_integral(sparse, slices):
    Q, temperature, field, replicas = np.array([[0, 0.7], [0.7, 0]]), 0.9, 1.7, 20_000
    method = algorithms.sqa(replicas=replicas, slices=slices, temperature=temperature, field=field, final_field=field)
    _, samples = final(method, Q, sparse, 60)
    halves = [half.reshape(2, slices // 2, replicas) for half in np.hsplit(samples, 2)]
    bits = np.vstack([halves[k % 2][:, k // 2] for k in range(slices)]) > 0
    paths = assignments(2 * slices).reshape(-1, slices, 2)
    coupling = -temperature / 2 * np.log(np.tanh(field / (slices * temperature)))
    energies = np.sum(paths @ Q * paths, axis=(1, 2)) / slices - coupling * np.sum(
        paths * np.roll(paths, 1, 1), axis=(1, 2)
    )
    assert_distributed(bits, np.exp(-energies / temperature))


@layouts
def test_tabus_gains_equal_recomputed_ones(sparse):
    Q = symmetric(70, density=0.3)
    walk = final(algorithms.tabu(replicas=3, moves=100, tenure=20, patience=10**6), Q, sparse, 8)[0].walks
    spins, best = np.asarray(walk.spins), np.asarray(walk.best)
    assert walk.clock.tolist() == [800] * 3
    np.testing.assert_allclose(walk.fields, spins @ Q, atol=1e-3)
    np.testing.assert_allclose(4 * walk.excess, np.sum(spins @ Q * spins - best @ Q * best, axis=1), atol=1e-2)
    assert (best * (best @ Q) <= 1e-4).all()


@pytest.mark.parametrize(("excess", "expected"), [(10.0, 40), (1.0, 5)])
@pytest.mark.parametrize("best_flip", [walks.best_flip, walks.array_best_flip])
def test_a_tabu_flip_is_taken_only_if_it_beats_the_best(excess, expected, best_flip):
    fields = jnp.zeros(45).at[5].set(3.0).at[40].set(2.0)
    free_at = jnp.zeros(45, jnp.int32).at[5].set(9)
    walk = walks.Walk(jnp.ones(45), fields, free_at, jnp.float32(excess), jnp.ones(45), jnp.int32(0), jnp.int32(0), 1.0)
    assert best_flip(walk, jnp.int32(45), 0.0, jnp.array([0.3, 0.6])) == expected


@layouts
@pytest.mark.parametrize("mode", ["ballistic", "discrete"])
def test_bifurcation_follows_gotos_equations(sparse, mode):
    Q, method = (
        symmetric(12),
        algorithms.sb(replicas=2, mode=mode, step_size=0.8, coupling=0.5, control=0.0, amplitude=0.1),
    )
    start, end = (final(method, Q, sparse, steps)[0] for steps in (0, 6))
    x, y = np.array(start.position, float), np.array(start.velocity, float)
    for t in range(1, 7):
        force = Q @ (x if mode == "ballistic" else np.sign(x)) / np.linalg.norm(Q, axis=1, keepdims=True)
        y -= 0.8 * (0.995 * (1 - t / 6) * x + 0.5 * force)
        x += 0.8 * y
        x, y = np.clip(x, -1, 1), np.where(np.abs(x) > 1, 0, y)
    np.testing.assert_allclose(end.position, x, atol=1e-4)


def test_tensor_train_samples_follow_their_likelihood():
    cores = np.random.default_rng(0).normal(size=(4, 2, 3, 3)).astype(np.float32)
    strings = assignments(4, "qubo")
    weights = np.array([np.linalg.multi_dot(list(np.abs(cores[np.arange(4), x]))).sum() for x in strings], float)
    np.testing.assert_allclose(
        np.exp(tensor_train.log_likelihood(cores, strings.T > 0)), weights / weights.sum(), rtol=1e-4
    )
    assert_distributed(tensor_train.sample(KEY, cores, 30_000), weights)


def test_temperatures_are_in_the_users_units():
    Q = symmetric(30)
    runs = [
        dem_jax.solve(dem_jax.from_ising(None, scale * Q), "sa", steps=9, schedule="geometric", temperature=3 * scale)
        for scale in (1, 1024)
    ]
    assert runs[0].x.tolist() == runs[1].x.tolist()
    assert runs[1].options["final_temperature"] == 1024 * runs[0].options["final_temperature"]


def test_polish_is_off_unless_asked_for():
    Q = symmetric(30)
    raw, polished = (
        dem_jax.solve(dem_jax.from_ising(None, Q), "sa", steps=0, **more).x for more in ({}, {"polish": True})
    )
    assert (raw * (Q @ raw)).max() > 0 >= (polished * (Q @ polished)).max()
