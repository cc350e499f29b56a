"""Dense couplings for searches with constraints, which may have ten thousand spins."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from truth import symmetric

from dem_jax import algorithms, maths
from dem_jax.kernels import build


@pytest.mark.parametrize("size", [None, 384])
def test_the_largest_term_is_found_in_any_piece(size):
    Q, labels = symmetric(300, seed=2), np.random.default_rng(0).integers(40, size=size or 300)
    np.fill_diagonal(Q, 0)
    for couplings in (build.dense(sp.csr_array(Q), size), build.listed(sp.csr_array(Q), size)):
        found = couplings.largest_of(lambda weight, first, second: weight * (first == second), jax.numpy.array(labels))
        assert found == pytest.approx(np.max(Q * (labels[:300, None] == labels[:300])))


def test_starting_an_exchange_makes_no_copy_of_the_matrix():
    n = 2048
    method = algorithms.exchange(constraints=maths.as_constraints(np.ones((1, n)), 2 - n, 2 - n))
    couplings = build.dense(sp.csr_array(sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)), pack=False, roomy=True)
    program = jax.jit(method.init).lower(jax.random.key(0), couplings).compile()
    assert program.memory_analysis().temp_size_in_bytes < n**2


@pytest.mark.parametrize(("weight", "held_as"), [(2.0**24, np.float32), (2.0**24 + 1, np.float64)])
def test_float64_couplings_are_halved_only_if_no_digit_is_lost(weight, held_as):
    matrix = sp.csr_array([[0, weight, 1], [weight, 0, 0], [1, 0, 0]])
    with jax.enable_x64(True):
        couplings = jax.device_put(build.dense(matrix, 128, np.float64, pack=False, roomy=True, may_halve=True))
        fields = np.asarray(couplings.matmul(jax.numpy.ones((128, 1))))
    assert (couplings.weights.dtype, couplings.dtype, fields[0, 0]) == (held_as, np.float64, weight + 1)
