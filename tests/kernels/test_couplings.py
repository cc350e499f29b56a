import jax
import numpy as np
import pytest
import scipy.sparse as sp
from truth import quick_jit, symmetric, unit_rows

from dem_jax import maths
from dem_jax.kernels.colouring import colour
from dem_jax.kernels.dense import DenseCouplings


def with_hub(matrix):
    matrix[-1, :-1] = matrix[:-1, -1] = np.linspace(1, 2, len(matrix) - 1)
    return matrix


MATRICES = {
    "two spins": symmetric(2),
    "isolated spins": symmetric(37, density=0.03),
    "random": symmetric(90, density=0.1),
    "star": with_hub(np.zeros((200, 200))),
    "hub": with_hub(symmetric(300, density=0.01)),
    "whole numbers": np.round(40 * symmetric(50)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_dense_equals_sparse_equals_numpy(name):
    Q = MATRICES[name]
    factor = unit_rows(len(Q), 5).astype(np.float32)
    spins = np.sign(factor)
    expected = 4 / np.pi * (Q / np.sqrt(1 - np.clip(factor @ factor.T, -0.99, 0.99) ** 2)) @ factor

    @quick_jit
    def everything(couplings):
        moved = couplings.move(couplings.chains(spins), -spins[::-1])
        added = couplings.add_row(factor[:, 0], np.int32(len(Q) - 1), 2.0)
        return couplings.fields(moved), added, maths.gradient(couplings, factor, 0.01), maths.descend(couplings, spins)

    for sparse in (False, True):
        fields, added, slope, lower = map(np.asarray, everything(maths.as_couplings(Q, sparse)))
        close = {"rtol": 1e-4, "atol": 1e-4 * np.abs(Q).max()}
        np.testing.assert_allclose(fields, Q @ -spins[::-1], **close)
        np.testing.assert_allclose(added, factor[:, 0] + 2 * Q[-1], **close)
        np.testing.assert_allclose(slope, expected, **close)
        assert (lower * (Q @ lower) <= 1e-4).all()
        assert (np.sum(lower * (Q @ lower), axis=0) <= np.sum(spins * (Q @ spins), axis=0) + 1e-6).all()


@pytest.mark.parametrize("rank", [100, 300])
def test_wide_factors_on_a_graph_with_a_hub(rank):
    Q, factor = MATRICES["hub"], unit_rows(300, rank).astype(np.float32)
    both = quick_jit(lambda c: (maths.gradient(c, factor), c.matmul(factor)))
    for sparse, dense in zip(both(maths.as_couplings(Q, True)), both(maths.as_couplings(Q, False)), strict=True):
        np.testing.assert_allclose(sparse, dense, atol=1e-3)


def test_a_block_too_large_for_the_cache():
    Q, block = sp.csr_array(MATRICES["hub"]), np.random.default_rng(0).normal(size=(300, 7200)).astype(np.float32)
    np.testing.assert_allclose(maths.as_couplings(Q, True).matmul(block), Q @ block, atol=1e-3)


@pytest.mark.parametrize("name", MATRICES)
def test_the_colouring_is_proper(name):
    colours = colour(sp.csr_array(MATRICES[name]))
    i, j = np.nonzero(MATRICES[name])
    assert (colours[i] != colours[j]).all() and colours.min() == 0


def test_a_star_is_stored_in_linear_space():
    n = 20_000
    star = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    assert sum(leaf.size for leaf in jax.tree.leaves(maths.as_couplings(star))) < 40 * n


def test_the_layout_follows_the_density():
    assert isinstance(maths.as_couplings(symmetric(200, density=0.5)), DenseCouplings)
    assert not isinstance(maths.as_couplings(symmetric(200, density=0.02)), DenseCouplings)
