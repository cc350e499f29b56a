"""Build couplings on the host, from a symmetric SciPy matrix with a zero diagonal. Nothing here compiles."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike

from dem_jax.kernels import evictions, tiles
from dem_jax.kernels.array import blocks
from dem_jax.kernels.base import Packed
from dem_jax.kernels.dense import DenseCouplings
from dem_jax.kernels.listed import ListedCouplings
from dem_jax.kernels.tiled import TiledCouplings
from dem_jax.kernels.trees import assemble
from dem_jax.model.dense import aligned_zeros, largest_size
from dem_jax.model.grids import common_step
from dem_jax.model.scales import row_norms, sums_by_row


class Tiling(NamedTuple):
    """How a matrix is to be cut into tiles.

    Attributes:
        order: the rows as the tiles have them, or None if the matrix is already in that order.
        colours: of the rows in that order.
        room: how many entries the tiles hold, with their own padding.
        narrow: what `narrow_type` gives.
    """

    order: np.ndarray | None
    colours: np.ndarray
    room: int
    narrow: tuple[type, float] | None


def prefers_dense(matrix: sp.csr_array) -> bool:
    """Dense kernels win on small matrices, and from a density of about 8%."""
    n = matrix.shape[0]
    return bool(n <= 64 or matrix.nnz >= 0.08 * n * n)


def tiling_of(matrix: sp.csr_array) -> Tiling:
    order, colours = tiles.tile_order(matrix)
    return Tiling(order, colours, tiles.room_needed(np.diff(matrix.indptr)[order], colours), narrow_type(matrix))


def dense(
    matrix: sp.csr_array,
    size: int | None = None,
    dtype: DTypeLike = np.float32,
    trace: float = 0.0,
    *,
    pack: bool = True,
    roomy: bool = False,
    may_halve: bool = False,
) -> DenseCouplings:
    """Dense couplings, padded to `size` spins if that is given.

    With `pack`, integer weights get a narrow copy. With `may_halve`, the matrix is held in float32 if that is exact.
    """
    entries = matrix.data.astype(np.float32 if may_halve else dtype, copy=False)
    entries = matrix.data.astype(dtype, copy=False) if may_halve and (entries != matrix.data).any() else entries
    (live, _), n = matrix.shape, size or matrix.shape[0]
    weights = aligned_zeros((n, n), entries.dtype)  # SciPy clears the rows that it is handed, so it gets no padding.
    sp.csr_array((entries, matrix.indices, matrix.indptr), shape=(live, n)).toarray(out=weights[:live])
    packed = _packed(matrix.data, weights) if pack and matrix.nnz else None
    return assemble(DenseCouplings, weights=weights, roomy=roomy, packed=packed, **_common(matrix, size, dtype, trace))


def from_array(weights: np.ndarray, unpadded: int | None) -> DenseCouplings:
    """Dense couplings that use this symmetric array as it is, with no narrow copy."""
    common = {
        "trace": np.zeros((), weights.dtype),
        "unpadded": None if unpadded is None else np.asarray(unpadded, np.int32),
        "largest": np.asarray(largest_size(weights) or 1, weights.dtype),
        "row_norms": np.sqrt(np.einsum("ij,ij->i", weights, weights)),
    }
    return assemble(DenseCouplings, weights=weights, roomy=False, packed=None, **common)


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
        bands=None,
        given=None,
        is_for_one_call=False,
        **_common(matrix, size, dtype, trace),
    )


def bands(matrix: sp.csr_array, size: int | None = None, dtype: DTypeLike = np.float32) -> tuple[blocks.Band, ...]:
    """The blocks for listed or tiled couplings of this matrix."""
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    return blocks.bands_of(matrix, size or matrix.shape[0], matrix.data.astype(dtype))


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
        places = np.asarray(layout.places)
    else:
        order = np.append(tiling.order, np.arange(matrix.shape[0], plain.n)).astype(np.int32)
        position = np.argsort(order).astype(np.int32)
        numbered = sp.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), shape=matrix.shape)
        numbered = numbered[tiling.order][:, tiling.order]  # Its values tell which entry went where.
        layout = tiles.build(numbered, tiling.colours, plain.n, room)
        places = np.empty(matrix.nnz, np.int32)
        places[numbered.data - 1] = layout.places
    tile_weights = aligned_zeros(layout.neighbours.shape, dtype)
    tile_weights.ravel()[places] = matrix.data
    layout = layout._replace(places=_padded(places, len(plain.weights), 0))
    packed = _packed_tiles(matrix, places, tile_weights, *tiling.narrow) if pack and tiling.narrow else None
    own = {"tiles": layout, "order": order, "position": position, "tile_weights": tile_weights, "packed": packed}
    return assemble(TiledCouplings, **vars(plain), **own)


def conflicts(adjacency: sp.csr_array, rewards: np.ndarray, size: int, entries: int | None) -> evictions.Conflicts:
    """A conflict graph that is padded to `size` vertices: as lists with room for `entries`, or else as a table."""
    n, pointers = adjacency.shape[0], _padded(adjacency.indptr.astype(np.int32), size + 1, adjacency.nnz)
    graph: evictions.Lists | evictions.Table
    if entries is None:
        ones = np.ones(adjacency.nnz, np.int8)
        graph = evictions.Table(sp.csr_array((ones, adjacency.indices, pointers), shape=(size, size)).toarray())
    else:
        graph = evictions.Lists(pointers, _padded(adjacency.indices.astype(np.uint32), entries, 0))
    scaled = np.ldexp(rewards, -np.frexp(rewards.max())[1]).astype(np.float32)
    degrees = np.diff(pointers).astype(np.float32)
    return evictions.Conflicts(np.asarray(n, np.int32), graph, _padded(scaled, size, 0), degrees)


def _common(matrix: sp.csr_array, size: int | None, dtype: DTypeLike, trace: float) -> dict[str, np.ndarray | None]:
    """The fields that every kind of couplings has, but for the weights."""
    norms = row_norms(matrix).astype(dtype)
    return {
        "trace": np.asarray(trace, dtype),
        "unpadded": None if size is None else np.asarray(matrix.shape[0], np.int32),
        "largest": np.asarray(largest_size(matrix.data) or 1, dtype),
        "row_norms": _padded(norms, size or len(norms), 0),
    }


def _padded(array: np.ndarray, length: int, value: int) -> np.ndarray:
    if len(array) == length:
        return array
    longer = aligned_zeros((length,), array.dtype)
    longer[: len(array)] = array
    if value:
        longer[len(array) :] = value
    return longer


def _packed(entries: np.ndarray, weights: np.ndarray) -> Packed | None:
    sizes = np.abs(entries)
    least, most = sizes.min(), sizes.max()
    if not (most < 2**15 * least and (most == least or np.array_equal(np.rint(sizes / least) * least, sizes))):
        return None
    unit = np.asarray(least, weights.dtype)
    return Packed(np.rint(weights / unit).astype(np.int8 if most < 2**7 * least else np.int16), unit)  # type: ignore[arg-type]


def narrow_type(matrix: sp.csr_array) -> tuple[type, float] | None:
    """The integers that can hold any field of a tiled matrix, and their unit. A hub adds its groups in 32 bits."""
    if not matrix.nnz or common_step(matrix.data[:1000]) is None:  # Real weights show in the first few.
        return None
    sizes, degrees = np.abs(matrix.data), np.diff(matrix.indptr)
    is_hub, unit, row_sums = tiles.is_hub(degrees), common_step(np.unique(sizes)), sums_by_row(matrix, sizes)
    if unit is None or row_sums.max() >= 2**30 * unit:
        return None
    most = max(row_sums[~is_hub].max(), tiles.SLOTS * sizes[np.repeat(is_hub, degrees)].max(initial=0)) / unit
    return None if round(most) >= 2**15 else (np.int8 if round(most) < 2**7 else np.int16, unit)


def _packed_tiles(
    matrix: sp.csr_array, places: np.ndarray, tile_weights: np.ndarray, integer: type, unit: float
) -> Packed:
    integers = aligned_zeros(tile_weights.shape, integer)
    integers.ravel()[places] = np.rint(matrix.data / unit)
    return Packed(integers, np.asarray(unit, tile_weights.dtype))  # type: ignore[arg-type]
