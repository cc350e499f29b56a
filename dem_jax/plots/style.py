"""What all plots share: one colour for each method, the look of the axes, and saving."""

import io
import os
import zlib
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dem_jax.system.files import write_atomically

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
_LATER_COLOURS = {"dem_path": "#117733"}
"""These are not in the palette, so that every other name keeps its colour."""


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
    return (_COLOURS | _LATER_COLOURS).get(method, palette[1 + zlib.crc32(method.encode()) % (len(palette) - 1)])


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
    for suffix in ("png", "pdf"):
        write_atomically(f"{os.fspath(stem)}.{suffix}", rendered(figure, suffix))


class _Figure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=100)


def new_axes(width: float = 6.4, height: float = 3.8) -> Axes:
    axes = _Figure(figsize=(width, height), layout="constrained").subplots()
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def as_text(label: object) -> str:
    """Matplotlib would read what stands between dollar signs as a formula, and hide a label that starts with _."""
    return str(label).replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", str(label).startswith("_"))


def objective_label(sense: str | None) -> str:
    return "objective" if sense is None else f"objective ({'lower' if sense == 'min' else 'higher'} is better)"


def rendered(figure: Figure, suffix: str, dpi: int = 130) -> bytes:
    """The file's content, which is the same each time."""
    content, metadata = io.BytesIO(), {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
    with rc_context({"pdf.fonttype": 42}):  # TrueType, since publishers refuse Matplotlib's usual Type 3.
        figure.savefig(content, format=suffix, dpi=dpi, metadata=metadata[suffix])
    return content.getvalue()
