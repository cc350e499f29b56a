"""Build couplings on the host, from a symmetric SciPy matrix with a zero diagonal. Nothing here compiles."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike

from dem_jax.core.grids import common_step
from dem_jax.core.scales import row_norms
from dem_jax.kernels import tiles
from dem_jax.kernels.base import Packed
from dem_jax.kernels.dense import DenseCouplings
from dem_jax.kernels.listed import ListedCouplings
from dem_jax.kernels.tiled import TiledCouplings
from dem_jax.kernels.trees import assemble


class Tiling(NamedTuple):
    """How a matrix is to be cut into tiles.

    Attributes:
        order: the rows as the tiles have them, or None if the matrix is already in that order.
        colours: of the rows in that order.
        room: how many entries the tiles hold, with their own padding.
    """

    order: np.ndarray | None
    colours: np.ndarray
    room: int


def prefers_dense(matrix: sp.csr_array) -> bool:
    """Dense kernels win on small matrices, and from a density of about 8%."""
    n = matrix.shape[0]
    return bool(n <= 64 or matrix.nnz >= 0.08 * n * n)


def tiling_of(matrix: sp.csr_array) -> Tiling:
    order, colours = tiles.tile_order(matrix)
    return Tiling(order, colours, tiles.room_needed(np.diff(matrix.indptr)[order], colours))


def dense(
    matrix: sp.csr_array,
    size: int | None = None,
    dtype: DTypeLike = np.float32,
    trace: float = 0.0,
    *,
    pack: bool = True,
    roomy: bool = False,
) -> DenseCouplings:
    """Dense couplings, padded to `size` spins if that is given. With `pack`, integer weights get a narrow copy."""
    n = size or matrix.shape[0]
    pointers = _padded(matrix.indptr, n + 1, matrix.nnz)
    weights = sp.csr_array((matrix.data.astype(dtype), matrix.indices, pointers), shape=(n, n)).toarray()
    packed = _packed(matrix.data, weights) if pack and matrix.nnz else None
    return assemble(DenseCouplings, weights=weights, roomy=roomy, packed=packed, **_common(matrix, size, dtype, trace))


def listed(
    matrix: sp.csr_array,
    size: int | None = None,
    entries: int | None = None,
    dtype: DTypeLike = np.float32,
    trace: float = 0.0,
) -> ListedCouplings:
    """Listed couplings, padded to `size` spins and to this many `entries` if those are given."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    n, entries = size or matrix.shape[0], entries or max(matrix.nnz, 1)
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return assemble(
        ListedCouplings,
        weights=_padded(matrix.data.astype(dtype), entries, 0),
        rows=_padded(rows, entries, n - 1),
        cols=_padded(matrix.indices.astype(np.int32, copy=False), entries, 0),
        pointers=_padded(matrix.indptr.astype(np.int32, copy=False), n + 1, matrix.nnz),
        **_common(matrix, size, dtype, trace),
    )


def tiled(
    matrix: sp.csr_array,
    tiling: Tiling,
    size: int | None = None,
    entries: int | None = None,
    dtype: DTypeLike = np.float32,
    trace: float = 0.0,
    *,
    pack: bool = True,
) -> TiledCouplings:
    """Tiled couplings, padded as by `listed` and packed as by `dense`. `entries` must be at least `tiling.room`."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    plain = listed(matrix, size, entries, dtype, trace)
    room = -(-(entries or tiling.room) // tiles.GROUP) * tiles.GROUP
    if tiling.order is None:
        order = position = None
        layout = tiles.build(matrix, tiling.colours, plain.n, room)
        places = layout.places
    else:
        order = np.append(tiling.order, np.arange(matrix.shape[0], plain.n)).astype(np.int32)
        position = np.argsort(order).astype(np.int32)
        numbered = sp.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), shape=matrix.shape)
        numbered = numbered[tiling.order][:, tiling.order]  # Its values tell which entry went where.
        layout = tiles.build(numbered, tiling.colours, plain.n, room)
        places = np.empty(matrix.nnz, np.int32)
        places[numbered.data - 1] = layout.places
    tile_weights = np.zeros(layout.neighbours.shape, dtype)
    tile_weights.ravel()[places] = matrix.data
    layout = layout._replace(places=_padded(np.asarray(places), len(plain.weights), 0))
    packed = _packed_tiles(matrix, tile_weights) if pack else None
    own = {"tiles": layout, "order": order, "position": position, "tile_weights": tile_weights, "packed": packed}
    return assemble(TiledCouplings, **vars(plain), **own)


def _common(matrix: sp.csr_array, size: int | None, dtype: DTypeLike, trace: float) -> dict[str, np.ndarray | None]:
    """The fields that every kind of couplings has, but for the weights."""
    norms = row_norms(matrix).astype(dtype)
    return {
        "trace": np.asarray(trace, dtype),
        "unpadded": None if size is None else np.asarray(matrix.shape[0], np.int32),
        "row_norms": _padded(norms, size or len(norms), 0),
    }


def _padded(array: np.ndarray, length: int, value: int) -> np.ndarray:
    if len(array) == length:
        return array
    longer = np.full(length, value, array.dtype)
    longer[: len(array)] = array
    return longer


def in_single_precision(couplings: DenseCouplings) -> DenseCouplings:
    """Float64 couplings that read their rows from a float32 copy, if that is exact."""
    narrow = np.asarray(couplings.weights, np.float32)
    packed = Packed(narrow, np.ones((), np.float64)) if np.array_equal(narrow, couplings.weights) else None  # type: ignore[arg-type]
    return assemble(DenseCouplings, **(vars(couplings) | {"packed": packed}))


def _packed(entries: np.ndarray, weights: np.ndarray) -> Packed | None:
    sizes = np.abs(entries)
    least, most = sizes.min(), sizes.max()
    if not (most < 2**15 * least and np.array_equal(np.rint(sizes / least) * least, sizes)):
        return None
    unit = np.asarray(least, weights.dtype)
    return Packed(np.rint(weights / unit).astype(np.int8 if most < 2**7 * least else np.int16), unit)  # type: ignore[arg-type]


def narrow_type(matrix: sp.csr_array) -> tuple[type, float] | None:
    """The integers that can hold any field of a tiled matrix, and their unit. A hub adds its groups in 32 bits."""
    sizes, is_hub = abs(matrix), tiles.is_hub(np.diff(matrix.indptr))
    row_sums, unit = sizes.sum(axis=1), common_step(sizes.data)
    if not (matrix.nnz and unit) or row_sums.max() >= 2**30 * unit:
        return None
    most = max(row_sums[~is_hub].max(), tiles.SLOTS * sizes[np.flatnonzero(is_hub)].data.max(initial=0)) / unit
    return None if round(most) >= 2**15 else (np.int8 if round(most) < 2**7 else np.int16, unit)


def _packed_tiles(matrix: sp.csr_array, tile_weights: np.ndarray) -> Packed | None:
    if (found := narrow_type(matrix)) is None:
        return None
    integer, unit = found
    return Packed(np.rint(tile_weights / unit).astype(integer), np.asarray(unit, tile_weights.dtype))  # type: ignore[arg-type]
