"""The curve (2/π) arcsin t, as the library's Φ of two spins whose rows have the inner product t."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from support import paper

from dem_jax import maths, plots
from dem_jax.runs import Run


def compute(settings: paper.Settings) -> Iterable[Run]:
    def curve() -> dict[str, Any]:
        angles, pair = np.linspace(0, np.pi, settings["points"]), np.array([[0, 1.0], [0, 0]])
        factors = np.stack([np.cos(np.outer(angles, [0, 1])), np.sin(np.outer(angles, [0, 1]))], axis=-1)
        return {"t": np.cos(angles), "expectation": jax.vmap(maths.expectation, (None, 0))(pair, jnp.asarray(factors))}

    yield paper.saved_cell(settings, {"points": settings["points"]}, curve)


def draw(cells: list[Run], settings: paper.Settings) -> None:
    figure, (axes,) = paper.figure(width=5)
    numbers = cells[0].numbers
    axes.plot(
        numbers["t"],
        numbers["expectation"],
        color=plots.colour("dem_exact"),
        label="(2/π) arcsin t: what DEM minimises",
    )
    axes.plot(numbers["t"], numbers["t"], "--", color=plots.colour("gw_sdp"), label="t: what the SDP minimises")
    axes.set(xlabel="$t = X_{ij}$", ylabel="weight of $Q_{ij}$", title="The expected product of two rounded spins")
    axes.legend(frameon=False)
    plots.save(figure, settings["stem"])


if __name__ == "__main__":
    paper.launch("arcsin", compute, draw)
