"""A result in words, for the terminal and for notebooks."""

import html
from typing import TYPE_CHECKING

import numpy as np

from dem_jax.model.constraints import broken_in_words, conflict_in_words

if TYPE_CHECKING:
    from dem_jax.api.result import Result

SHOWN_VALUES = 60
SHOWN_ANSWERS = 5
"""In a notebook."""


def in_words(result: "Result", way_to_all: str, most_answers: int | None = None) -> list[tuple[str, str]]:
    """Rows of a name and a text. `way_to_all` says where the values are that a long assignment has no room for."""

    def assignment(x: np.ndarray) -> str:
        is_named = not all(isinstance(label, int) for label in result.labels)
        shown = zip(result.labels, x[:SHOWN_VALUES], strict=False)
        words = " ".join(f"{label}={value}" if is_named else str(value) for label, value in shown)
        return f"{words} ... ({len(x):,} values; {way_to_all})" if len(x) > SHOWN_VALUES else words

    rows = [("objective", f"{result.objective:.15g}" + (" (the cut's weight)" if result.kind == "maxcut" else ""))]
    if not result.feasible:
        rows.append(("feasible", f"no: it breaks {broken_in_words(result.violations)}"))
    if result.infeasible:
        rows.append(("infeasible", f"proven: {conflict_in_words(result.conflict)}"))
    if result.unbounded:
        rows.append(("unbounded", "proven: from this answer, the objective can improve without end"))
    if result.bound is not None:
        rows.append(("bound", f"{result.bound:.15g}"))
    if result.optimal:
        rows.append(("gap", "0: the answer is proven optimal"))
    elif result.gap is not None:
        share = f" ({result.gap / abs(result.objective):.2%})" if result.objective else ""
        rows.append(("gap", f"{result.gap:.6g}{share}"))
    found = "" if result.stage == result.solver else f", found by {result.stage}"
    rows += [
        ("solver", f"{result.solver}{found}; seed {result.seed}"),
        ("stopped", f"{result.stop_reason}, after {result.seconds:.2f} s ({result.compile_seconds:.2f} s compiling)"),
        ("x", assignment(result.x)),
    ]
    if continuous := [f"{label}={value:.10g}" for label, value in result.continuous.items()]:
        rest = f" ... ({len(continuous):,} values)" if len(continuous) > SHOWN_VALUES else ""
        rows.append(("continuous", " ".join(continuous[:SHOWN_VALUES]) + rest))
    for place in range(1, len(result.objectives[:most_answers])):
        rows.append((f"answer {place + 1}", f"{result.objectives[place]:.15g}: {assignment(result.samples[place])}"))
    return rows


def time_table(result: "Result") -> str:
    """Where the time went. Subsolvers that ran side by side can add up to more than all of it."""
    found, lines = result.diagnostics, [f"{'subsolver':<22}{'seconds':>9}{'share':>7}{'gains':>7}"]
    for name in (key.removesuffix(" gains") for key in found if key.endswith(" gains")):
        seconds = found[f"{name} seconds"]
        lines.append(f"{name:<22}{seconds:>9.2f}{seconds / result.seconds:>7.0%}{found[f'{name} gains']:>7.0f}")
    return "\n".join(lines)


def as_html(result: "Result") -> str:
    rows = in_words(result, "result.x has them all", SHOWN_ANSWERS) + [("note", note) for note in result.notes]
    left = 'style="text-align: left"'
    cells = (f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>" for name, text in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'
