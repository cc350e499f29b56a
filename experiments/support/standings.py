"""The benchmark's tables and plot, from its saved runs."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dem_jax import plots
from dem_jax.core.files import write_atomically
from dem_jax.runs import Run
from support import paper, tables
from support.instances import is_as_good, time_to
from support.peers import PEERS

Side = tuple[str, str]
"""A solver and its start: cold, compiled, or for a peer "peer"."""
LARGE = 1000


def times(ratio: float) -> str:
    return f"{ratio:.{0 if ratio >= 100 else 1 if ratio >= 1 else 2}f}×" if ratio else "not reached"


def with_spread(seconds: list[float]) -> str:
    """The median, and the range over the seeds."""
    least, middle, most = (
        f"{each:.2g}" if each < 10 else "never" if each == math.inf else f"{each:.0f}" for each in _order(seconds)
    )
    return middle if least == most else f"{middle} ({least}–{most})"


def _order(values: list[float]) -> tuple[float, float, float]:
    return min(values), sorted(values)[len(values) // 2], max(values)


class Standing:
    """The medians on one instance. Of an even number of seeds, they are the worse of the middle two."""

    def __init__(self, name: str, cells: list[Run]) -> None:
        self.name, self.cells = name, paper.grouped(cells, lambda config: (config["solver"], config["start"]))
        self.n, self.sign, self.seconds, self.known = (
            cells[0].config[key] for key in ("n", "sign", "seconds", "best_known")
        )
        self.top = min(cells, key=lambda cell: self.sign * cell.numbers["objective"])
        self.best = self.top.numbers["objective"] if self.known is None else self.known
        peers = [side for side in self.cells if side[1] == "peer"]
        finalists = [side for side in peers if len(self.cells[side]) == max(len(self.cells[each]) for each in peers)]
        self.goal = self.sign * min((self.sign * self.value(side) for side in finalists), default=self.sign * self.best)
        self.peer = min(finalists, key=lambda side: _order(self.times(side))[1], default=None)

    def value(self, side: Side) -> float:
        return self.sign * _order([self.sign * cell.numbers["objective"] for cell in self.cells[side]])[1]

    def gap(self, value: Any, reference: float | None = None) -> Any:
        """In percent of `reference`, by default the best value known."""
        reference = self.best if reference is None else reference
        return 100 * self.sign * (value - reference) / (abs(reference) or 1) + 0.0

    def start_up(self, side: Side) -> float:
        return float(np.median([cell.numbers["start_up"] for cell in self.cells[side] if "start_up" in cell.numbers]))

    def times(self, side: Side, whole_process: bool = False) -> list[float]:
        """For each seed, the seconds to the best peer's value, or without peers to the best known."""
        ahead = self.start_up(side) if whole_process else 0.0
        return [ahead + time_to(cell.numbers["trace"], self.sign, self.goal) for cell in self.cells[side]]

    def sooner(self, side: Side) -> float:
        """The best peer's median time to its own value, over that of `side`. Cold, both count from their launch."""
        assert self.peer is not None
        theirs, ours = (_order(self.times(each, side[1] == "cold"))[1] for each in (self.peer, side))
        return theirs / ours

    def row(self, sides: list[Side]) -> list[str]:
        row = [self.name, str(self.n), "" if self.known is None else f"{self.known:.10g}"]
        row += [f"{self.value(side):.10g}" for side in sides]
        if self.peer is None:
            return row + [with_spread(self.times(side)) for side in sides]
        row += [f"{self.goal:.10g}", self.peer[0]]
        for side in sides:
            row += [with_spread(self.times(each, side[1] == "cold")) for each in (side, self.peer)]
            row.append(times(self.sooner(side)))
        return row

    def plot(self, axes: Axes) -> None:
        """Every curve counts from the call. A cold one includes compiling."""
        clock = np.geomspace(self.seconds / 1000, 1.1 * self.seconds, 300)
        for (solver, start), cells in self.cells.items():
            curves = []
            for cell in cells:
                seconds, values = np.transpose(sorted(cell.numbers["trace"]))
                gaps = np.minimum.accumulate(np.append(np.inf, self.gap(values)))
                curves.append(gaps[np.searchsorted(seconds, clock, side="right")])
            style: dict[str, Any] = {"color": plots.colour(solver), "linestyle": "--" if start == "cold" else "-"}
            if start == "peer":
                style = {"color": f"C{list(PEERS).index(solver)}", "linewidth": 1}
            label = solver if start == "peer" else f"{solver}, {start}"
            axes.plot(clock, np.sort(curves, axis=0)[len(curves) // 2], label=label, drawstyle="steps-post", **style)
        axes.set_yscale("symlog", linthresh=0.1)
        axes.set_yticks([0, 0.05, 0.1, 0.3, 1, 3, 10], ["0", "0.05", "0.1", "0.3", "1", "3", "10"])
        axes.set(xscale="log", xlabel="seconds", ylim=(min(-0.005, axes.dataLim.ymin - 0.005), 20))
        axes.set_title(f"{self.name} (n = {self.n})", parse_math=False)


def _header(sides: list[Side], has_peers: bool) -> list[str]:
    names = [start if len({solver for solver, _ in sides}) == 1 else f"{solver}, {start}" for solver, start in sides]
    header = ["instance", "n", "best known", *names]
    if not has_peers:
        return header + [f"{name}, s to the best known" for name in names]
    return [*header, "best peer", "which", *(each for name in names for each in (f"{name}, s", "peer, s", "sooner"))]


def _summary(standings: list[Standing], side: Side) -> list[str]:
    rivals = [each for each in standings if each.peer]
    level = [is_as_good(each.sign, each.value(side), each.goal) for each in rivals]
    ahead = [not is_as_good(each.sign, each.goal, each.value(side)) for each in rivals]
    # Beating the best known value on one graph must not make up for missing it on another.
    gset = [max(each.gap(each.value(side)), 0) for each in standings if each.name[0] == "G" and each.known]
    large = [each.sooner(side) for each in rivals if each.n >= LARGE]
    return [
        f"{sum(level)} of {len(level)}",
        str(sum(ahead)),
        *([f"{np.mean(gset):.4f}%", f"{max(gset):.3f}%"] if gset else ["", ""]),
        times(math.prod(large) ** (1 / len(large))) if large else "",
        f"{sum(ratio < 1 for ratio in large)} of {len(large)}",
    ]


def _save_records(standings: list[Standing], out: Path) -> None:
    """An answer that beats the best known value, as one line for each variable."""
    for each in standings:
        if (
            each.known is not None and each.gap(each.top.numbers["objective"]) < -1e-5
        ):  # Published values may be rounded.
            (out / "records").mkdir(exist_ok=True)
            lines = "".join(f"{value}\n" for value in each.top.numbers["x"])
            write_atomically(out / "records" / f"{Path(each.name).name}.txt", lines.encode())
            print(f"{each.name}: {each.top.numbers['objective']:.10g} beats the best known, {each.known:.10g}")


def report(cells: list[Run], settings: dict[str, Any], out: Path) -> None:
    by_name = paper.grouped(paper.finished(cells), lambda config: config["instance"])
    sides = [(solver, start) for solver in settings["solvers"] for start in settings["starts"]]
    standings = [Standing(name, by_name[name]) for name in settings["instances"] if name in by_name]
    has_peers = any(each.peer for each in standings)
    standings = [each for each in standings if set(sides) <= set(each.cells) and bool(each.peer) == has_peers]
    if not standings:
        return
    tuned = {str(name) for names in settings["tuned"].values() for name in names}
    halves = {
        "tuned": [each for each in standings if each.name in tuned],
        "reported": [each for each in standings if each.name not in tuned],
    }
    tables.save([_header(sides, has_peers), *(each.row(sides) for each in standings)], out / "table")
    header = ["solver", "start", "instances", "as good as the best peer", "better", "mean Gset gap", "worst"]
    rows = [
        [*side, name, *_summary(part, side)]
        for side in sides
        for name, part in (halves | {"all": standings}).items()
        if part
    ]
    tables.save([[*header, f"sooner, n from {LARGE:,}", "later on"], *rows], out / "summary")
    _save_records(standings, out)

    shown = [each for each in standings if each.name in settings["plotted"]] or standings[:4]
    figure, panels = paper.figure(len(shown), width=2 + 2.4 * len(shown), sharey=True)
    for each, axes in zip(shown, panels, strict=True):
        each.plot(axes)
    panels[0].set_ylabel("gap to best known, % (lower is better)")
    entries = {label: line for axes in panels for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=7, frameon=False)
    plots.save(figure, out / "gap_against_time")
