"""Where DEM wins on binary least squares, and where it loses. Run nothing else meanwhile.

    python experiments/inverse.py

The *ratio* of an answer is its residual over the planted signal's. Every run is a saved cell, and begins compiled.
"""

import copy
import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from omegaconf import DictConfig
from support import least_squares, peers, schema, summaries, tables

import dem_jax
from dem_jax import plots, runs
from dem_jax.api.warm import warm
from dem_jax.families.inverse import LeastSquares

Settings = dict[str, Any]
Pools = list[ProcessPoolExecutor]
RECOVERED = 1.02
"""The highest ratio that counts as a recovery."""


def _answer(given: LeastSquares, config: Settings, pools: Pools) -> np.ndarray:
    """Every method ends with a descent by single flips."""
    problem, method, seconds = given.problem, config["method"], config["seconds"]
    if method in ("box", "concave"):
        return dem_jax.polish(problem, [least_squares.in_the_box(given, seconds, is_concave=method == "concave")])[0]
    if method in peers.PEERS:
        peer = peers.Peer(method, problem, pools)
        peer.tune(seconds)
        return dem_jax.polish(problem, [peer.run(seconds, 0).x])[0]
    problem = problem.to_qubo() if config["form"] == "qubo" else problem
    if method == "auto":
        warm(problem)
    else:
        dem_jax.solve(problem, method, steps=1, polish=True)
    return np.where(dem_jax.solve(copy.copy(problem), method, time_limit=seconds, polish=True).x > 0, 1, -1)


def _ratios(
    settings: Settings, part: Settings, matrix: Settings, method: str, pools: Pools, form: str = "ising"
) -> np.ndarray:
    """One for each instance."""

    def measured(config: Settings) -> Settings:
        given = least_squares.instance(**config["problem"])
        found = given.decode(_answer(given, config, pools))
        return {"ratio": found.residual / given.planted_residual, "errors": found.errors}

    ratios = []
    for seed in range(settings["first_seed"], settings["first_seed"] + part["instances"]):
        config = {"problem": matrix | {"seed": seed}, "method": method, "form": form, "seconds": part["seconds"]}
        if (run := runs.cell(Path(settings["out"], "runs"), config, partial(measured, config))).error:
            raise SystemExit(f"{config} failed, and will be tried again next time: {run.error}")
        ratios.append(run.numbers["ratio"])
    print(matrix, method, form, np.round(ratios, 2), flush=True)
    return np.array(ratios)


def _recovery(settings: Settings, pools: Pools) -> None:
    part, rows = settings["recovery"], [["H", "tuned on", "form", "recovered", "ratio"]]
    for (name, matrix), form in itertools.product(part["matrices"].items(), part["forms"]):
        ratios = _ratios(settings, part, matrix, "auto", pools, form)
        count = f"{np.sum(ratios <= RECOVERED)} of {len(ratios)}"
        rows.append([name, "yes" if name in part["tuned"] else "no", form, count, summaries.with_range(ratios, ".3g")])
    tables.save(rows, Path(settings["out"], "recovery"))


