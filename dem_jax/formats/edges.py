"""Lists of `u v [w]` with no counts: edge lists with any labels, and dimod's COO text."""

import re
import unicodedata
from collections.abc import Hashable
from itertools import islice

import numpy as np

from dem_jax.core.inputs import Entries, labelled_entries, ordered_labels
from dem_jax.core.problem import Problem
from dem_jax.formats.fields import SAMPLE, Table, Triples, is_number, is_value
from dem_jax.formats.reading_rules import Request, check_counts, from_lines, halved_if_mirrored
from dem_jax.formats.source import START, Line, Source, is_comment

_COLUMNS = (
    re.compile(r"source|src|from|u|i|head|start|row|(node|vertex|v|id|var)[ _]?(1|a|i|u)|from_?node_?id"),
    re.compile(
        r"target|dst|dest|destination|to|v|j|tail|end|col|column|(node|vertex|v|id|var)[ _]?(2|b|j|v)|to_?node_?id"
    ),
    re.compile(r"weights?|w|value|val|cost|bias|q|coupling|coeff(icient)?"),
)
_NETWORKX = re.compile(r"\s*\{(?:.*'weight': (?:np\.\w+\()?([^,})]+))?.*\}\s*$")
VARTYPE = re.compile(r"^[ \t]*#.*?vartype[:=][ \t]*(\w+)", re.MULTILINE | re.IGNORECASE)


def named_columns(cells: list[str]) -> list[int] | None:
    """Where the two ends and any weight stand, if this row is a header in the usual words."""
    places = [[k for k, cell in enumerate(cells) if pattern.fullmatch(cell.lower())] for pattern in _COLUMNS]
    if len(places[0]) != 1 or len(places[1]) != 1 or len(places[2]) > 1:
        return None
    columns = [k for found in places for k in found]
    return columns + [k for k in range(3) if k not in columns] if len(cells) == 3 else columns


def as_labels(fields: list[str]) -> list[Hashable]:
    """Integers if every field is one, also as `numpy.savetxt` writes them. "007" is a name, and stays text."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", field, re.ASCII) for field in fields):
        return [int(field) for field in fields]
    if all(
        re.fullmatch(r"\d{1,15}\.0+|\d\.\d+e\+(0\d|1[0-4])", field, re.ASCII) and float(field).is_integer()
        for field in fields
    ):
        return [int(float(field)) for field in fields]
    return list(fields)


def edge_cells(table: Table, line: Line) -> list[str]:
    """The fields of a line, with the attribute dict that networkx writes reduced to its weight."""
    if "{" in line.text and (match := _NETWORKX.search(line.text)):
        return [*table.cells(line._replace(text=line.text[: match.start()])), match[1] or "1"]
    return table.cells(line)


def _preamble(table: Table) -> tuple[Line, list[int] | None, int]:
    """The last line of any title and header, the columns that a header names, and the header's width."""
    source, last = table.source, START
    rows = [(line, edge_cells(table, line)) for line in islice(source.lines(), SAMPLE)]
    for k, (line, cells) in enumerate(rows[:10]):
        below = [other for _, other in rows[k + 1 :]]
        recurs = bool(set(cells[:2]) & {cell for other in below for cell in other[:2]})
        if (columns := named_columns(cells)) and not (len(cells) == 2 and recurs) and not is_value(cells[-1]):
            source.notes.append(f"line {line.number} is a header")
            return line, columns, len(cells)
        if not below or not cells or is_value(cells[0]):
            break
        numbered = all(is_number(cell) for other in below[3:] or below[-1:] for cell in other[:2])
        could_be_edge = len(cells) == 2 or (len(cells) == 3 and (is_value(cells[2]) or cells[2][0].isdigit()))
        if could_be_edge and not named_columns(below[0]) and (recurs or not numbered or is_value(cells[-1])):
            if len(cells) == 2 and not recurs and all(len(other) == 3 for other in below):
                raise source.error("this could be a title or an edge; start it with # or give it a weight", line)
            break
        if not could_be_edge and len(cells) == 3 and recurs:
            break
        source.notes.append(f"line {line.number} is a title or a header")
        last = line
    return last, None, 0


