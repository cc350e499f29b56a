"""Lists of `u v [w]` with no counts: edge lists with any labels, and dimod's COO text."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

import numpy as np

from dem_jax.formats.columns import MOST_TITLES, Layout, layout_of
from dem_jax.formats.fields import SAMPLE, Row, Table, as_labels, attributes_of, is_balanced, is_number, is_value
from dem_jax.formats.reading_rules import (
    SAY_COLUMNS,
    SAY_FORMAT,
    Request,
    check_counts,
    from_lines,
    halved_if_mirrored,
)
from dem_jax.formats.source import FAILED_FORMULA, Line, Source, is_comment
from dem_jax.model.frames import WEIGHT_WORDS, named_ends
from dem_jax.model.inputs import Entries, labelled_entries, ordered_labels
from dem_jax.model.problem import Problem

VARTYPE = re.compile(r"^[ \t]*#.*?vartype[:=][ \t]*(\w+)", re.MULTILINE | re.IGNORECASE)


def listed_entries(source: Source, request: Request, weights_required: bool = False) -> Entries:
    """The entries, if every line and column makes sense as part of a list of edges."""
    table, notes = Table(source), list(source.notes)
    sample = _rows(table, islice(source.lines(), SAMPLE), request)
    entries = None
    if len(sample) == SAMPLE and all(is_number(cell) for _, cells in sample[MOST_TITLES:] for cell in cells):
        entries = _in_bulk(table, layout := layout_of(source, sample, request), weights_required)
    if entries is None:
        source.notes[:] = notes
        layout = layout_of(source, _rows(table, source.lines(), request), request)
        entries = _line_by_line(table, layout, request, weights_required)
    check_counts(source, None, len(entries.labels), len(entries.values))
    if layout.body and not (named_ends(layout.names) or request.is_explicit or "{" in layout.body[0].line.text):
        _check_numbers(source, layout, entries, request)
    return entries


def _rows(table: Table, lines: Iterable[Line], request: Request) -> list[Row]:
    """A dict of attributes, as networkx writes it, is reduced to its weight."""
    rows = [Row(line, cells) for line in lines if (cells := table.cells(line))]
    chosen = (request.columns or ())[2:]
    for line, cells in rows:
        if (attributes := attributes_of(cells[-1])) is None:
            continue
        numbers = [name for name, value in attributes.items() if is_value(value)]
        names = [name for name in attributes if name == (chosen or ("weight",))[0]]
        if not (names or request.columns) and numbers:
            names = [name for name in numbers if WEIGHT_WORDS.fullmatch(name)]
            if len(names) != 1:
                way = f"Say which with --columns 1,2,{numbers[0][:40]} or --columns 1,2 (columns= in Python)."
                raise table.source.error(f"the weight could be the attribute {numbers[0][:40]!r}, or be 1. {way}", line)
        table.source.notes += [f"left out the attribute {name[:40]!r}" for name in attributes if name not in names]
        cells[-1] = attributes[names[0]] if names else "1"
    return rows


def _in_bulk(table: Table, layout: Layout, weights_required: bool) -> Entries | None:
    """Plain rows of numbers at NumPy's speed, or None if they need the careful path."""
    text, first = table.source.text, layout.body[0].line
    start = text.rfind("\n", 0, first.end - 1) + 1
    if (weights_required and layout.weight is None) or re.search(
        r"(?<![\d.eE+-])[0+]\d", text[start : start + 100_000]
    ):
        return None
    kinds = [(str(k), "i8" if k in layout.ends else "f8") for k in range(layout.width)]
    if (rows := table.bulk(Line(first.number - 1, "", start), np.dtype(kinds))) is None:
        return None
    values = np.ones(len(rows)) if layout.weight is None else rows[str(layout.weight)]
    labels, places = np.unique(np.concatenate([rows[str(k)] for k in layout.ends]), return_inverse=True)
    entries = Entries(tuple(labels.tolist()), places[: len(rows)], places[len(rows) :], values)
    return entries if np.isfinite(values).all() else None


def _line_by_line(table: Table, layout: Layout, request: Request, weights_required: bool) -> Entries:
    source, (first, second), weight = table.source, layout.ends, layout.weight
    names, values, unweighted = [], [], list[Line]()
    may_lack_weight = not (weights_required or layout.names) and layout.width == 3
    for line, cells in layout.body:
        if cells == layout.names:
            raise source.error("the header stands here again; delete it", line)
        if may_lack_weight and len(cells) == 2:
            unweighted.append(line)
            cells = [*cells, "1"]
        needed = [first, second] + [weight or 0] * (weight is not None)
        if (
            not max(needed) < len(cells) <= layout.width
            or not all(cells[k] for k in needed)
            or (weights_required and weight is None)
        ):
            shape = "'u v'" if weight is None and not weights_required else "'u v weight'"
            raise source.error(f"expected {shape}, but found {line.text.strip()[:60]!r}", line)
        if not (request.columns or '"' in line.text or (is_balanced(cells[first]) and is_balanced(cells[second]))):
            raise source.error("a label holds half a bracket; put labels in double quotes, or give --columns", line)
        for cell in filter(FAILED_FORMULA.fullmatch, (cells[first], cells[second]) if "#" in line.text else ()):
            raise source.failed_formula(cell, line)
        names += [cells[first], cells[second]]
        values.append(1.0 if weight is None else table.number(cells[weight], line))
    table.check_marks()
    if unweighted and weight is not None:
        last, (label, number, *_) = layout.body[-1]
        if unweighted == [last] and not source.text.endswith("\n"):
            raise source.error("only the last edge has no weight, so the file may be truncated", last)
        if unweighted == [last] and is_number(number) and not is_number(label) and names.count(label) == 1:
            raise source.error("this could be a total or an edge; delete it, or give it a weight", last)
        source.notes.append("edges without a weight weigh 1")
    _check_comments(table, layout, names)
    _note_lookalikes(source, names)
    ends = as_labels(names)
    return labelled_entries(list(zip(ends[::2], ends[1::2], values, strict=True)), ordered_labels(ends), "weight")


