"""The paper's Table 2: every method on inverse kinematics. As there, the objective leaves out the QUBO's constant."""

from support import paper, summaries, tables
from support.summaries import numbers

from dem_jax.runs import Run


def draw(cells: list[Run], settings: paper.Settings) -> None:
    yardstick = summaries.Yardstick(cells)

    def summarise(own: list[Run]) -> list[str]:
        objectives, share = numbers(own, "objective") - numbers(own, "offset"), ""
        if yardstick.covers(own):
            tabu = [yardstick.values[cell.instance] for cell in own] - numbers(own, "offset")
            share = summaries.with_margin(objectives / tabu, 3)
        feasible = [cell for cell in own if cell.numbers["feasible"]]
        error = summaries.with_range(numbers(feasible, "end_effector_error"), ".3f") if feasible else "none"
        return [f"{objectives.mean():.3f}", f"{len(feasible)} of {len(own)}", error, share, summaries.seconds(own)]

    headings = ["objective", "feasible", "error", "of tabu", "s"]
    tables.save(summaries.table(cells, headings, summarise), settings["stem"])


if __name__ == "__main__":
    paper.launch("table2", lambda settings: paper.table_cells(settings, "arm"), draw, shows_failures=True)
