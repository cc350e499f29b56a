"""The benchmark's plots."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from support import paper
from support.peers import PEERS

from benchmarking import reports
from benchmarking.standings import PEER, Side, Standing
from dem_jax import plots

MARKS: dict[str, dict[str, Any]] = {
    "sooner": {"color": "tab:blue", "marker": "o"},
    "later": {"color": "tab:orange", "marker": "o"},
    "does not reach the peer's value": {"color": "tab:red", "marker": "X"},
}


def leads(standings: list[Standing], sides: list[Side]) -> Figure:
    """A dot for each instance, by family and start."""
    families = reports.by_family(standings)
    figure = Figure(figsize=(2 + 2.6 * len(sides), 1.4 + 0.27 * len(families)), layout="constrained")
    panels = figure.subplots(1, len(sides), sharex=True, sharey=True, squeeze=False)[0]
    for axes, side in zip(panels, sides, strict=True):
        for height, own in enumerate(families.values()):
            for shift, each in zip(np.linspace(-0.25, 0.25, len(own) + 2)[1:-1], own, strict=True):
                if (ratio := each.sooner(side)) is not None:
                    kind = list(MARKS)[2 if each.verdict(side) == "worse" else ratio < 1]
                    axes.plot(ratio, height + shift, linestyle="", markersize=5, alpha=0.8, label=kind, **MARKS[kind])
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", title=side[1])
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.grid(axis="y", alpha=0.3)
    panels[0].set_yticks(range(len(families)), list(families), parse_math=False)
    panels[0].invert_yaxis()
    panels[len(panels) // 2].set_xlabel("the best peer's time to its own value, over ours")
    _legend(figure, panels)
    return figure


def gap_against_time(standings: list[Standing], sides: list[Side]) -> Figure:
    figure, panels = paper.figure(len(standings), width=2 + 2.4 * len(standings), sharey=True)
    for each, axes in zip(standings, panels, strict=True):
        _curves(axes, each, sides + each.peers)
    panels[0].set_ylabel("gap to best known, % (lower is better)")
    _legend(figure, panels)
    return figure


def _curves(axes: Axes, standing: Standing, sides: list[Side]) -> None:
    """Every curve counts from the call. Unless it is compiled, ours includes importing JAX and getting its programs."""
    clock = np.geomspace(standing.seconds / 1000, 1.1 * standing.seconds, 300)
    for solver, start in sides:
        curves = []
        for cell in standing.runs((solver, start)):
            seconds, values = np.reshape(sorted(cell.numbers["trace"]), (-1, 2)).T
            gaps = np.minimum.accumulate(np.append(np.inf, standing.gap(values)))
            curves.append(gaps[np.searchsorted(seconds, clock, side="right")])
        style: dict[str, Any] = {"color": plots.colour(solver), "linestyle": "--" if start == "cold" else "-"}
        if start == PEER:
            style = {"color": f"C{list(PEERS).index(solver)}" if solver in PEERS else None, "linewidth": 1}
        label = solver if start == PEER else f"{solver}, {start}"
        axes.plot(clock, np.sort(curves, axis=0)[len(curves) // 2], label=label, drawstyle="steps-post", **style)
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set_yticks([0, 0.05, 0.1, 0.3, 1, 3, 10], ["0", "0.05", "0.1", "0.3", "1", "3", "10"])
    axes.set(xscale="log", xlabel="seconds", ylim=(min(-0.005, axes.dataLim.ymin - 0.005), 20))
    axes.set_title(f"{standing.entry.name} (n = {standing.n})", parse_math=False)


def _legend(figure: Figure, panels: Any) -> None:
    entries = {label: line for axes in panels for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=7, frameon=False)