def _check_comments(table: Table, layout: Layout, names: list[str]) -> None:
    if any(is_comment(name) for name in names[1::2]):
        for line in table.source.all_lines():
            if re.match(r"\s*(#|%|//)\S", line.text) and len(table.cells(line)) == layout.width:
                cause = "this could be a comment or an edge; put its label in double quotes, or delete it"
                raise table.source.error(cause, line)


def _note_lookalikes(source: Source, names: list[str]) -> None:
    """Labels are taken as written, so one that was typed in two ways is two variables. Say so."""
    first_seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        other = first_seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            source.notes.append(f"{other!r} and {name!r} look alike, but are different labels")
            return


def is_simple(rows: np.ndarray, cols: np.ndarray, may_loop: bool) -> bool:
    """Whether no pair is listed twice."""
    pairs = np.unique(np.column_stack([np.minimum(rows, cols), np.maximum(rows, cols)]), axis=0)
    return len(pairs) == len(rows) and (may_loop or not (rows == cols).any())


def unlikely_labels(entries: Entries) -> list[str]:
    """Those that are negative or have a fraction."""
    return [text for text in map(str, entries.labels) if not text.isdigit() and is_number(text)]


def _check_numbers(source: Source, layout: Layout, entries: Entries, request: Request) -> None:
    """Bare numbers do not say what they are. Refuse those that make as much sense as something other than edges."""
    count, labels = len(entries.values), entries.labels
    odd = unlikely_labels(entries)
    if odd and (count <= 12 or len(labels) > 1.5 * count) and (len(odd) > 1 or count <= 3):
        raise source.error(f"{odd[0]} stands where a label would, but looks like a value. {SAY_COLUMNS}")
    if layout.names or count < 3 or not isinstance(labels[0], int):
        return
    first, second = np.array(labels)[entries.rows], np.array(labels)[entries.cols]
    if _starts_with_counts(first, second, entries.values, len(layout.body[0].cells)):
        line, top = layout.body[0]
        counted = f"rudy, with the counts {' '.join(top)} over {count - 1:,} edges"
        listed = f"an edgelist that starts with {top[0]}-{top[1]}"
        raise source.doubt(f"it could be {counted}, or {listed}. {SAY_FORMAT} --header skips the line.", line)
    if layout.ends == [0, 1] and layout.weight == 2 and _could_be_numbered(first, second, entries.values, request.kind):
        raise source.doubt(f"column 1 could number the edges, or be one of their ends. {SAY_COLUMNS}")


def _starts_with_counts(first: np.ndarray, second: np.ndarray, values: np.ndarray, width: int) -> bool:
    """Whether the first line could be `n m`, even with the wrong m, or Matrix Market's `n n m`."""
    n, m, found = int(first[0]), int(second[0]), len(values) - 1
    if (highest := max(first[1:].max(), second[1:].max())) > n:
        return False
    if width == 3:
        return bool(m == n and values[0] == found)
    return width == 2 and bool(found in (m, 2 * m) or (n < m <= n * n and n <= 2 * highest))


def _could_be_numbered(first: np.ndarray, second: np.ndarray, third: np.ndarray, kind: str | None) -> bool:
    """Whether three columns are as likely to be a row number and two ends, as pandas writes them without a header."""
    if (first != np.arange(len(first))).any() or (third != np.abs(np.rint(third))).any():
        return False
    is_path = (second == first + 1)[:-1].all()
    return (
        not is_path
        and is_simple(second, third, may_loop=kind in ("qubo", "ising"))
        and bool(np.isin(third, second).any())
    )


def problem_of(source: Source, kind: str, entries: Entries) -> Problem:
    if kind == "ising" and (entries.rows == entries.cols).any():
        source.notes.append("'u u' lines are fields")
    return from_lines(source, kind, halved_if_mirrored(source, entries) if kind == "maxcut" else entries)


def read_edgelist(source: Source, request: Request) -> Problem:
    entries = listed_entries(source, request)
    if request.format is None and request.kind is None and (entries.rows == entries.cols).any():
        raise source.error(
            "it pairs some labels with themselves, so it could be a graph with loops, or a qubo or ising model "
            "with linear terms. Say which with --kind maxcut, qubo or ising (kind= in Python)."
        )
    return problem_of(source, request.kind or "maxcut", entries)


def read_coo(source: Source, request: Request) -> Problem:
    """dimod's own reader is not used: it silently skips a line such as `0 1 1e-3`."""
    kind = request.kind or "qubo"
    if match := VARTYPE.search(source.text):
        if match[1].upper() not in ("SPIN", "BINARY"):
            raise source.error(f"vartype must be SPIN or BINARY, not {match[1][:40]!r}")
        kind = "ising" if match[1].upper() == "SPIN" else "qubo"
    request = request._replace(
        kind=kind, is_explicit=True, header=False if match and request.header is None else request.header
    )
    return problem_of(source, kind, listed_entries(source, request, weights_required=True))
