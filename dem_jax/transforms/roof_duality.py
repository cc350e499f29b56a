"""Fix spins by a maximum flow: the roof duality of Hammer, Hansen and Simeone.

The heaviest spin, which is usually the one that stands for the fields, is held at +1. Each coupling joins the literals
that satisfy it, and the flow runs from that spin's true literal to its false one. A literal that the flow can still
reach is true in every optimum. Where the other couplings can all be satisfied at once, the network falls into two
mirror images, and the minimum cut of one of them decides every spin.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from dem_jax.model.constraints import row_of_each_entry
from dem_jax.transforms.reductions import Reduction, literal_components, literal_ends, merged_into

MOST_DEGREE, LEAST_FIELDS = 16, 0.25
"""Frustrated couplings are tried only up to this mean degree, and if the fields have this share of their weight.
Otherwise the flow spreads among them and fixes nothing."""
SAMPLE = 100
"""Frustration among so many spins of a dense matrix shows at once that it is not worth a pass over the rest."""
CAPACITY_BITS = 60
"""The weights become whole numbers that add up to this many bits. Those of a proof are not rounded by that."""
FLOW_BITS = 28
"""SciPy's capacities have 32 bits, and each arc needs room for its reverse too."""
SECONDS_PER_WORK = 4e-8
"""A flow cannot be cut short. It takes about this times the arcs to the power 1.3."""


def roof_duality(matrix: sp.csr_array, seconds: float = math.inf) -> Reduction | None:
    """None if it fixes nothing, or would take more than `seconds`."""
    n, root = matrix.shape[0], int(np.argmax(np.diff(matrix.indptr)))
    is_dense = matrix.nnz > MOST_DEGREE * n
    if is_dense and _is_frustrated(matrix, np.setdiff1d(np.arange(min(n, SAMPLE)), root)):
        return None
    rows, columns = row_of_each_entry(matrix), matrix.indices
    first, second, weights = (each[rows < columns] for each in (rows, columns, matrix.data))
    is_field = (first == root) | (second == root)
    up, down = literal_components(n, first[~is_field], second[~is_field], weights[~is_field] < 0)
    is_frustrated = up == down
    sizes = np.abs(weights) * (is_frustrated[first] | is_frustrated[second])
    is_tried = is_frustrated & (not is_dense and sizes[is_field].sum() >= LEAST_FIELDS * sizes[~is_field].sum())

    is_node = np.append(is_tried | (up < down), is_tried | (down < up))
    is_node[[root, n + root]] = True
    tails, heads = literal_ends(n, first, second, weights < 0)
    is_arc = is_node[tails] & is_node[heads]
    if is_node.sum() == 2 or not can_afford(int(is_arc.sum()), seconds):
        return None
    unit = math.ldexp(1.0, math.frexp(np.abs(weights).sum())[1] - CAPACITY_BITS)
    capacities = np.rint(np.abs(np.tile(weights, 2)[is_arc]) / unit).astype(np.int64)
    network = sp.csr_array((capacities, (tails[is_arc], heads[is_arc])), (2 * n, 2 * n))
    is_true, is_false = np.split(_source_side(sp.csr_array(network + network.T), root, n + root), 2)

    is_fixed = is_true | is_false | ~is_frustrated
    if is_fixed.sum() <= 1:
        return None
    relation = np.where(is_true | (~is_false & (down < up)), 1, -1)
    return merged_into(matrix, np.where(is_fixed, root, np.arange(n)), relation)[0]


def can_afford(arcs: int, seconds: float) -> bool:
    return bool(SECONDS_PER_WORK * arcs**1.3 <= seconds)


def _is_frustrated(matrix: sp.csr_array, spins: np.ndarray) -> bool:
    block = matrix[spins][:, spins].tocoo()
    return bool(np.equal(*literal_components(len(spins), block.row, block.col, block.data < 0)).any())


def _source_side(network: sp.csr_array, source: int, sink: int) -> np.ndarray:
    """The least source side of a minimum cut, for capacities of 64 bits.

    A flow of their leading bits leaves little more to send. No minimum cut crosses an arc with more room than that,
    so most nodes are settled, and the rest are a small network with small capacities.
    """
    shift = max(int(network.data.max(initial=0)).bit_length() - FLOW_BITS, 0)
    coarse = sp.csr_array(((network.data >> shift).astype(np.int32), network.indices, network.indptr), network.shape)
    flow = maximum_flow(coarse, source, sink).flow
    is_reached = _reached(coarse - flow > 0, source)
    if not shift:
        return is_reached
    residual = sp.csr_array(network - flow.astype(np.int64) * (1 << shift))
    most_left = int(residual[is_reached][:, ~is_reached].sum())
    with_source, with_sink = _reached(residual > most_left, source), _reached(most_left < residual.T, sink)
    is_open = ~(with_source | with_sink)
    node, arcs = np.where(is_open, 1 + np.cumsum(is_open), with_sink), residual.tocoo()
    is_kept, size = node[arcs.row] != node[arcs.col], 2 + int(is_open.sum())
    rest = sp.csr_array((arcs.data[is_kept], (node[arcs.row[is_kept]], node[arcs.col[is_kept]])), (size, size))
    return _source_side(rest.minimum(most_left + 1), 0, 1)[node]


def _reached(arcs: sp.sparray, start: int) -> np.ndarray:
    return np.bincount(breadth_first_order(arcs, start, return_predecessors=False), minlength=arcs.shape[0]) > 0
