"""A program that runs each kind of kernel against NumPy. It exits with 0 only if the marked loops compute rightly."""

import sys

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from dem_jax.kernels import build
from dem_jax.kernels.backend import compiler_options
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.walks import Walk, advance_walks, start_walks

N = 128


def _kernels(couplings: Couplings, spins: Array) -> tuple[Array, Array, Array, Walk]:
    zero, keys = jax.numpy.float32(0), jax.numpy.ones((spins.shape[1], 2), np.uint32)
    chains = couplings.sweep(couplings.narrow_chains(spins), zero, keys[0])
    walks = start_walks(couplings, spins.T, jax.numpy.full(len(keys), 5, np.float32))
    walks = advance_walks(couplings, walks, keys, jax.numpy.int32(20), zero)
    return couplings.spins(chains), couplings.fields(chains), couplings.arcsin_matmul(spins, zero + 1, zero), walks


def passes() -> bool:
    rng = np.random.default_rng(0)
    upper = np.triu(rng.integers(-3, 4, (N, N)) * (rng.random((N, N)) < 0.1), 1).astype(np.float64)
    Q, start = upper + upper.T, rng.choice(np.array([-1, 1], np.float32), (N, 4))
    matrix = sp.csr_array(Q)
    for couplings in (build.dense(matrix, N, roomy=True), build.tiled(matrix, build.tiling_of(matrix))):
        program = jax.jit(_kernels).lower(couplings, start).compile(compiler_options(0))
        spins, fields, product, walks = jax.device_get(program(couplings, start))
        holds = (
            'inlineable="false",xla_cpu_small_call="true"' in (program.as_text() or ""),
            (np.sum(spins * fields, axis=0) < np.sum(start * (Q @ start), axis=0)).all(),
            np.array_equal(fields, Q @ spins),
            np.allclose(product, Q @ start, atol=1e-3),
            np.array_equal(walks.fields, walks.spins @ Q) and (walks.clock == 20).all(),
        )
        if not all(holds):
            return False
    return True


if __name__ == "__main__":
    sys.exit(0 if passes() else 1)
