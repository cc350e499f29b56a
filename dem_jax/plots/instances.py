"""Pictures of the answer to a family's instance."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dem_jax.families.inverse import LeastSquares
from dem_jax.families.kinematics import Arm
from dem_jax.families.meshes import Mesh
from dem_jax.model.inputs import VectorLike
from dem_jax.plots.style import colour, new_axes

SIGNAL_COLOURS = np.array([[25, 25, 25], [250, 250, 250], [213, 94, 0], [213, 94, 0]], np.uint8)
"""For -1 and +1, and for each of them where it is wrong."""


def signal(instance: LeastSquares, x: VectorLike, axes: Axes | None = None) -> Axes:
    """Draw the recovered spins in black and white, and in red where they are not the planted ones.

    Args:
        instance: from `deblurring`, `random_deblurring` or `channel`. One long axis is wrapped, as text is.
        x: an assignment, (n,).
        axes: where to draw. By default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from dem_jax import families, plots
        >>> plots.signal(families.deblurring([1, 0, 1], noise=0), [1, -1, 1]).get_title()
        '0 of 3 wrong; residual 0'
    """
    axes, found = axes or new_axes(4.5, 4.5), instance.decode(x)
    kinds = ((found.signal > 0) + 2 * (found.signal != instance.planted)).ravel()
    width = found.signal.shape[-1] if found.signal.ndim > 1 else math.ceil(len(kinds) ** 0.5)
    pixels = np.zeros((math.ceil(len(kinds) / width) * width, 4), np.uint8)
    pixels[: len(kinds), :3], pixels[: len(kinds), 3] = SIGNAL_COLOURS[kinds], 255
    axes.imshow(pixels.reshape(-1, width, 4), interpolation="nearest")
    axes.set_title(f"{found.errors:,} of {len(kinds):,} wrong; residual {found.residual:.4g}")
    axes.set_axis_off()
    return axes


def parts(instance: Mesh, x: VectorLike, axes: Axes | None = None) -> Axes:
    """Draw a mesh with a colour for each part, and the edges that are cut in black.

    Args:
        instance: from `mesh_partition`.
        x: an assignment, (n,).
        axes: where to draw. By default on a new figure.

    Returns:
        The axes.

    Example:
        >>> from dem_jax import families, plots
        >>> plots.parts(families.mesh_partition(3), [1, 1, 1]).get_title()
        'Infeasible: 0 of 3 edges are cut'
    """
    axes, found = axes or new_axes(5, 5), instance.decode(x)
    ends, lines = found.part[instance.edges], instance.points[instance.edges]
    is_cut, width = ends[:, 0] != ends[:, 1], float(np.clip(60 / np.sqrt(len(ends) + 1), 0.3, 2))
    shades = colormaps["tab10"](ends[~is_cut, 0] % 10)
    axes.add_collection(LineCollection(list(lines[~is_cut]), colors=shades, lw=width))
    axes.add_collection(LineCollection(list(lines[is_cut]), colors="black", lw=2 * width))
    title = f"{'' if found.feasible else 'Infeasible: '}{found.cut:,} of {len(ends):,} edges are cut"
    axes.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), title=title)
    axes.set_axis_off()
    return axes


def arm(instance: Arm, x: VectorLike, axes: Axes | None = None) -> Axes:
    """Draw the arm that `x` describes, and its goal.

    Args:
        instance: from `inverse_kinematics` or `random_arm`.
        x: an assignment, (n,).
        axes: where to draw. By default on a new figure.

    Returns:
        The axes, whose `figure` can be saved.

    Example:
        >>> from dem_jax import families, plots
        >>> plots.arm(families.inverse_kinematics([1], (1, 0), angles=4), [1, 0, 0, 0]).get_title()
        'Feasible, 0 from the goal'
    """
    axes = axes or new_axes(4.5, 4.5)
    pose = instance.decode(x)
    axes.plot(*pose.points.T, "o-" if pose.feasible else "o--", color=colour("dem_rc"), linewidth=3, label="arm")
    axes.plot(0, 0, "s", color="black", markersize=9, label="base")
    axes.plot(*instance.goal, "*", color=colour("dem_exact"), markersize=16, label="goal")
    reach = 1.1 * max(instance.links.sum(), *abs(instance.goal), abs(pose.points).max())
    title = f"{'Feasible' if pose.feasible else 'Infeasible'}, {pose.error:.3g} from the goal"
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="x", ylabel="y", title=title)
    axes.legend(frameon=False)
    return axes
