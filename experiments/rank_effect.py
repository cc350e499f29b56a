"""The effect of rank on the expected and the best objective of exact and clipped DEM, against GW-SDP."""

import numpy as np
from support import paper

from dem_jax import plots
from dem_jax.runs import Run


def draw(cells: list[Run], settings: paper.Settings) -> None:
    figure, (axes,) = paper.figure(width=8)
    for solver, (cell, *_) in paper.grouped(paper.finished(cells), lambda config: config["solver"]["name"]).items():
        numbers, colour = cell.numbers, plots.colour(solver)
        for name, line, marker in (("expected", "--", "s"), ("best", "-", "o")):
            style = {"color": colour, "linestyle": line, "label": f"{paper.NAMES[solver]}, {name}"}
            if solver == "gw_sdp":
                axes.axhline(numbers["objective" if name == "best" else name], **style)  # type: ignore[arg-type]
            else:
                axes.plot(numbers["ranks"], np.mean(numbers[name], axis=1), marker=marker, **style)  # type: ignore[arg-type]
                axes.set_xticks(numbers["ranks"])
        axes.set(
            xlabel="rank",
            ylabel="objective (lower is better)",
            title=f"Effect of rank, Gaussian n = {cell.config['problem']['n']}",
        )
    figure.legend(loc="outside right center", frameon=False)
    plots.save(figure, settings["stem"])


if __name__ == "__main__":
    paper.launch("rank_effect", paper.rank_cells, draw)
