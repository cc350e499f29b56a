"""DEM at small ranks, seed by seed."""

import numpy as np
from support import paper

from dem_jax import plots
from dem_jax.runs import Run


def draw(cells: list[Run], settings: paper.Settings) -> None:
    figure, panels = paper.figure(2, width=8, sharey=True)
    sweeps = [cell for cell in paper.finished(cells) if "ranks" in cell.config]
    for axes, name in zip(panels, ("expected", "best"), strict=True):
        for k, (solver, (cell, *_)) in enumerate(
            paper.grouped(sweeps, lambda config: config["solver"]["name"]).items()
        ):
            values, colour = np.array(cell.numbers[name]), plots.colour(solver)
            places = np.arange(len(values)) + 0.1 * k - 0.1
            axes.plot(places, values, ".", color=colour, alpha=0.4)
            axes.plot(places, values.mean(axis=1), marker="os^"[k % 3], color=colour, label=paper.NAMES[solver])
            axes.set_xticks(range(len(values)), cell.numbers["ranks"])
            axes.set(xlabel="rank", title=f"{name.capitalize()} objective, Gaussian n = {cell.config['problem']['n']}")
    panels[0].set_ylabel("objective (lower is better)")
    panels[1].legend(frameon=False, title="mean; dots are seeds")
    plots.save(figure, settings["stem"])


if __name__ == "__main__":
    paper.launch("small_ranks", paper.rank_cells, draw)