def _map(settings: Settings, pools: Pools) -> None:
    part = settings["map"]
    methods, rows = part["methods"] + part["on_small_ones"], list[list[Any]]()
    figure = Figure(figsize=(1.35 * len(methods) + 1, 1.65 * len(part["grids"]) + 0.6), layout="constrained")
    panels = figure.subplots(len(part["grids"]), len(methods), squeeze=False, sharex="row", sharey="row")
    for row_of_panels, (name, grid) in zip(panels, part["grids"].items(), strict=True):
        own, ((axis, values),) = methods if grid["is_small"] else part["methods"], grid["conditioning"].items()
        cells = [grid["matrix"] | {axis: value, "noise": noise} for value in values for noise in grid["noises"]]
        ratios = np.array([[_ratios(settings, part, cell, method, pools) for cell in cells] for method in own])
        for k, cell in enumerate(cells):
            spreads = [summaries.with_range(each, ".3g") for each in ratios[:, k]]
            rows.append([name, cell[axis], cell["noise"], *spreads, *[""] * (len(methods) - len(own))])
        for axes, method, medians in zip(row_of_panels, own, np.median(ratios, axis=2), strict=False):
            best = np.median(ratios, axis=2).min(axis=0)
            image = _draw(axes, medians.reshape(len(values), -1), best, grid["noises"], values)
            axes.set_title(method, fontsize=9)
        for axes in row_of_panels[len(own) :]:
            axes.set_visible(False)
        row_of_panels[0].set_ylabel(f"{name}\n{axis}", fontsize=8)
    figure.suptitle("Median residual over the planted signal's", fontsize=10)
    figure.colorbar(image, ax=panels, label="times the best method's", format="{x:g}", aspect=40, pad=0.01)
    figure.supxlabel("noise", fontsize=9)
    plots.save(figure, Path(settings["out"], "map"))
    tables.save([["H", "conditioning", "noise", *methods], *rows], Path(settings["out"], "map"))


def _draw(axes: Any, medians: np.ndarray, best: np.ndarray, noises: list[float], values: list[float]) -> AxesImage:
    """The shade is the factor by which a method is behind the best."""
    behind = medians / best.reshape(medians.shape)
    image = axes.imshow(behind, cmap="Oranges", norm=LogNorm(1, 100, clip=True), origin="lower", aspect="auto")
    for (up, across), median in np.ndenumerate(medians):
        text = f"{median:.2f}" if median < 10 else f"{median:.0f}"
        axes.text(
            across, up, text, ha="center", va="center", fontsize=7, color="white" if behind[up, across] > 20 else "k"
        )
    axes.set_xticks(range(len(noises)), noises, fontsize=7)
    axes.set_yticks(range(len(values)), values, fontsize=7)
    return image


def _step_seconds(problem: dem_jax.Problem, steps: int) -> float:
    """Of the path, as the difference of a long and a short run on one core."""

    def seconds(count: int) -> float:
        began = time.perf_counter()
        dem_jax.solve(problem, "dem_path", steps=count, replicas=1, rounds=1, polish=False, fuse=False)
        return time.perf_counter() - began

    seconds(1)
    return (seconds(11 * steps) - seconds(steps)) / (10 * steps)


def _scaling_rows(settings: Settings) -> Iterator[list[Any]]:
    part = settings["scaling"]
    yield ["pixels", "ms a step", f"ratio after {part['seconds']} s", "wrong pixels"]
    for side in part["sides"]:
        problem = part["matrix"] | {"shape": [side, side], "seed": settings["first_seed"]}

        def measured(problem: Settings = problem) -> Settings:
            given = least_squares.instance(**problem)
            found = given.decode(dem_jax.solve(given.problem, time_limit=part["seconds"]).x)
            numbers = {"ratio": found.residual / given.planted_residual, "errors": found.errors}
            return numbers | {"step_seconds": _step_seconds(given.problem, part["steps"])}

        run = runs.cell(Path(settings["out"], "runs"), {"problem": problem, "scaling": part}, measured)
        if run.error:
            raise SystemExit(run.error)
        numbers = run.numbers
        yield [side**2, f"{1e3 * numbers['step_seconds']:.3g}", f"{numbers['ratio']:.3f}", numbers["errors"]]


def _scaling(settings: Settings, pools: Pools) -> None:
    tables.save(list(_scaling_rows(settings)), Path(settings["out"], "scaling"))


PARTS = {"recovery": _recovery, "map": _map, "scaling": _scaling}


@hydra.main(config_path="../conf", config_name="inverse", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = schema.with_parts(config, PARTS)
    with peers.workers() as pools:
        for part in settings["parts"]:
            PARTS[part](settings, pools)


if __name__ == "__main__":
    main()
