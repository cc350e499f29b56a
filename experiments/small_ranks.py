"""DEM at small ranks."""

from collections.abc import Iterator

from support import paper, ranks, summaries, tables

from dem_jax import plots
from dem_jax.runs import Run


def losses(sweep: ranks.Sweep) -> Iterator[list[str]]:
    """What each rank loses against the largest one on the same instances, in per cent of tabu's value."""
    *smaller, largest = sweep.ranks
    yield [f"loss against rank {largest}, %", *(f"rank {rank}" for rank in smaller)]
    for solver in sweep.papers + sweep.ours:
        for name, word in ranks.WORDS.items():
            lost = (sweep.gaps(solver, name, rank) - sweep.gaps(solver, name, largest) for rank in smaller)
            caveats = (summaries.caveat(sweep.cells[solver, rank]) for rank in sweep.ranks)
            yield [f"{paper.NAMES[solver]}, {word}{max(caveats)}", *map(summaries.with_margin, lost)]


def draw(cells: list[Run], settings: paper.Settings) -> None:
    sweep = ranks.Sweep(cells, settings)
    figure, panels = paper.figure(2 + bool(sweep.ours), width=10, sharey=True)
    for axes, (name, word) in zip(panels, ranks.WORDS.items(), strict=False):
        for solver in sweep.papers:
            sweep.plot(axes, solver, name)
        axes.set_title(f"The paper's methods: {word}")
    if sweep.ours:
        sweep.plot_ours(panels[2])
    for axes in panels:
        axes.legend(frameon=False)
    panels[0].set_ylabel("gap to tabu search, % (lower is better)")
    figure.suptitle(f"Small ranks: {sweep.title}")
    plots.save(figure, settings["stem"])
    tables.save(list(losses(sweep)), settings["stem"])


if __name__ == "__main__":
    paper.launch("small_ranks", ranks.compute, draw)
