"""The effect of rank on the expected and the best objective of exact and clipped DEM, against GW-SDP."""

from collections.abc import Iterator

from support import paper, ranks, summaries, tables

from dem_jax import plots
from dem_jax.runs import Run


def comparisons(sweep: ranks.Sweep) -> Iterator[list[object]]:
    """Differences on the same instances, in per cent of tabu's value. Below zero, the first of the two is better."""
    first, *others = sweep.papers
    pairs = [(solver, "expected", "gw_sdp", "objective") for solver in sweep.papers]
    pairs += [(first, name, other, name) for other in others for name in ranks.WORDS]
    titles = [[f"{paper.NAMES[a]} {ranks.WORDS[b]}" for a, b in (pair[:2], pair[2:])] for pair in pairs]
    yield ["rank", *(" − ".join(title) for title in titles)]
    for rank in sweep.ranks:
        differences = [
            sweep.gaps(solver, name, rank) - sweep.gaps(other, its_name, 0 if other == "gw_sdp" else rank)
            for solver, name, other, its_name in pairs
        ]
        yield [f"{rank}{summaries.caveat(sweep.cells[first, rank])}", *map(summaries.with_margin, differences)]


def draw(cells: list[Run], settings: paper.Settings) -> None:
    sweep = ranks.Sweep(cells, settings)
    figure, panels = paper.figure(1 + bool(sweep.ours), width=10, sharey=True)
    for name in ranks.LINES:
        for solver in sweep.papers:
            sweep.plot(panels[0], solver, name)
        sweep.plot_sdp(panels[0], name)
    panels[0].set(title="The paper's methods", ylabel="gap to tabu search, % (lower is better)")
    if sweep.ours:
        sweep.plot_ours(panels[1])
    figure.suptitle(f"The effect of rank: {sweep.title}")
    figure.legend(loc="outside right center", frameon=False)
    plots.save(figure, settings["stem"])
    if sweep.papers:
        tables.save(list(comparisons(sweep)), settings["stem"])


if __name__ == "__main__":
    paper.launch("rank_effect", ranks.compute, draw)
