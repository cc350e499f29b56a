"""From a user's matrices to couplings."""

import operator
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from dem_jax.kernels import build, listed, trees
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.dense import DenseCouplings
from dem_jax.model.frames import is_frame
from dem_jax.model.inputs import matrix_entries

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO

    from dem_jax.model.problem import Problem

Matrix: TypeAlias = "Couplings | ArrayLike | BCOO | sp.sparray | Problem"
"""Q in any form that the pure functions take."""
FLOAT32_REACH = 1e32
"""Float32 goes to 1e±38. The rest is for sums of entries, and for their last digits."""


class _OnHost(NamedTuple):
    matrix: sp.csr_array  # symmetric, with a zero diagonal
    trace: float
    dtype: np.dtype


def as_couplings(
    Q: Matrix,
    sparse: bool | None = None,
    dtype: DTypeLike | None = None,
    *,
    size: int | None = None,
    entries: int | None = None,
) -> Couplings:
    """Store the matrix of s'Qs in the layout that the kernels run fastest on.

        couplings = (Q + Q') / 2 - diag(Q),  with the trace kept beside it

    That leaves s'Qs as it is for all spins s. The layout is worked out on the host, so call this outside `jit`.

    Args:
        Q: a NumPy or JAX array, a BCOO or a SciPy sparse matrix, of shape (n, n). Or a `Problem` without constraints:
            then the energy is its `sign` times its objective, and its `from_spins` translates the answers.
        sparse: whether to store only the entries that are not zero. By default the density decides.
        dtype: the precision. By default that of Q, which is at most float32 unless JAX is in x64 mode.
        size: pad to this many spins. The added ones are coupled to nothing, so they change no energy.
        entries: pad sparse couplings to hold this many entries. Those of the same `size` and `entries` have the
            same shapes whatever their patterns, and so share compiled programs.

    Returns:
        A pytree that every pure function takes in place of Q. Its `n` is the number of spins, padding included.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> couplings = maths.as_couplings(jnp.array([[0.0, 1.0], [1.0, 0.0]]), size=3)
        >>> couplings.n, float(maths.energy(couplings, jnp.array([1, -1, 1])))
        (3, -2.0)
    """
    host = _on_host(Q)
    if size is not None and operator.index(size) < host.matrix.shape[0]:
        raise ValueError(f"size is {size}, but Q has {host.matrix.shape[0]} rows")
    dtype = host.dtype if dtype is None else dtype
    _check_range(host.matrix.data, dtype)
    if sparse is None:
        sparse = entries is not None or not build.prefers_dense(host.matrix)
    if not sparse:
        return jax.device_put(build.dense(host.matrix, size, dtype, host.trace))
    tiling = build.tiling_of(host.matrix)
    if entries is not None and operator.index(entries) < tiling.room:
        raise ValueError(f"entries is {entries}, but the tiles of this matrix need {tiling.room}")
    has_own_shapes = entries is None
    tiled = build.tiled(host.matrix, tiling, size, entries, dtype, host.trace, pack=has_own_shapes)
    bands = build.bands(host.matrix, size, dtype) if has_own_shapes else None
    return jax.device_put(trees.replaced(tiled, bands=bands))


def stack_couplings(
    matrices: Iterable[Matrix], sparse: bool | None = None, dtype: DTypeLike | None = None
) -> Couplings:
    """Pad matrices of any sizes and patterns to a common shape, and stack them for `vmap`.

        lane k = [[Q_k, 0], [0, 0]],  of the size of the largest

    Args:
        matrices: each in a form that `as_couplings` takes, of shape (n_k, n_k).
        sparse: as for `as_couplings`. By default they are dense only if each would be.
        dtype: as for `as_couplings`. By default the highest precision among them.

    Returns:
        Couplings whose arrays have the batch as their first axis. In lane k, the first n_k spins are those of Q_k.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import maths
        >>> batch = maths.stack_couplings([jnp.ones((2, 2)), jnp.ones((3, 3))])
        >>> jax.vmap(maths.energy, (0, None))(batch, jnp.ones(3)).tolist()
        [4.0, 9.0]
    """
    hosts = [_on_host(Q) for Q in matrices]
    if not hosts:
        raise ValueError("there are no matrices to stack")
    size = max(host.matrix.shape[0] for host in hosts)
    dtype = np.result_type(*{host.dtype for host in hosts}) if dtype is None else dtype
    for host in hosts:
        _check_range(host.matrix.data, dtype)
    if sparse is None:
        sparse = not all(build.prefers_dense(host.matrix) for host in hosts)
    lanes: list[Couplings]
    if sparse:
        tilings = [build.tiling_of(host.matrix) for host in hosts]
        entries = max(tiling.room for tiling in tilings)
        lanes = [
            build.tiled(h.matrix, t, size, entries, dtype, h.trace, pack=False)
            for h, t in zip(hosts, tilings, strict=True)
        ]
    else:
        lanes = [build.dense(host.matrix, size, dtype, host.trace, pack=False) for host in hosts]
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *lanes))


