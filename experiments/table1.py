"""The paper's Table 1: every method on Gaussian instances."""

from support import paper, tables

from dem_jax.runs import Run


def summarise(cells: list[Run], tabu: list[Run]) -> list[str]:
    objective = paper.mean(cells, "objective")
    return [
        f"{objective:.1f}",
        f"{objective / paper.mean(tabu, 'objective'):.4f}" if tabu else "",
        paper.seconds(cells),
    ]


def draw(cells: list[Run], settings: paper.Settings) -> None:
    tables.save(paper.table(cells, ["objective", "of tabu", "s"], summarise), settings["stem"])


if __name__ == "__main__":
    paper.launch("table1", lambda settings: paper.table_cells(settings, "gaussian"), draw)
