import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from truth import quick_jit, symmetric

from dem_jax import algorithms, maths
from dem_jax.kernels import build

KEY = jax.random.key(0)


def signs(n, density, hub=0.0):
    Q = np.sign(symmetric(n, 1, density))
    Q[0, 1:] = Q[1:, 0] = hub
    return Q


def star(arms, weight):
    Q = np.zeros((arms + 1, arms + 1))
    Q[0, 1:] = Q[1:, 0] = weight
    Q[1, 2] = Q[2, 1] = 1
    return Q


WIDTHS = {
    "signs": (signs(203, 0.04), np.int8),
    "tenths": (0.1 * np.round(2 * symmetric(60, 0, 0.1)), np.int8),
    "a hub whose field passes 8 bits": (signs(400, 0.01, hub=31), np.int8),
    "a hub whose four slots pass 8 bits": (signs(400, 0.01, hub=32), np.int16),
    "a field of 127": (star(1 + 1, 63.0) + np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]), np.int8),
    "a field of 128": (star(4, 32.0), np.int16),
    "hundreds": (np.round(300 * symmetric(90, 0, 0.1)), np.int16),
    "a field of 32,768": (star(4, 8192.0), None),
    "reals": (symmetric(50, 0, 0.1), None),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", WIDTHS)
def test_narrow_chains_have_exact_energies_and_the_moves_of_floats(name):
    Q, width = WIDTHS[name]
    couplings, rng = maths.as_couplings(Q, sparse=True), np.random.default_rng(0)
    assert (couplings.packed and couplings.packed.integers.dtype) == width
    spins, parents = rng.choice(np.array([-1, 1], np.float32), (len(Q), 9)), rng.integers(9, size=9)
    spins[:, 0] = 1  # Fields are at their largest.

    @quick_jit
    def everything(couplings):
        chains = couplings.narrow_chains(spins)
        swept = [couplings.sweep(each, 0.0, KEY) for each in (chains, couplings.chains(spins))]
        settled = jax.lax.fori_loop(0, 40, lambda _, each: couplings.sweep(each, 0.0, KEY), chains)
        energies = couplings.scored_sweep(settled, 0.0, KEY)[1]
        return energies, *map(couplings.spins, [settled, couplings.pick(chains, parents), *swept])

    energies, settled, picked, narrow, wide = map(np.asarray, everything(couplings))
    np.testing.assert_allclose(energies, np.sum(settled * (Q @ settled), axis=0), rtol=1e-5, atol=1e-4)
    np.testing.assert_array_equal(picked, spins[:, parents])
    if name != "tenths":  # There, floats mistake level flips for gains.
        np.testing.assert_array_equal(narrow, wide)


@pytest.mark.parametrize("row_heating", [0.0, 1.0])
@pytest.mark.parametrize("layout", ["narrow", "float", "dense"])
def test_pairs_are_broken_as_often_as_their_own_temperatures_say(layout, row_heating):
    weights = np.repeat([1.0, 3.0], 64)
    pairs = sp.csr_array(sp.kron(sp.diags_array(weights), np.array([[0, 1], [1, 0]])))
    pairs.eliminate_zeros()
    tiled = build.tiled(pairs, build.tiling_of(pairs), pack=layout == "narrow")
    method = algorithms.sa(replicas=32, temperature=8.0, final_temperature=8.0, row_heating=row_heating)
    sampled = quick_jit(lambda Q, key: method.sample(key, Q, algorithms.run(method, key, Q, 60).state))
    couplings = build.dense(pairs) if layout == "dense" else tiled
    spins = np.hstack([sampled(couplings, jax.random.key(seed)) for seed in range(40)])
    broken = (spins[::2] == spins[1::2]).reshape(2, -1).mean(axis=1)
    temperatures = 8 * (weights[[0, -1]] / 2) ** row_heating
    np.testing.assert_allclose(broken, 1 / (1 + np.exp(4 * weights[[0, -1]] / temperatures)), atol=0.01)


def test_a_narrow_state_goes_on_under_other_weights():
    Q = signs(100, 0.06)
    couplings, method = maths.as_couplings(Q, sparse=True), algorithms.sa(final_temperature=1e-3)
    turned = dataclasses.replace(couplings, weights=-0.7 * couplings.weights)

    def go_on(couplings, turned):
        state = method.init(KEY, couplings)
        state = jax.lax.fori_loop(0, 10, lambda _, state: method.step(KEY, turned, state, 1.0), state)
        return method.sample(KEY, turned, state)

    spins = np.asarray(quick_jit(go_on)(couplings, turned))
    assert (np.sum(spins * (Q @ spins), axis=0) > 0.4 * np.abs(Q).sum()).all()


@pytest.mark.parametrize("layout", ["narrow", "float", "listed", "dense"])
def test_a_sweep_estimates_the_mean_energy_at_its_temperature(layout):
    Q = signs(203, 0.04, hub=1.0)
    matrix, spins = sp.csr_array(Q), np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (203, 16))
    tiled = build.tiled(matrix, build.tiling_of(matrix), pack=layout == "narrow")
    couplings = {"dense": build.dense(matrix), "listed": build.listed(matrix)}.get(layout, tiled)

    @quick_jit
    def sweeps(couplings):
        def step(chains, key):
            chains, estimate = couplings.scored_sweep(chains, 4.0, key)
            return chains, (estimate, couplings.spins(chains))

        return jax.lax.scan(step, couplings.narrow_chains(spins), jax.random.split(KEY, 300))[1]

    estimates, states = (np.asarray(each)[50:] for each in sweeps(couplings))
    energies = np.einsum("tir,ij,tjr->tr", states, Q, states, optimize=True)
    np.testing.assert_allclose(estimates.mean(axis=0), energies.mean(axis=0), rtol=0.003)
