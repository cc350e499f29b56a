"""The array form against plain NumPy, and the native loops against the array form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from as_accelerator import in_form
from jax.experimental.sparse import BCOO
from marks import quick_only, thorough
from truth import symmetric, unit_rows

from dem_jax import maths
from dem_jax.kernels import backend, build, forms, listed, noise, trees, walks
from dem_jax.kernels.base import flip_thresholds, flip_thresholds_at
from dem_jax.kernels.convert import coerce
from dem_jax.kernels.dense import DenseCouplings

KEY, REPLICAS, N = jax.random.key(3), 7, 150


def graph(seed, most=3):
    """Whole weights, so that every sum is exact. It has a hub, an isolated spin, and degrees in several bands."""
    rng = np.random.default_rng(seed)
    reach = rng.uniform(0.02, 0.5, N)
    upper = np.triu(rng.integers(-most, most + 1, (N, N)) * (rng.random((N, N)) < np.outer(reach, reach)), 1)
    upper[0, 1:] = rng.choice([-1, 1], N - 1)
    upper[:, 5] = upper[5] = 0
    return (upper + upper.T).astype(np.float32)


LAYOUTS = {
    "dense": coerce,
    "dense in bytes": lambda Q: maths.as_couplings(Q, sparse=False),
    "dense and roomy": lambda Q: build.dense(sp.csr_array(Q), 256, roomy=True),
    "blocks": lambda Q: trees.replaced(build.listed(sp.csr_array(Q), 160), bands=build.bands(sp.csr_array(Q), 160)),
    "blocks and tiles": lambda Q: maths.as_couplings(Q, sparse=True),
    "padded tiles": lambda Q: maths.as_couplings(Q, size=160, entries=8192),
    "traced": lambda Q: coerce(BCOO.fromdense(Q)),
}
each_layout = pytest.mark.parametrize(
    "layout", quick_only(LAYOUTS, "dense", "dense in bytes", "blocks and tiles", "traced")
)


def random_spins(n, seed=0):
    return np.random.default_rng(seed).choice(np.array([-1, 1], np.float32), (n, REPLICAS))


def order_and_thresholds(couplings, temperature):
    n, temperature = couplings.n, jnp.float32(temperature)
    if isinstance(couplings, DenseCouplings):
        return np.arange(N), np.array(flip_thresholds_at(temperature, KEY, noise.stream_offsets(REPLICAS), n)).T
    if couplings.bands is None:
        order = np.argsort(listed.scrambled_turns(n))
    else:
        order = np.concatenate([np.ravel(band.rows) for band in couplings.bands])
    return order[order < N], np.array(flip_thresholds(temperature, KEY, (n, REPLICAS)))


def numpy_sweep(Q, spins, order, thresholds, bias):
    spins, on_their_turns = spins.copy(), np.zeros(REPLICAS)
    for i in order:
        field = Q[i] @ spins[:N]
        spins[i] = np.where(spins[i] * (field + bias[i]) > thresholds[i], -spins[i], spins[i])
        on_their_turns += spins[i] * field
    return spins, on_their_turns


def sweep(couplings, spins, temperature, bias, warmth):
    chains, estimate = couplings.scored_sweep(couplings.narrow_chains(spins), temperature, KEY, bias, warmth)
    return couplings.spins(chains), couplings.fields(chains), estimate


@each_layout
def test_a_sweep_makes_the_flips_of_numpy_with_the_same_order_and_numbers(layout):
    Q = graph(0)
    couplings, compiled, rng = LAYOUTS[layout](Q), in_form("array", sweep), np.random.default_rng(1)
    for seed, temperature in enumerate([0.0, 1e-20, 3.0, 12.0, 100.0]):
        spins, warmth = random_spins(couplings.n, seed), rng.uniform(0.5, 2, couplings.n).astype(np.float32)
        bias = rng.integers(-2, 3, spins.shape).astype(np.float32) * (temperature > 1)
        order, thresholds = order_and_thresholds(couplings, temperature)
        assert sorted(order) == list(range(N))
        expected, estimate = numpy_sweep(Q, spins, order, thresholds * warmth[:, None], bias)

        found, fields, found_estimate = compiled(couplings, spins, temperature, bias, warmth)
        assert (expected != spins).sum() > N
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_array_equal(fields[:N], Q @ expected[:N])
        exact = np.sum(expected[:N] * (Q @ expected[:N]), axis=0)
        np.testing.assert_array_equal(found_estimate, exact if layout.startswith("dense") else estimate)


@pytest.mark.parametrize("layout", ["dense", thorough("blocks"), "traced"])
def test_a_sweep_settles_where_each_spin_hangs_on_all_before_it(layout):
    """In a penalty on the count, all spins would flip at once, and back again."""
    Q, spins = 1 - np.eye(N, dtype=np.float32), np.ones((160 if layout == "blocks" else N, REPLICAS), np.float32)
    swept, _, _ = in_form("array", sweep)(LAYOUTS[layout](Q), spins, 0.0, None, None)
    assert np.sum(swept[:N], axis=0).tolist() == [0] * REPLICAS


@pytest.mark.parametrize("layout", ["dense", "dense in bytes", thorough("dense and roomy")])
def test_the_native_dense_sweep_makes_the_same_flips(layout):
    couplings = LAYOUTS[layout](graph(1))
    arguments = (
        couplings,
        random_spins(couplings.n),
        9.0,
        random_spins(couplings.n, 1),
        np.full(couplings.n, 0.5, "f"),
    )
    for native, array in zip(*(in_form(form, sweep)(*arguments) for form in ("native", "array")), strict=True):
        np.testing.assert_array_equal(native, array)


@pytest.mark.parametrize("most", quick_only([3, 300, 30_000], 3), ids=["8 bits", "16 bits", "floats"])
def test_the_native_sparse_sweep_goes_to_the_same_mean_energy(most):
    """It has another order and other numbers, so only the distribution can agree."""
    Q = graph(2, most)
    couplings = maths.as_couplings(Q, sparse=True)

    def mean_energy(couplings):
        def step(chains, key):
            chains = couplings.sweep(chains, 4.0 * most, key)
            return chains, couplings.energies(chains).mean()

        start = couplings.narrow_chains(jnp.ones((N, 32)))
        return jax.lax.scan(step, start, jax.random.split(KEY, 1000))[1][100:].mean()

    native, array = (float(in_form(form, mean_energy)(couplings)) for form in ("native", "array"))
    assert native == pytest.approx(array, rel=0.01)


@each_layout
def test_products_moves_and_picks_equal_numpys_in_both_forms(layout):
    Q = graph(3)
    couplings = LAYOUTS[layout](Q)
    factor, parents = unit_rows(couplings.n, 4).astype(np.float32), np.array([6, 0, 0, 3, 2, 2, 2])
    before, after = random_spins(couplings.n), random_spins(couplings.n, 1)

    def everything(couplings):
        moved = couplings.refreshed(couplings.move(couplings.chains(before), after), jnp.int32(255))
        picked = couplings.spins(couplings.pick(couplings.narrow_chains(before), parents))
        return couplings.matmul(factor), maths.gradient(couplings, factor, 0.01), couplings.fields(moved), picked

    own = factor[:N].astype(np.float64)
    slope = 4 / np.pi * (Q / np.sqrt(1 - np.clip(own @ own.T, -0.99, 0.99) ** 2)) @ own
    for form in ("native", "array"):
        found = in_form(form, everything)(couplings)
        for array, expected in zip(found, (Q @ own, slope, Q @ after[:N], before[:N, parents]), strict=True):
            np.testing.assert_allclose(array[:N], expected, rtol=1e-4, atol=1e-4)


def test_replaced_weights_reach_the_blocks():
    Q, spins = graph(4), random_spins(N)
    couplings = maths.as_couplings(Q, sparse=True)
    cubed = in_form("array", lambda weights: dataclasses.replace(couplings, weights=weights).matmul(spins))
    np.testing.assert_array_equal(cubed(couplings.weights**3), Q**3 @ spins)


def advanced(couplings, spins):
    started = walks.start_walks(couplings, spins.T, jnp.linspace(2, 20, REPLICAS))
    keys = jax.vmap(noise.fold, (None, 0))(KEY, jnp.arange(REPLICAS))
    return walks.advance_walks(couplings, started, keys, jnp.int32(300), jnp.float32(1e-4))


@each_layout
def test_without_ties_the_native_tabu_search_makes_the_same_moves(layout):
    Q = (np.sign(graph(5)) * symmetric(N)).astype(np.float32)
    Q[5, 6] = Q[6, 5] = 0.3
    couplings = LAYOUTS[layout](Q)
    native, array = (in_form(form, advanced)(couplings, random_spins(couplings.n)) for form in ("native", "array"))
    assert (array.gained_at > 30).all()
    jax.tree.map(lambda first, second: np.testing.assert_allclose(first, second, atol=1e-3), native, array)
    np.testing.assert_allclose(array.fields[:, :N], array.spins[:, :N] @ Q, atol=1e-3)


def test_equal_flips_are_all_chosen_and_padding_never_is():
    fields = jnp.zeros(12).at[jnp.array([1, 4, 8, 11])].set(2.0)
    zero = jnp.int32(0)
    walk = walks.Walk(jnp.ones(12), fields, jnp.zeros(12, jnp.int32), jnp.float32(0), jnp.ones(12), zero, zero, 1.0)
    chosen = jax.vmap(lambda draw: walks.array_best_flip(walk, jnp.int32(10), 0.0, draw[None]))(jnp.arange(50) / 50)
    assert set(chosen.tolist()) == {1, 4, 8}


@pytest.mark.parametrize(
    ("setting", "has_native_loops", "form"), [("", True, "native"), ("array", True, "array"), ("", False, "array")]
)
def test_a_cpu_takes_the_array_form_if_told_to_or_without_native_loops(setting, has_native_loops, form, monkeypatch):
    monkeypatch.setattr(forms, "is_array_forced", forms.is_array_forced.__wrapped__)
    monkeypatch.setattr(backend, "has_native_loops", lambda: has_native_loops)
    monkeypatch.setenv("DEM_JAX_KERNELS", setting)
    assert forms.by_form(lambda x: x, lambda x: -x)(1) == (1 if form == "native" else -1)
    monkeypatch.setenv("DEM_JAX_KERNELS", "arrays")
    with pytest.raises(ValueError, match="DEM_JAX_KERNELS must be 'array'"):
        forms.form_on_cpu()