def coerce(Q: Matrix) -> Couplings:
    """Q as couplings. An array or a BCOO may be traced, and is treated alike whether it is or not."""
    if isinstance(Q, Couplings):
        if Q.row_norms.ndim > 1:
            raise ValueError(f"these couplings are a stack of {len(Q.row_norms)}; map over them with jax.vmap")
        return Q
    if sp.issparse(Q) or hasattr(Q, "spin_form"):
        return as_couplings(Q)
    if (bcoo := _as_bcoo(Q)) is not None:
        return _from_entries(bcoo.shape[0], bcoo.indices[:, 0], bcoo.indices[:, 1], _as_floats(bcoo.data))
    matrix = _as_floats(Q)
    _check_square(matrix.shape)
    return _from_array(matrix)


def with_rows(Q: Matrix, rows: ArrayLike, name: str) -> tuple[Couplings, Array]:
    """Q as couplings, and an array with one row for each spin, in one precision.

    A plain matrix and the array take the higher of their precisions. Couplings follow the array.
    """
    couplings, array = coerce(Q), jnp.asarray(rows)
    check_rows(couplings, array.shape, name)
    follows = isinstance(Q, Couplings) and jnp.issubdtype(array.dtype, jnp.floating)
    dtype = jnp.promote_types(array.dtype, np.float32 if follows else couplings.dtype)
    couplings = couplings if isinstance(Q, Couplings) else couplings.for_one_call()
    return couplings.astype(dtype), array.astype(dtype)


def check_rows(couplings: Couplings, shape: tuple[int, ...], name: str) -> None:
    if shape[:1] != (couplings.n,):
        raise ValueError(f"{name} must have one row for each of the {couplings.n} spins, but its shape is {shape}")


_from_entries = jax.jit(listed.from_entries, static_argnums=0)


@jax.jit
def _from_array(matrix: Array) -> Couplings:
    weights = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix / 2 + matrix.T / 2)
    return DenseCouplings(weights, jnp.trace(matrix), None)


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"Q must be a square matrix, but its shape is {shape}")
    if not shape[0]:
        raise ValueError("Q has no rows")


def _precision(dtype: np.dtype) -> np.dtype:
    """Whole numbers take JAX's default precision. Half precision is too coarse for sums of couplings."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"Q must hold real numbers, not {dtype}")
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def _as_floats(values: Matrix) -> Array:
    array = values if isinstance(values, Array) else _as_array(values)
    if isinstance(array, np.ndarray):
        _check_range(array, _precision(array.dtype))
    return jnp.asarray(array, _precision(array.dtype))


def _check_range(entries: np.ndarray, dtype: DTypeLike) -> None:
    """Float64 entries may be so large or so small that float32 cannot hold their energies."""
    if entries.dtype == np.float64 and np.dtype(dtype) == np.float32:
        largest = max(entries.max(initial=0), -entries.min(initial=0))
        if largest and not 1 / FLOAT32_REACH <= largest <= FLOAT32_REACH:
            raise ValueError(f"Q's largest entry is {largest:.3g}, which is beyond float32. Scale Q, or use x64 mode")


def _as_array(Q: Matrix) -> np.ndarray:
    """The columns of a pandas frame are put in the order of its rows."""
    return matrix_entries(Q, "Q").matrix().toarray() if is_frame(Q) else np.asarray(Q)


def _as_bcoo(Q: Matrix) -> "BCOO | None":
    """Q as a BCOO with one list of entries, or None if it is not one of JAX's sparse matrices."""
    sparse = sys.modules.get("jax.experimental.sparse")  # Slow to import, and loaded already if Q is from it.
    if sparse is None or not isinstance(Q, sparse.BCOO | sparse.BCSR):
        return None
    _check_square(Q.shape)
    bcoo = Q if isinstance(Q, sparse.BCOO) else Q.to_bcoo()
    return bcoo.update_layout(n_batch=0, n_dense=0) if bcoo.n_batch or bcoo.n_dense else bcoo


def _spin_form(problem: "Problem") -> tuple[sp.csr_array, float]:
    if problem.constraints:
        raise ValueError(
            "a matrix cannot hold this problem's constraints; pass problem.with_penalties(), or its spin_form()[0] "
            "and give the algorithm constraints=maths.as_constraints(*problem.spin_constraints())"
        )
    return problem.spin_form()


def _on_host(Q: Matrix) -> _OnHost:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(Q)):
        raise TypeError("couplings are laid out on the host, so Q cannot be traced; pass it to the function as it is")
    trace = 0.0
    if hasattr(Q, "spin_form"):
        Q, trace = _spin_form(Q)  # type: ignore[arg-type]
    if isinstance(Q, Couplings) or _as_bcoo(Q) is not None:
        with jax.ensure_compile_time_eval():
            couplings = coerce(Q)
            rows, cols, weights = np.broadcast_arrays(*couplings.ends(jnp.arange(couplings.n)), couplings.weights)
            used, n, trace = weights != 0, int(couplings.live), float(couplings.trace)
        Q = sp.coo_array((weights[used], (rows[used], cols[used])), shape=(n, n))
    given: np.ndarray | sp.sparray = Q if sp.issparse(Q) else _as_array(Q)
    _check_square(given.shape)
    dtype, matrix = _precision(given.dtype), sp.csr_array(given.astype(np.float64))
    if not np.isfinite(matrix.data).all():
        raise ValueError("Q has an entry that is not finite")
    trace += matrix.trace()
    matrix = sp.csr_array((matrix + matrix.T) / 2 - sp.diags_array(matrix.diagonal()))
    matrix.eliminate_zeros()
    return _OnHost(matrix, trace, dtype)
