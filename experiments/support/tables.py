"""Write a table as Markdown, CSV and LaTeX. Text stays text in each."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dem_jax.system.files import write_atomically

Rows = Sequence[Sequence[Any]]
"""The header, then the body."""

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "×": r"$\times$",
    "Φ": r"$\Phi$",
}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "\n": " "}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


def markdown(rows: Rows) -> str:
    def line(row: Sequence[Any]) -> str:
        return (
            "| "
            + " | ".join(re.sub(r"([\\|*`<\[]|\b_|_\b)", r"\\\1", str(cell)).replace("\n", " ") for cell in row)
            + " |"
        )

    return "\n".join([line(rows[0]), "|---" * len(rows[0]) + "|", *map(line, rows[1:]), ""])


def comma_separated(rows: Rows) -> str:
    def safe(cell: Any) -> str:
        """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads it."""
        text = str(cell)
        is_number = re.fullmatch(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?%?", text)
        return "'" + text if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else text

    stream = io.StringIO()
    csv.writer(stream).writerows([safe(cell) for cell in row] for row in rows)
    return stream.getvalue()


def latex(rows: Rows) -> str:
    def line(row: Sequence[Any]) -> str:
        return " & ".join("".join(_LATEX.get(mark, mark) for mark in str(cell)) for cell in row) + r" \\"

    begin = r"\begin{tabular}{l" + "r" * (len(rows[0]) - 1) + "}"
    return "\n".join(
        [begin, r"\toprule", line(rows[0]), r"\midrule", *map(line, rows[1:]), r"\bottomrule", r"\end{tabular}", ""]
    )


def save(rows: Rows, stem: Path) -> None:
    """Write the three files, and print the table."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for suffix, render in (("md", markdown), ("csv", comma_separated), ("tex", latex)):
        write_atomically(f"{stem}.{suffix}", render(rows).encode())
    print(markdown(rows), flush=True)
