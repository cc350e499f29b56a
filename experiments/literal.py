"""Exact DEM with merged rows, beside the paper's literal program, from the same starts until both have converged."""

import numpy as np
from support import paper, summaries, tables

from dem_jax.runs import Run


def _described(cell: Run) -> tuple[float, list[str]]:
    seconds, counts = cell.numbers["seconds"], cell.numbers["diagnostics"]
    cones = counts["cones"] / max(counts["clarabel_calls"], 1)
    time = f"{seconds:.1f}{summaries.caveat([cell])}"
    return seconds, [f"{cell.numbers['expected']:.1f}", f"{counts['steps']:,}", f"{cones:,.0f}", time]


def draw(cells: list[Run], settings: paper.Settings) -> None:
    """The times include compilation."""
    header = [each for row in settings["rows"] for each in (f"{row}: Φ", "steps", "cones a call", "s")]
    rows, ratios, gains = [["n", "instance", *header, "sooner"]], [], []
    for instance, (merged, literal) in paper.grouped(
        cells, lambda c: (c["problem"]["n"], c["problem"]["seed"])
    ).items():
        (our_seconds, ours), (their_seconds, theirs) = _described(merged), _described(literal)
        ratios.append(their_seconds / our_seconds)
        gains.append(100 * (merged.numbers["expected"] / literal.numbers["expected"] - 1))
        rows.append([*instance, *ours, *theirs, f"{ratios[-1]:.0f}×"])
    tables.save(rows, settings["stem"])
    print(f"{np.exp(np.mean(np.log(ratios))):.0f}× sooner, to a Φ that is lower by {summaries.with_margin(gains)}%")


if __name__ == "__main__":
    paper.launch("literal", lambda settings: paper.table_cells(settings, "gaussian"), draw)
