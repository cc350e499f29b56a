"""Plots, and the one colour that each method has in all of them."""

import io
import os
import zlib
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dem_jax.core.files import write_atomically
from dem_jax.core.inputs import VectorLike
from dem_jax.families.kinematics import Arm

__all__ = ["arm", "colour", "save"]

# From Okabe and Ito's and Paul Tol's palettes for colour-blind readers. A peer has the colour of its method.
_COLOURS = {
    "auto": "#000000",
    "dem_annealed": "#009E73",
    "dem_rc": "#0072B2",
    "dem_exact": "#D55E00",
    "dem_angle": "#882255",
    "gw_sdp": "#777777",
    "burer2": "#CC79A7",
    "sa": "#E69F00",
    "tabu": "#332288",
    "sqa": "#999933",
    "sb": "#56B4E9",
    "protes": "#DDCC77",
}


def colour(method: str) -> str:
    """A solver's colour. Any other name gets one of the same palette, and always the same one.

    Args:
        method: a solver's name, or any other.

    Returns:
        A colour as Matplotlib takes it.

    Example:
        >>> from dem_jax import plots
        >>> plots.colour("auto")
        '#000000'
    """
    palette = list(_COLOURS.values())
    return _COLOURS.get(method, palette[1 + zlib.crc32(method.encode()) % (len(palette) - 1)])


def save(figure: Figure, stem: str | os.PathLike[str]) -> None:
    """Write `stem`.png and `stem`.pdf.

    Args:
        figure: a Matplotlib figure.
        stem: the path without its extension. Missing folders are made.

    Returns:
        Nothing.

    Example:
        >>> from dem_jax import plots
        >>> from matplotlib.figure import Figure
        >>> plots.save(Figure(), "figures/empty")
    """
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    for suffix, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
        content = io.BytesIO()
        figure.savefig(content, format=suffix, dpi=130, metadata=metadata)
        write_atomically(f"{os.fspath(stem)}.{suffix}", content.getvalue())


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
    axes = axes or Figure(figsize=(4.5, 4.5), layout="constrained").subplots()
    pose = instance.decode(x)
    axes.plot(*pose.points.T, "o-" if pose.feasible else "o--", color=colour("dem_rc"), linewidth=3, label="arm")
    axes.plot(0, 0, "s", color="black", markersize=9, label="base")
    axes.plot(*instance.goal, "*", color=colour("dem_exact"), markersize=16, label="goal")
    reach = 1.1 * max(instance.links.sum(), *abs(instance.goal), abs(pose.points).max())
    title = f"{'Feasible' if pose.feasible else 'Infeasible'}, {pose.error:.3g} from the goal"
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xlabel="x", ylabel="y", title=title)
    axes.legend(frameon=False)
    return axes
