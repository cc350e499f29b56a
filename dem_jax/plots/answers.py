"""A picture of any answer, as a cut of its graph."""

from collections.abc import Hashable, Mapping

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from dem_jax.model.inputs import VectorLike, real_array
from dem_jax.model.problem import Problem
from dem_jax.plots.style import as_text, colour, new_axes

MOST_LABELLED = 40
MOST_REFINED = 400
LANDMARKS = 50


def cut(
    problem: Problem,
    x: VectorLike,
    positions: Mapping[Hashable, ArrayLike] | ArrayLike | None = None,
    axes: Axes | None = None,
) -> Axes:
    """Draw the graph of a problem's couplings, with the two sides of an assignment and the edges between them.

    Args:
        problem: a graph, or any other problem.
        x: an assignment, (n,).
        positions: a point for each variable, (n, 2), or a dict of them by label, as networkx's layouts give.
            By default, distances in the picture follow those in the graph.
        axes: where to draw. By default on a new figure.

    Returns:
        The axes.

    Example:
        >>> import dem_jax
        >>> path = dem_jax.from_maxcut({("a", "b"): 2, ("b", "c"): 3})
        >>> dem_jax.plots.cut(path, [1, 1, -1]).get_title()
        '1 of 2 edges are cut; objective 3'
    """
    axes, sides = axes or new_axes(5.5, 5), problem.to_spins(x)[: problem.n] > 0
    points, ends = _points(problem, positions), np.column_stack(problem.quadratic.tocoo().coords)
    is_cut, width = sides[ends[:, 0]] != sides[ends[:, 1]], float(np.clip(12 / np.sqrt(len(ends) + 1), 0.2, 1.8))
    axes.add_collection(
        LineCollection(list(points[ends[~is_cut]]), colors="#bbbbbb", lw=width, ls=":", label="not cut")
    )
    axes.add_collection(LineCollection(list(points[ends[is_cut]]), colors="#444444", lw=width, label="cut"))
    size = float(np.clip(6000 / (problem.n + 1), 2, 300))
    for side, marker, shade in ((sides, "o", colour("sb")), (~sides, "s", colour("sa"))):
        axes.scatter(points[side, 0], points[side, 1], size, shade, marker=marker, zorder=3)
    for label, (across, up) in zip(problem.labels, points if problem.n <= MOST_LABELLED else (), strict=False):
        axes.text(across, up, as_text(label), ha="center", va="center", fontsize=8)
    axes.set(
        aspect="equal", title=f"{is_cut.sum():,} of {len(ends):,} edges are cut; objective {problem.evaluate(x):.10g}"
    )
    axes.set_axis_off()
    axes.margins(0.08)
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)
    return axes


def _points(problem: Problem, positions: Mapping[Hashable, ArrayLike] | ArrayLike | None) -> np.ndarray:
    if positions is None:
        return _by_distances(problem.quadratic)
    if isinstance(positions, Mapping) and (missing := [label for label in problem.labels if label not in positions]):
        raise ValueError(f"positions has no point for {missing[0]!r}")
    listed = [positions[label] for label in problem.labels] if isinstance(positions, Mapping) else positions
    if (points := real_array(listed, "positions")).shape != (problem.n, 2):
        raise ValueError(f"positions must have the shape ({problem.n}, 2), not {points.shape}")
    return points


def _by_distances(upper: sp.csr_array) -> np.ndarray:
    """The principal components of the distances to a few landmarks (Brandes and Pich), refined on a small graph."""
    n, rng = upper.shape[0], np.random.default_rng(0)
    if n < 3:
        return np.eye(n, 2)
    landmarks = np.arange(n) if n <= MOST_REFINED else rng.permutation(n)[:LANDMARKS]
    hops = shortest_path(abs(upper), "D", directed=False, unweighted=True, indices=landmarks).T
    hops = np.minimum(hops, hops[np.isfinite(hops)].max() + 1)
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    points = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    points += rng.normal(scale=0.4 / n, size=(n, 2))  # Vertices with the same distances would hide each other.
    return _with_less_stress(points, hops) if n <= MOST_REFINED else points


def _with_less_stress(points: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Stress majorisation: each point moves to where the others would have it, with the near ones counting most."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(100):
        pushes = weights * hops / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pushes.sum(axis=1, keepdims=True) * points - pushes @ points)
    return points
