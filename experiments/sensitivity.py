"""How much each method's result depends on its settings, on Gaussian instances."""

import numpy as np
from support import paper, summaries, tables

from dem_jax.runs import Run


def draw(cells: list[Run], settings: paper.Settings) -> None:
    yardstick = summaries.Yardstick(cells)

    def summarise(own: list[Run]) -> list[str]:
        gaps = [
            summaries.with_margin(yardstick.gaps(own, name)) if own[0].numbers[name] and yardstick.covers(own) else ""
            for name in ("expected", "objective")
        ]
        steps = np.median([cell.numbers["diagnostics"].get("steps", 0) for cell in own])
        return [*gaps, f"{steps:,.0f}", summaries.seconds(own)]

    tables.save(summaries.table(cells, ["gap of Φ, %", "of the best, %", "steps", "s"], summarise), settings["stem"])


if __name__ == "__main__":
    paper.launch("sensitivity", lambda settings: paper.table_cells(settings, "gaussian"), draw, shows_failures=True)
