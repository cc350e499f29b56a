"""The paper's Table 1: every method on Gaussian instances."""

import numpy as np
from support import paper, summaries, tables

from dem_jax.runs import Run


def draw(cells: list[Run], settings: paper.Settings) -> None:
    yardstick = summaries.Yardstick(cells)

    def summarise(own: list[Run]) -> list[str]:
        shares = 1 - yardstick.gaps(own, "objective") / 100 if yardstick.covers(own) else None
        objective = np.mean(summaries.numbers(own, "objective"))
        return [f"{objective:.1f}", "" if shares is None else summaries.with_margin(shares, 4), summaries.seconds(own)]

    tables.save(summaries.table(cells, ["objective", "of tabu", "s"], summarise), settings["stem"])


if __name__ == "__main__":
    paper.launch("table1", lambda settings: paper.table_cells(settings, "gaussian"), draw, shows_failures=True)
