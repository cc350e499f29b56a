"""Convergence of exact DEM and DEM-RC at rank 2, from the same start, against iterations and against time."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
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


def draw(cells: list[Run], settings: paper.Settings) -> None:
    yardstick = summaries.Yardstick(cells)
    runs = {name: [cell for cell in cells if cell.config["solver"]["name"] == name] for name in settings["steps"]}
    figure, panels = paper.figure(2, width=9, sharey=True)
    for name, own in runs.items():
        for cell in own:
            label = paper.NAMES.get(name, name) if cell is own[0] else None
            for axes, axis in zip(panels, ("steps", "times"), strict=True):
                curve = cell.numbers[axis][1:], yardstick.gap(cell, "history")[1:]
                axes.plot(*curve, color=plots.colour(name), alpha=0.6, linewidth=1, label=label)
    panels[0].set(xscale="log", yscale="log", xlabel="iterations", ylabel="gap of Φ to tabu search, %")
    panels[0].set_yticks([3, 5, 10, 20, 50, 100], ["3", "5", "10", "20", "50", "100"])
    panels[0].tick_params(axis="y", which="minor", labelleft=False)
    panels[1].set(xscale="log", xlabel="seconds, without compilation")
    panels[0].legend(frameon=False, title="one line for each run")
    figure.suptitle(f"Convergence at rank 2 on {settings['instances']} Gaussian instances, n = {settings['n']}")
    plots.save(figure, settings["stem"])
    tables.save(list(_table(runs, yardstick)), settings["stem"])


if __name__ == "__main__":
    paper.launch("convergence", compute, draw)