def _numbered(triples: Triples) -> Entries:
    labels, positions = np.unique(np.concatenate(triples[:2]), return_inverse=True)
    rows, cols = np.split(positions, 2)
    return Entries(tuple(labels.tolist()), rows, cols, triples.values)


def _note_lookalikes(source: Source, names: list[str]) -> None:
    """Labels are taken as written, so one that was typed in two ways is two variables. Say so."""
    first_seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        other = first_seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            source.notes.append(f"{other!r} and {name!r} look alike, but are different labels")
            return


def _listed_entries(source: Source, weights_required: bool) -> Entries:
    table = Table(source)
    last, columns, width = _preamble(table)
    plain = columns in (None, [0, 1, 2]) or (columns == [0, 1] and width == 2)
    if plain and not re.search(r"(?<![\d.eE+-])[0+]\d", source.text[last.end : last.end + 100_000]):
        first = next(source.lines(last), None)
        before = last if first is None else Line(first.number - 1, "", source.text.rfind("\n", 0, first.end - 1) + 1)
        bulk = table.bulk_triples(before) or (
            None if weights_required or width > 2 else table.bulk_triples(before, weighted=False)
        )
        if bulk is not None:
            return _numbered(bulk)
    names, values, widths = [], [], set[int]()
    for line in source.lines(last):
        cells = edge_cells(table, line)
        if columns and len(cells) <= width:
            cells = [cells[k] if k < len(cells) else "" for k in columns]
        if len(cells) not in ((3,) if weights_required else (2, 3)) or not all(cells):
            shape = "'u v weight'" + ("" if weights_required or len(columns or ()) == 3 else " or 'u v'")
            raise source.error(f"expected {shape}, but found {line.text.strip()[:60]!r}", line)
        if len(cells) == 2 and widths == {3} and line.end == len(source.text) and not source.text.endswith("\n"):
            raise source.error("only the last edge has no weight, so the file may be truncated", line)
        widths.add(len(cells))
        names += cells[:2]
        values.append(table.number(cells[2], line) if len(cells) == 3 else 1.0)
    table.check_marks()
    if len(widths) > 1:
        source.notes.append("edges without a weight weigh 1")
    if any(is_comment(name) for name in names[1::2]):
        for line in source.all_lines(last):
            if re.match(r"\s*(#|%|//)\S", line.text) and len(table.cells(line)) in widths:
                raise source.error(
                    "this could be a comment or an edge; put its label in double quotes, or delete it", line
                )
    _note_lookalikes(source, names)
    ends = as_labels(names)
    return labelled_entries(list(zip(ends[::2], ends[1::2], values, strict=True)), ordered_labels(ends), "weight")


def _problem(source: Source, kind: str, entries: Entries) -> Problem:
    check_counts(source, None, len(entries.labels), len(entries.values))
    if kind == "ising" and (entries.rows == entries.cols).any():
        source.notes.append("'u u' lines are fields")
    return from_lines(source, kind, halved_if_mirrored(source, entries) if kind == "maxcut" else entries)


def read_edgelist(source: Source, request: Request) -> Problem:
    entries = _listed_entries(source, weights_required=False)
    if request.format is None and request.kind is None and (entries.rows == entries.cols).any():
        raise source.error(
            "it pairs some labels with themselves, so it could be a graph with loops, or a qubo or ising model "
            "with linear terms. Say which with --kind maxcut, qubo or ising (kind= in Python)."
        )
    return _problem(source, request.kind or "maxcut", entries)


def read_coo(source: Source, request: Request) -> Problem:
    """dimod's own reader is not used: it silently skips a line such as `0 1 1e-3`."""
    kind = request.kind or "qubo"
    if match := VARTYPE.search(source.text):
        if match[1].upper() not in ("SPIN", "BINARY"):
            raise source.error(f"vartype must be SPIN or BINARY, not {match[1][:40]!r}")
        kind = "ising" if match[1].upper() == "SPIN" else "qubo"
    return _problem(source, kind, _listed_entries(source, weights_required=True))
