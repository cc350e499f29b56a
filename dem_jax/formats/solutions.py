"""One assignment from a file: a saved result, values by label, or a plain list of them."""

import re
from collections.abc import Hashable
from typing import Any

from dem_jax.formats.fields import Row, Table, is_number
from dem_jax.formats.models import parse_json
from dem_jax.formats.results import result_from_json
from dem_jax.formats.source import Source
from dem_jax.model.problem import Problem, column_labels


def read_assignment(path: Any, problem: Problem) -> Any:
    """The sides of a cut may also be given as 0 and 1. If the file has continuous values, they are among the keys."""
    source = Source.open(path)
    given = _from_json(source, problem) if source.text.lstrip().startswith("{") else _from_text(source, problem)
    values = list(given.values()) if isinstance(given, dict) else list(given)
    if problem.kind == "maxcut" and all(value in (0, 1) for value in values):
        sides = [2 * value - 1 for value in values]
        given = dict(zip(given, sides, strict=True)) if isinstance(given, dict) else sides
    try:
        checked = problem._assignment(given)
    except (TypeError, ValueError) as error:
        raise source.error(str(error)) from None
    return given if problem._continuous.labels else checked


def _by_label(source: Source, problem: Problem, pairs: list[tuple[str, Any]]) -> dict[Hashable, Any]:
    by_text, given = {str(label): label for label in column_labels(problem)}, dict[Hashable, Any]()
    for text, value in pairs:
        if by_text.get(text, text) in given:
            raise source.error(f"it has two values for {text[:40]!r}")
        given[by_text.get(text, text)] = value
    return given


def _from_json(source: Source, problem: Problem) -> Any:
    content = parse_json(source)
    if "format_version" in content:
        result = result_from_json(source, content)
        # Formats number from 0 or from 1, so plain numbers match by position.
        numberings = tuple(range(problem.n)), tuple(range(1, problem.n + 1))
        return result.x if result.labels in numberings and problem.labels in numberings else result.assignment
    return content["x"] if isinstance(content.get("x"), list) else _by_label(source, problem, list(content.items()))


def _from_text(source: Source, problem: Problem) -> Any:
    table, lines = Table(source), list(source.lines())
    if lines and all("=" in line.text for line in lines):
        pairs = []
        for line in lines:
            label, *rest = line.text.split("=")
            for piece in rest:  # Each holds a value, and then the next label.
                value, _, following = re.sub(r"[\s,;]++", " ", piece.strip(), count=1).partition(" ")
                pairs.append((label.strip(), table.number(value, line)))
                label = following
            if label.strip():
                raise source.error(f"{label.strip()[:40]!r} has no value", line)
        return _by_label(source, problem, pairs)
    rows = [Row(line, table.cells(line)) for line in lines]
    if (
        0 <= len(rows) - problem.n <= 1 + len(problem._continuous.labels)
        and rows
        and all(len(cells) == 2 for _, cells in rows)
        and 2 * len(rows) != problem.n
    ):
        has_header = len(rows) > problem.n and not (rows[0].cells[0] and is_number(rows[0].cells[1]))
        pairs = [(label.removesuffix(":"), table.number(value, line)) for line, (label, value) in rows[has_header:]]
        return _by_label(source, problem, pairs)
    words = [(word, line) for line in lines for word in re.findall(r"""[^\s,;\[\]()"']+""", line.text)]
    if len(words) < problem.n and all(re.fullmatch("[01]+|[-+]+", word) for word, _ in words):
        return [{"1": 1, "+": 1, "0": 0, "-": -1}[mark] for word, _ in words for mark in word]
    return [table.number(word, line) for word, line in words]
