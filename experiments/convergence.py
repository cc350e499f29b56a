"""Convergence of exact DEM and DEM-RC at rank 2, against iterations and against time.

Recording Φ costs more than a DEM-RC step, so each time comes from a run of that many steps without recording.
"""

from collections.abc import Iterable

import numpy as np
from support import paper

from dem_jax import plots
from dem_jax.runs import Run


def compute(settings: paper.Settings) -> Iterable[Run]:
    problem = {"name": "gaussian", "n": settings["n"], "seed": 0}
    for name, steps in settings["steps"].items():
        solver = {"name": name, "rank": 2, "rounds": 1, "replicas": 1}
        for seed in range(settings["seeds"]):
            yield paper.solve(settings, problem, solver | {"steps": steps, "record": True}, seed)
            for count in np.unique(np.geomspace(1, steps, settings["timings"]).round()):
                yield paper.solve(settings, problem, solver | {"steps": int(count)}, seed)


def draw(cells: list[Run], settings: paper.Settings) -> None:
    figure, (by_step, by_time) = paper.figure(2, width=8, sharey=True)
    for (solver, seed), group in paper.grouped(
        paper.finished(cells), lambda c: (c["solver"]["name"], c["seed"])
    ).items():
        history = next((cell.numbers["history"] for cell in group if cell.numbers["history"]), None)
        if history is None:
            continue
        timed = sorted(
            (cell.numbers for cell in group if not cell.numbers["history"]),
            key=lambda numbers: numbers["options"]["steps"],
        )
        seconds = np.maximum.accumulate([numbers["seconds"] - numbers["compile_seconds"] for numbers in timed])
        values = [history[min(numbers["diagnostics"]["steps"], len(history) - 1)] for numbers in timed]
        style = {"color": plots.colour(solver), "alpha": 0.8, "linestyle": "-" if solver == "dem_exact" else "--"}
        by_step.plot(np.arange(1, len(history)), history[1:], label=None if seed else paper.NAMES[solver], **style)  # type: ignore[arg-type]
        by_time.plot(seconds, values, marker=".", **style)  # type: ignore[arg-type]
    by_step.set(xscale="log", xlabel="iterations", ylabel="expected objective Φ (lower is better)")
    by_time.set(xscale="log", xlabel="seconds, without compilation")
    by_step.legend(frameon=False, title="one line per seed")
    figure.suptitle(f"Convergence at rank 2, Gaussian n = {cells[0].config['problem']['n']}")
    plots.save(figure, settings["stem"])


if __name__ == "__main__":
    paper.launch("convergence", compute, draw)
