"""What the two experiments on the rank share: their runs, and the curves of the gap against the rank."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes

import dem_jax
from dem_jax import plots
from dem_jax.experiment.targets import make_instance, problem_of
from dem_jax.runs import Run
from support import paper, summaries

LINES = {"expected": "s--", "objective": "o-"}
WORDS = {"expected": "expected", "objective": "best"}


def compute(settings: paper.Settings) -> Iterable[Run]:
    for problem in paper.gaussians(settings):
        yield paper.yardstick(settings, problem)
        yield paper.solve(settings, problem, {"name": "gw_sdp"})
        for name in settings["solvers"]:
            yield from _swept(settings, problem, name)


def _swept(settings: paper.Settings, problem: paper.Settings, name: str) -> Iterable[Run]:
    """A saved run for each rank and seed. Those that are missing come from one `rank_sweep`, which `cap` cannot cut."""
    ranks, seeds, instance = settings["ranks"], range(settings["seeds"]), problem_of(make_instance(problem))
    options = paper.shortened(settings, paper.device_of(settings))
    sweep = functools.cache(lambda: dem_jax.rank_sweep(instance, name, ranks, seeds, **options))

    def lane(*place: int) -> paper.Settings:
        reason = "converged" if sweep().converged[place] else "steps"
        return {"expected": sweep().expected[place], "objective": sweep().best[place], "stop_reason": reason}

    for (row, rank), seed in itertools.product(enumerate(ranks), seeds):
        solver = paper.shortened(settings, {"name": name, "rank": rank, "replicas": 1})
        if name == "auto":  # It takes a rank, but is no pure function.
            yield paper.solve(settings, problem, solver, seed)
        else:
            config = paper.config_of(settings, problem, solver, seed)
            yield paper.saved_cell(settings, config, functools.partial(lane, row, seed), instance)


class Sweep:
    """The gaps to tabu search, by solver, rank and instance."""

    def __init__(self, cells: list[Run], settings: paper.Settings) -> None:
        self.yardstick, self.ranks = summaries.Yardstick(cells), sorted(settings["ranks"])
        self.cells = paper.grouped(cells, lambda config: (config["solver"]["name"], config["solver"].get("rank", 0)))
        self.papers = [name for name in settings["solvers"] if name not in paper.OURS]
        self.ours = [name for name in settings["solvers"] if name in paper.OURS]
        self.title = f"{settings['instances']} Gaussian instances, n = {settings['n']}; bands are 95% intervals"

    def gaps(self, solver: str, name: str, rank: int = 0) -> np.ndarray:
        return self.yardstick.gaps(self.cells[solver, rank], name)

    def plot(self, axes: Axes, solver: str, name: str) -> None:
        gaps = np.transpose([self.gaps(solver, name, rank) for rank in self.ranks])
        mean, margin, colour = gaps.mean(axis=0), summaries.margin(gaps), plots.colour(solver)
        label = f"{paper.NAMES[solver]}, {WORDS[name]}"
        filling = "none" if name == "expected" else colour  # So that both show where they coincide.
        axes.plot(self.ranks, mean, LINES[name], color=colour, label=label, markerfacecolor=filling, markersize=7)
        axes.fill_between(self.ranks, mean - margin, mean + margin, color=colour, alpha=0.12, linewidth=0)
        axes.set(xlabel="rank", xticks=self.ranks)

    def plot_sdp(self, axes: Axes, name: str) -> None:
        style = {"color": plots.colour("gw_sdp"), "linestyle": LINES[name][1:], "label": f"GW-SDP, {WORDS[name]}"}
        axes.axhline(self.gaps("gw_sdp", name).mean(), **style)  # type: ignore[arg-type]

    def plot_ours(self, axes: Axes) -> None:
        for solver in self.ours:
            for name in LINES:
                self.plot(axes, solver, name)
        axes.set_title("Not in the paper")
