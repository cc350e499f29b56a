"""Build dense or sparse couplings from a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from dem_jax.maths import tiles
from dem_jax.maths.base import Couplings
from dem_jax.maths.dense import DenseCouplings
from dem_jax.maths.sparse import SparseCouplings


def prefers_dense(matrix: sp.csr_array) -> bool:
    """Dense kernels win on small matrices, and from a density of about 8%."""
    n = matrix.shape[0]
    return bool(n <= 64 or matrix.nnz >= 0.08 * n * n)


def as_couplings(Q: Any, sparse: bool | None = None, dtype: Any = np.float32) -> Couplings:
    """The couplings of s'Qs for a square NumPy, JAX or SciPy sparse matrix. Call this outside `jit`.

    Q is made symmetric, which leaves s'Qs as it is. The layout follows the density unless `sparse` says which.
    """
    matrix = sp.csr_array(Q if sp.issparse(Q) else np.asarray(Q, np.float64), dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"Q must be a square matrix, but its shape is {matrix.shape}")
    trace = matrix.trace()
    matrix = sp.csr_array((matrix + matrix.T) / 2 - sp.diags_array(matrix.diagonal()))
    matrix.eliminate_zeros()
    if prefers_dense(matrix) if sparse is None else not sparse:
        return jax.device_put(dense_couplings(matrix, dtype, trace))
    order, colours = tiles.tile_order(matrix)
    return jax.device_put(sparse_couplings(matrix, colours, order, dtype, trace))


def coerce(Q: Any) -> Couplings:
    """Couplings as they are; a plain array, which may be traced, as dense couplings."""
    if isinstance(Q, Couplings):
        return Q
    if sp.issparse(Q):
        return as_couplings(Q)
    matrix = jnp.asarray(Q) * 1.0
    weights = (matrix + matrix.T) / 2 - jnp.diag(jnp.diag(matrix))
    return DenseCouplings(
        weights, jnp.linalg.norm(weights, axis=1), jnp.trace(matrix), weights, jnp.ones((), weights.dtype)
    )


def row_norms(matrix: sp.csr_array) -> np.ndarray:
    return np.sqrt(matrix.power(2).sum(axis=1))


def dense_couplings(matrix: sp.csr_array, dtype: Any = np.float32, trace: float = 0.0) -> Couplings:
    """Host arrays for a symmetric matrix with a zero diagonal."""
    weights = matrix.astype(dtype).toarray()
    packed, unit = weights, 1.0
    if matrix.nnz:
        sizes = np.abs(matrix.data)
        least, most = sizes.min(), sizes.max()
        if most < 2**15 * least and np.array_equal(np.rint(sizes / least) * least, sizes):
            packed, unit = np.rint(weights / dtype(least)).astype(np.int8 if most < 2**7 * least else np.int16), least
    fields: Any = (weights, row_norms(matrix).astype(dtype), dtype(trace), packed, dtype(unit))
    return DenseCouplings(*fields)


def sparse_couplings(
    matrix: sp.csr_array,
    colours: np.ndarray,
    order: np.ndarray | None = None,
    dtype: Any = np.float32,
    trace: float = 0.0,
) -> Couplings:
    """Host arrays for a symmetric matrix with a zero diagonal. Without `order`, it is already in tile order."""
    layout = tiles.build(matrix if order is None else matrix[order][:, order], colours, dtype)
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    csr = (rows, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    orders = (None, None) if order is None else (order.astype(np.int32), np.argsort(order).astype(np.int32))
    fields: Any = (matrix.data.astype(dtype), row_norms(matrix).astype(dtype), dtype(trace), *csr, layout, *orders)
    return SparseCouplings(*fields)
