"""Convergence of exact DEM and DEM-RC at rank 2, from the same start, against iterations and against time."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from support import paper, schema, summaries, tables
from support.descents import first_to_reach, timed_descent

import dem_jax
from dem_jax import algorithms, plots
from dem_jax.runs import Run

COMPARED_AT = (10, 30, 100, 300)


def _descent(problem: dem_jax.Problem, config: paper.Settings) -> dict[str, Any]:
    method = getattr(algorithms, config["solver"]["name"])(rank=2)
    numbers = timed_descent(problem, method, config["seed"], config["solver"]["steps"], config["timings"])
    return {name: value for name, value in numbers.items() if name != "factor"}


def compute(settings: paper.Settings) -> Iterable[Run]:
    for instance in paper.gaussians(settings):
        yield paper.yardstick(settings, instance)
        problem = schema.make_instance(instance).problem
        for name, steps in settings["steps"].items():
            for seed in range(settings["seeds"]):
                config = {"problem": instance, "solver": {"name": name, "steps": steps}, "seed": seed}
                config["timings"] = settings["timings"]
                yield paper.saved_cell(settings, config, partial(_descent, problem, config), problem)


def _table(runs: dict[str, list[Run]], yardstick: summaries.Yardstick) -> Iterator[list[str]]:
    def gaps_after(steps: float, cells: list[Run]) -> np.ndarray:
        return np.array([np.interp(steps, cell.numbers["steps"], yardstick.gap(cell, "history")) for cell in cells])

    def nearly_done(cell: Run, axis: str) -> float:
        return first_to_reach(cell.numbers, cell.numbers["expected"] + 0.01 * abs(cell.numbers["expected"]), axis)

    yield ["", *(paper.NAMES.get(name, name) + summaries.caveat(cells) for name, cells in runs.items()), "difference"]
    for steps in (*COMPARED_AT, np.inf):
        gaps = [gaps_after(steps, cells) for cells in runs.values()]
        when = "at the end" if steps == np.inf else f"after {steps} iterations"
        yield [f"gap of Φ {when}, %", *map(summaries.with_margin, (*gaps, gaps[0] - gaps[-1]))]
    for axis, title, form in (("steps", "iterations", ",.0f"), ("times", "seconds", ".2g")):
        spans = ([nearly_done(cell, axis) for cell in cells] for cells in runs.values())
        yield [f"{title} to within 1% of its end", *(summaries.with_range(each, form) for each in spans), ""]


def _plot_band(axes: Axes, curves: list[tuple[list[float], np.ndarray]], name: str) -> None:
    """A run that has ended keeps its last value."""
    grid = np.geomspace(max(along[0] for along, _ in curves), max(along[-1] for along, _ in curves), 200)
    low, median, high = np.quantile([np.interp(grid, *curve) for curve in curves], [0.25, 0.5, 0.75], axis=0)
    axes.plot(grid, median, color=plots.colour(name), label=paper.NAMES.get(name, name))
    axes.fill_between(grid, low, high, color=plots.colour(name), alpha=0.2, linewidth=0)


def draw(cells: list[Run], settings: paper.Settings) -> None:
    yardstick = summaries.Yardstick(cells)
    runs = {name: [cell for cell in cells if cell.config["solver"]["name"] == name] for name in settings["steps"]}
    figure, panels = paper.figure(2, width=9, sharey=True)
    for name, own in runs.items():
        for axes, axis in zip(panels, ("steps", "times"), strict=True):
            _plot_band(axes, [(cell.numbers[axis][1:], yardstick.gap(cell, "history")[1:]) for cell in own], name)
    panels[0].set(xscale="log", xlabel="iterations", ylabel="gap of Φ to tabu search, % (lower is better)")
    panels[0].set_ylim(bottom=min(panels[0].dataLim.ymin, 0))
    panels[1].set(xscale="log", xlabel="seconds, without compilation")
    panels[0].legend(frameon=False, title="median and middle half")
    figure.suptitle(f"Convergence at rank 2 on {settings['instances']} Gaussian instances, n = {settings['n']}")
    plots.save(figure, settings["stem"])
    tables.save(list(_table(runs, yardstick)), settings["stem"])


if __name__ == "__main__":
    paper.launch("convergence", compute, draw)
