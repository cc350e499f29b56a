"""The paper's Table 2: every method on inverse kinematics. As there, the objective leaves out the QUBO's constant."""

from support import paper, tables

from dem_jax.runs import Run


def summarise(cells: list[Run], tabu: list[Run]) -> list[str]:
    feasible = [cell for cell in cells if cell.numbers["feasible"]]
    error = f"{paper.mean(feasible, 'end_effector_error'):.3f}" if feasible else "none"
    objective = paper.mean(cells, "objective") - paper.mean(cells, "offset")
    return [f"{objective:.3f}", f"{len(feasible)} of {len(cells)}", error, paper.seconds(cells)]


def draw(cells: list[Run], settings: paper.Settings) -> None:
    tables.save(paper.table(cells, ["objective", "feasible", "error", "s"], summarise), settings["stem"])


if __name__ == "__main__":
    paper.launch("table2", lambda settings: paper.table_cells(settings, "arm"), draw)
