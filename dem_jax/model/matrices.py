"""Problems on bits or spins, from the matrices and graphs that users hand in."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse as sp

from dem_jax.model import dense, inputs
from dem_jax.model.inputs import MatrixLike, VectorLike
from dem_jax.model.problem import Problem, from_entries, from_terms

if TYPE_CHECKING:
    import networkx


def from_qubo(Q: MatrixLike, offset: float = 0.0, sense: str = "min") -> Problem:
    """The problem `sum of Q[i, j] x[i] x[j] + offset` over x in {0, 1}, summed over every entry given.

    Args:
        Q: (n, n): a nested list, a NumPy, JAX or SciPy sparse array, a pandas frame, or a dict keyed by pairs of
            labels.
        offset: a constant term.
        sense: "min" or "max".

    Returns:
        A `Problem` of n variables.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_qubo([[-2, 4], [0, -3]]).evaluate([1, 1])
        -1.0
    """
    upper, rest = _split(Q)
    return _with_couplings(from_entries("qubo", inputs.matrix_entries(rest, "Q"), offset=offset, sense=sense), upper)


def from_ising(h: "VectorLike | None", J: "MatrixLike | None", offset: float = 0.0, sense: str = "min") -> Problem:
    """The problem `h @ s + sum of J[i, j] s[i] s[j] + offset` over s in {-1, 1}, summed over every entry given.

    Args:
        h: a vector, (n,), a dict or a pandas series keyed by labels, or None.
        J: (n, n), in any form of `from_qubo`'s Q, or None.
        offset: a constant term.
        sense: "min" or "max".

    Returns:
        A `Problem` of n variables.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_ising([1, -2], {(0, 1): 3}).evaluate([-1, 1])
        -6.0
    """
    upper, rest = _split(J)
    return _with_couplings(from_entries("ising", *inputs.ising_terms(h, rest), offset, sense), upper)


def from_maxcut(W: "MatrixLike | networkx.Graph") -> Problem:
    """The heaviest cut of a graph: the most `sum of W[i, j]` over the edges whose ends are on different sides.

    Args:
        W: a symmetric adjacency matrix, (n, n), one triangle of it, or a networkx graph.

    Returns:
        A `Problem` to maximise, whose variables are the sides, -1 or 1.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_maxcut({("a", "b"): 2, ("b", "c"): 3}).evaluate([1, 1, -1])
        3.0
    """
    upper = None
    if not inputs.is_graph(W):
        is_symmetric = dense.is_square_array(W) and dense.is_symmetric(cast(np.ndarray, W))
        upper, rest = _split(W, both_triangles=False) if is_symmetric else (None, W)
        entries = inputs.each_edge_once(inputs.matrix_entries(rest, "W"))
    elif cast("networkx.Graph", W).is_directed():
        entries = inputs.each_edge_once(inputs.graph_entries(W))
    else:
        entries = inputs.graph_entries(W)
    return _with_couplings(from_entries("maxcut", entries, sense="max"), upper)


def _split(matrix: Any, both_triangles: bool = True) -> tuple[sp.csr_array | None, Any]:
    """A dense array as its couplings and its diagonal, which is far less work than a list of its entries."""
    upper = dense.folded(matrix, both_triangles) if dense.is_square_array(matrix) else None
    return upper, matrix if upper is None else sp.diags_array(matrix.diagonal().astype(np.float64))


def _with_couplings(problem: Problem, upper: sp.csr_array | None) -> Problem:
    if upper is None:
        return problem
    return from_terms(problem.kind, problem.sense, problem.linear, upper, problem.offset, problem._labels)
