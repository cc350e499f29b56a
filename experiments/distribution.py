"""The distribution of rounded values, by the method that made the factor."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from support import paper, summaries, tables

from dem_jax import plots
from dem_jax.runs import Run


def compute(settings: paper.Settings) -> Iterable[Run]:
    for problem in paper.gaussians(settings):
        yield paper.yardstick(settings, problem)
        for row, solver in settings["rows"].items():
            options = {"record": True, "rounds": settings["rounds"]}
            yield paper.solve(settings, problem, paper.shortened(settings, solver) | options, row=row)


def _plot_rows(axes: Axes, gaps: dict[str, list[np.ndarray]], colours: dict[str, str]) -> None:
    """For each method a violin of its roundings, and for each instance their median and their middle 80%."""
    for place, (row, instances) in enumerate(gaps.items()):
        pooled = np.concatenate([values[:1000] for values in instances])
        pooled = pooled[pooled <= np.quantile(pooled, 0.995)]  # A few far tails would squeeze all else.
        violin = axes.violinplot([pooled], [place], orientation="horizontal", widths=0.9, showextrema=False)
        for body in violin["bodies"]:  # type: ignore[attr-defined]
            body.set(facecolor=colours[row], alpha=0.25)
        heights = place + np.linspace(-0.3, 0.3, len(instances))
        low, median, high = np.quantile(instances, [0.1, 0.5, 0.9], axis=1)
        axes.errorbar(median, heights, xerr=[median - low, high - median], fmt=".", color=colours[row], elinewidth=0.7)
    axes.set_yticks(range(len(gaps)), list(gaps), parse_math=False)
    axes.set_ylim(len(gaps) - 0.5, -0.5)


def draw(cells: list[Run], settings: paper.Settings) -> None:
    yardstick, solvers = summaries.Yardstick(cells), settings["rows"]
    rows = {row: [cell for cell in cells if cell.config.get("row") == row] for row in solvers}
    gaps = {row: [yardstick.gap(cell, "values") for cell in own] for row, own in rows.items()}
    colours = {row: plots.colour("burer2" if each.get("rank") == 2 else each["name"]) for row, each in solvers.items()}
    parts = {"The paper's methods": False, "Not in the paper": True}
    shown = {
        title: {row: gaps[row] for row in rows if (solvers[row]["name"] in paper.OURS) == is_ours}
        for title, is_ours in parts.items()
    }
    shown = {title: part for title, part in shown.items() if part}
    figure, panels = paper.stacked_figure([len(part) for part in shown.values()])
    for axes, (title, part) in zip(panels, shown.items(), strict=True):
        _plot_rows(axes, part, colours)
        axes.set_title(title, loc="left")
    panels[-1].set(xlabel="gap of one rounding to tabu search, % (lower is better)")
    figure.suptitle(f"Rounded values, Gaussian n = {settings['n']}; a bar is one instance's median and middle 80%")
    plots.save(figure, settings["stem"])

    body = [
        [row + summaries.caveat(rows[row]), *(summaries.with_margin(of(instances, axis=1)) for of in (np.mean, np.std))]
        for row, instances in gaps.items()
    ]
    tables.save([["Method", "mean gap, %", "standard deviation, %"], *body], settings["stem"])


if __name__ == "__main__":
    paper.launch("distribution", compute, draw)
