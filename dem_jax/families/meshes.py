"""Cut a mesh into parts of equal size, across as few edges as possible."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.families.synthetic import checked_count
from dem_jax.model.inputs import VectorLike
from dem_jax.model.limits import check_size
from dem_jax.model.matrices import from_ising, from_qubo
from dem_jax.model.problem import Problem

LONGEST_EDGE = 3.0
"""In typical distances between neighbours. The triangulation's longer edges only line its hull."""


class Partitioned(NamedTuple):
    """The part of each vertex, the size of each part, the edges between parts, and whether the rows all hold."""

    part: np.ndarray
    sizes: tuple[int, ...]
    cut: int
    feasible: bool


@dataclass(frozen=True, eq=False)
class Mesh:
    """`points` is (n, 2), and `edges` has a pair of vertices in each row."""

    problem: Problem
    points: np.ndarray
    edges: np.ndarray
    parts: int

    def decode(self, x: VectorLike) -> Partitioned:
        """If the answer has a vertex in several parts or in none, it counts for the first."""
        is_set = self.problem.to_spins(x)[: self.problem.n] > 0
        part = is_set.astype(int) if self.parts == 2 else is_set.reshape(-1, self.parts).argmax(axis=1)
        sizes, cut = np.bincount(part, minlength=self.parts), np.count_nonzero(np.diff(part[self.edges]))
        return Partitioned(part, tuple(sizes.tolist()), int(cut), not self.problem.violations(x))


def mesh_partition(n: int, parts: int = 2, seed: int = 0) -> Mesh:
    """Partition the Delaunay mesh of random points in a square. The objective is the number of edges that are cut.

    Two parts take one spin for each vertex, and a balance. More take one-hot bits for each vertex.

    Args:
        n: the number of vertices.
        parts: how many there are. Each holds at most n / parts vertices, rounded up.
        seed: the same seed gives the same instance.

    Returns:
        An instance with a `problem`, its `points` and `edges`, and a `decode` that gives the `part` of each vertex.

    Example:
        >>> import dem_jax
        >>> mesh = dem_jax.families.mesh_partition(12)
        >>> mesh.decode(dem_jax.solve(mesh.problem).x).sizes
        (6, 6)
    """
    from scipy.spatial import Delaunay  # It is slow to import, and no other family needs it.

    checked_count(n, "n", max(checked_count(parts, "parts", 2), 3))
    check_size(n * parts, 3 * n * parts)
    points = np.random.default_rng(seed).random((n, 2))
    sides = Delaunay(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    edges = np.unique(np.sort(sides), axis=0)
    edges = edges[np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) < LONGEST_EDGE / n**0.5]
    graph = sp.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(n, n))
    if parts == 2:
        problem = from_ising(None, -graph / 2, offset=len(edges) / 2).subject_to(np.ones(n), -(n % 2), n % 2)
    else:
        problem = from_qubo(-sp.kron(graph, sp.eye_array(parts)), offset=len(edges))
        problem = problem.subject_to(sp.kron(sp.eye_array(n), np.ones((1, parts))), 1, 1)
        problem = problem.subject_to(sp.kron(np.ones((1, n)), sp.eye_array(parts)), upper=-(-n // parts))
    return Mesh(problem, points, edges, parts)
