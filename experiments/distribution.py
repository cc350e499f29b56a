"""The distribution of rounded values, by the method that made the factor."""

from collections.abc import Iterable

import numpy as np
from support import paper

from dem_jax import plots
from dem_jax.runs import Run


def compute(settings: paper.Settings) -> Iterable[Run]:
    for row, solver in settings["rows"].items():
        options = {"record": True, "rounds": settings["rounds"], "steps": settings["steps"]}
        yield paper.solve(settings, {"name": "gaussian", "n": settings["n"], "seed": 0}, solver | options, row=row)


def draw(cells: list[Run], settings: paper.Settings) -> None:
    figure, (axes,) = paper.figure(width=9)
    cells = sorted(paper.finished(cells), key=lambda cell: cell.numbers["expected"])
    pooled = np.concatenate([cell.numbers["values"] for cell in cells])
    bins = np.linspace(pooled.min(), np.quantile(pooled, 0.997), 60)  # A few far outliers would squeeze the rest.
    for cell in cells:
        values, solver = np.array(cell.numbers["values"]), cell.config["solver"]
        label = f"{cell.config['row']}: {values.mean():.0f} ± {values.std():.0f}"
        shares = np.histogram(values, bins)[0] / len(values)
        axes.stairs(
            shares,
            bins,
            color=plots.colour("burer2" if solver.get("rank") == 2 else solver["name"]),
            linewidth=1.8,
            linestyle="--" if solver.get("rank") == 2 else "-",
            label=label,
        )
    title = f"Rounded values, Gaussian n = {cells[0].config['problem']['n']}"
    axes.set(xlabel="objective of one rounding (worst 0.3% not shown)", ylabel="share of roundings", title=title)
    figure.legend(loc="outside right center", frameon=False, title="mean ± standard deviation")
    plots.save(figure, settings["stem"])


if __name__ == "__main__":
    paper.launch("distribution", compute, draw)
