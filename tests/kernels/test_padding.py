"""Couplings in every form, padded or not, stand for the same matrix."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from marks import quick_only, thorough
from truth import phi, quick_jit, symmetric, unit_rows

from dem_jax import algorithms, maths
from dem_jax.kernels import build
from dem_jax.kernels.convert import coerce

KEY = jax.random.key(0)
Q = np.round(4 * symmetric(40, density=0.2))
FORMS = {
    "dense": lambda: maths.as_couplings(Q, sparse=False),
    "tiled": lambda: maths.as_couplings(Q, sparse=True),
    "listed": lambda: coerce(BCOO.fromdense(Q)),
    "padded dense": lambda: maths.as_couplings(Q, sparse=False, size=50),
    "padded tiled": lambda: maths.as_couplings(Q, size=50, entries=2000),
    "roomy": lambda: jax.device_put(build.dense(sp.csr_array(Q), 256, roomy=True)),
}


def padded(block, n):
    return np.pad(block, ((0, n - len(block)), (0, 0)), "edge").astype(np.float32)


@pytest.mark.parametrize("form", quick_only(FORMS, "dense"))
def test_replaced_weights_reach_every_kernel(form):
    original, cubed, factor = FORMS[form](), Q**3, unit_rows(40, 3)
    block = padded(factor, original.n)

    @quick_jit
    def everything(weights):
        couplings = dataclasses.replace(original, weights=weights)
        slope = jax.grad(lambda x: maths.energy(couplings, x))(block[:, 0])
        values = maths.energy(couplings, block[:, 0]), maths.expectation(couplings, block)
        return values, slope, couplings.row_norms, maths.descend(couplings, jnp.sign(block))

    (energy, expectation), slope, norms, lower = jax.device_get(everything(original.weights**3))
    assert energy == pytest.approx(factor[:, 0] @ cubed @ factor[:, 0], rel=1e-4)
    assert expectation == pytest.approx(phi(cubed, factor), rel=1e-4)
    np.testing.assert_allclose(slope[:40], 2 * cubed @ factor[:, 0], rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(norms[:40], np.linalg.norm(cubed, axis=1), rtol=1e-5)
    assert (lower[:40] * (cubed @ lower[:40]) <= 0).all()


@pytest.mark.parametrize(("plain", "form"), [("dense", "roomy"), ("tiled", "padded tiled")])
@pytest.mark.parametrize(
    "method", [algorithms.sa(resample=3), thorough(algorithms.tabu(moves=30, patience=20))], ids=repr
)
def test_padding_does_not_change_a_search(method, plain, form):
    run = quick_jit(lambda couplings: algorithms.run(method, KEY, couplings, 3))
    unpadded, with_padding = run(FORMS[plain]()), run(FORMS[form]())
    assert with_padding.spins[:40].tolist() == unpadded.spins.tolist()
    assert with_padding.energy == unpadded.energy


def test_a_size_and_a_number_of_entries_fix_every_shape():
    star = np.zeros((300, 300))
    star[0] = 1
    matrices = [star, Q, np.zeros((1, 1)), symmetric(30), sp.eye_array(299, k=1)]
    couplings = [maths.as_couplings(each, size=300, entries=16384) for each in matrices]
    assert len({str(jax.tree.map(np.shape, each)) for each in couplings}) == 1


@pytest.mark.parametrize("seed", range(10))
def test_a_bcoo_may_have_repeats_padding_a_diagonal_and_any_order(seed):
    rng = np.random.default_rng(seed)
    indices, values = rng.integers(7, size=(30, 2)), rng.normal(size=30)  # Index 6 is out of range, and so padding.
    bcoo, spins = BCOO((values, indices), shape=(6, 6)), rng.choice([-1.0, 1.0], 6)
    dense = sp.coo_array((values, indices.T), shape=(7, 7)).toarray()[:6, :6]
    norms = np.linalg.norm((dense + dense.T) / 2 - np.diag(np.diag(dense)), axis=1)
    for couplings in (coerce(bcoo), maths.as_couplings(bcoo)):
        assert maths.energy(couplings, spins) == pytest.approx(spins @ dense @ spins, abs=1e-5)
        np.testing.assert_allclose(couplings.row_norms, norms, atol=1e-5)


def test_other_sparse_matrices_of_jax():
    for matrix, expected in ((BCSR.fromdense(Q), Q.sum()), (BCOO.fromdense(0 * Q), 0)):
        assert maths.energy(matrix, np.ones(40)) == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: maths.as_couplings(Q, size=39), "Q has 40 rows"),
        (lambda: maths.as_couplings(Q, entries=10), "need [0-9]+"),
        (lambda: maths.as_couplings(np.full((2, 2), np.nan)), "not finite"),
        (lambda: jax.jit(maths.as_couplings)(Q), "cannot be traced"),
        (lambda: maths.stack_couplings([]), "no matrices"),
        (lambda: maths.descend(Q, np.ones((2, 40))), r"one row for each of the 40 spins, but its shape is \(2, 40\)"),
        (lambda: maths.energy(Q, np.ones((2, 40))), "one row for each"),
        (lambda: maths.expectation(maths.as_couplings(Q, True), np.ones((39, 2))), "one row for each"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_in_x64_mode_couplings_keep_every_digit_and_follow_a_narrower_factor():
    with jax.enable_x64():
        matrix, factor = symmetric(9), unit_rows(9, 3)
        couplings = maths.as_couplings(matrix, sparse=True)
        assert float(maths.expectation(couplings, factor)) == pytest.approx(phi(matrix, factor), rel=1e-13)
        assert jax.eval_shape(maths.gradient, couplings, factor.astype(np.float32)).dtype == np.float32
        assert maths.as_couplings(matrix.astype(np.float32)).dtype == np.float32
