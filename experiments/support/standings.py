"""The benchmark's table and plot, from its saved runs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dem_jax import plots
from dem_jax.runs import Run
from support import paper, tables
from support.peers import PEERS


def time_to(trace: Sequence[Sequence[float]], sign: int, goal: float) -> float:
    """When a trace first was as good as `goal`; infinity if never."""
    return next((seconds for seconds, value in trace if sign * (value - goal) <= 1e-9 * max(abs(goal), 1e-3)), math.inf)


def times(ratio: float) -> str:
    return f"{ratio:.{0 if ratio >= 100 else 1}f}×" if ratio else "not reached"


class Standing:
    """The medians on one instance."""

    def __init__(self, name: str, cells: list[Run]) -> None:
        self.name, self.cells = name, paper.grouped(cells, lambda config: config["solver"])
        self.n, self.sign, self.seconds, self.known = (
            cells[0].config[key] for key in ("n", "sign", "seconds", "best_known")
        )
        self.best = self.known
        if self.best is None:
            self.best = self.sign * min(self.sign * cell.numbers["objective"] for cell in cells)
        peers = [name for name in self.cells if name in PEERS]
        finalists = [name for name in peers if len(self.cells[name]) > 1] or peers
        self.peer = min(finalists, key=lambda name: self.sign * self.median(name), default=None)

    def median(self, solver: str, number: str = "objective") -> float:
        return float(np.median([cell.numbers[number] for cell in self.cells[solver]]))

    def gap(self, value: Any, reference: float | None = None) -> Any:
        """In percent of `reference`, by default the best value known."""
        reference = self.best if reference is None else reference
        return 100 * self.sign * (value - reference) / (abs(reference) or 1)

    def sooner(self, solver: str) -> float:
        """The time that the best peer had, over the median time at which `solver` reached that peer's value."""
        assert self.peer is not None
        goal = self.median(self.peer)
        return self.seconds / float(
            np.median([time_to(cell.numbers["trace"], self.sign, goal) for cell in self.cells[solver]])
        )

    def cold(self, solver: str) -> float:
        return max(cell.numbers["cold_seconds"] for cell in self.cells[solver])

    def row(self, solvers: list[str], peers: list[str]) -> list[str]:
        def value(name: str) -> str:
            if name not in self.cells:
                return "not run"
            once = name in PEERS and len(self.cells[name]) == 1 < max(map(len, self.cells.values()))
            return f"({self.median(name):.8g})" if once else f"{self.median(name):.8g}"

        row = [self.name, str(self.n), "" if self.known is None else f"{self.known:.10g}", *map(value, solvers + peers)]
        row += [times(self.sooner(name)) if self.peer and name in self.cells else "" for name in solvers]
        return [*row, " / ".join(f"{self.cold(name):.1f}" for name in (*solvers, str(self.peer)) if name in self.cells)]

    def plot(self, axes: Axes) -> None:
        clock = np.geomspace(self.seconds / 300, self.seconds, 200)
        for solver, cells in self.cells.items():
            if solver in PEERS:
                marker, colour = "osD^v"[list(PEERS).index(solver)], plots.colour(PEERS[solver].method)
                axes.plot(
                    self.seconds, self.gap(self.median(solver)), marker, color=colour, label=solver, clip_on=False
                )
                continue
            curves = []
            for cell in cells:
                seconds, values = np.transpose(cell.numbers["trace"])
                curves.append(np.append(np.inf, self.gap(values))[np.searchsorted(seconds, clock, side="right")])
            axes.plot(
                clock, np.median(curves, axis=0), color=plots.colour(solver), label=solver, drawstyle="steps-post"
            )
        if self.peer:
            axes.axhline(self.gap(self.median(self.peer)), color=plots.colour(PEERS[self.peer].method), linestyle=":")
        axes.set_yscale("symlog", linthresh=0.1)
        axes.set_yticks([0, 0.05, 0.1, 0.3, 1, 3], ["0", "0.05", "0.1", "0.3", "1", "3"])
        axes.set(xscale="log", xlabel="seconds")
        axes.set_ylim(bottom=min(-0.005, axes.dataLim.ymin))
        axes.set_title(f"{self.name} (n = {self.n})", parse_math=False)


def _summary(standings: list[Standing], solver: str) -> list[str]:
    rivals = [each for each in standings if each.peer and solver in each.cells]
    behind = [each.gap(each.median(solver), each.median(str(each.peer))) for each in rivals]
    gset = [
        each.gap(each.median(solver))
        for each in standings
        if each.name[0] == "G" and each.known and solver in each.cells
    ]
    large = [each.sooner(solver) for each in rivals if each.n >= 1000]
    return [
        solver,
        f"{sum(gap <= 1e-6 for gap in behind)} of {len(behind)}",
        str(sum(gap < -1e-6 for gap in behind)),
        f"{max([0.0, *behind]):.3f}%",
        f"{np.mean(gset):.3f}%" if gset else "",
        times(math.prod(large) ** (1 / len(large))) if large else "",
    ]


def report(cells: list[Run], settings: dict[str, Any], out: Path) -> None:
    by_name = paper.grouped(paper.finished(cells), lambda config: config["instance"])
    standings = [Standing(str(name), by_name[str(name)]) for name in settings["instances"] if str(name) in by_name]
    if not standings:
        return
    solvers, peers = settings["solvers"], settings["peers"]
    header = ["instance", "n", "best known", *solvers, *peers, *(f"{name} sooner" for name in solvers), "cold start, s"]
    tables.save([header, *(each.row(solvers, peers) for each in standings)], out / "table")
    header = ["solver", "as good as the best peer", "better", "furthest behind", "mean Gset gap", "sooner, n from 1000"]
    tables.save([header, *(_summary(standings, solver) for solver in solvers)], out / "summary")
    shown = [each for each in standings if each.name in settings["plotted"]] or standings[:4]
    figure, panels = paper.figure(len(shown), width=2 + 2.4 * len(shown), sharey=True)
    for each, axes in zip(shown, panels, strict=True):
        each.plot(axes)
    panels[0].set_ylabel("gap to best known, % (lower is better)")
    entries = {label: line for axes in panels for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=5, frameon=False)
    plots.save(figure, out / "gap_against_time")
