"""Formats with a header of counts and then `i j value` lines: rudy, biqmac, mqlib, bq, orlib, qbsolv and dimacs."""

import re
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from dem_jax.formats.fields import Table, Triples, is_value
from dem_jax.formats.reading_rules import Request, check_counts, check_found, from_lines, halved_if_mirrored
from dem_jax.formats.source import START, Line, Source
from dem_jax.model.inputs import Entries
from dem_jax.model.problem import Problem

TITLE_LINES = 20


class Convention(NamedTuple):
    kind: str
    sense: str
    times: int  # how often an off-diagonal line counts


CONVENTIONS = {
    "rudy": Convention("maxcut", "max", 1),
    "biqmac": Convention("qubo", "min", 2),
    "mqlib": Convention("qubo", "max", 2),
    "bq": Convention("qubo", "min", 1),
    "qs": Convention("qubo", "min", 2),
    "orlib": Convention("qubo", "max", 2),
}
QS_OFFSET = re.compile(r"^#[ \t]*ObjectiveOffset[ \t]+(\S+)", re.MULTILINE)


def first_numeric_line(table: Table) -> Line | None:
    """The first line of numbers alone. Any lines above it are a title."""
    lines = islice(table.source.lines(), TITLE_LINES)
    return next((line for line in lines if all(is_value(word) for word in table.words(line))), None)


def _note_titles(source: Source, header: Line) -> None:
    above = takewhile(lambda line: line.number < header.number, source.lines())
    source.notes += [f"line {line.number} is a title" for line in above]


def _header(table: Table, line: Line | None, names: tuple[str, ...]) -> list[int]:
    if line is None or len(words := table.words(line)) != len(names):
        found = "the end of the file" if line is None else repr(line.text.strip()[:60])
        raise table.source.error(f"expected the header '{' '.join(names)}', but found {found}", line)
    return [table.integer(word, line, name) for word, name in zip(words, names, strict=True)]


def entries_after(
    table: Table, header: Line, n: int, count: int, stop: int | None = None, weighted: bool = True
) -> Entries:
    """The `count` lines after `header`, up to the offset `stop`, with indices from 1 to n."""
    source = table.source
    check_counts(source, header, n, count)
    triples = table.bulk_triples(header, stop, weighted)
    if triples is None or any(ends.min() < 1 or ends.max() > n for ends in triples[:2]):
        lines = (line for line in source.lines(header) if stop is None or line.end <= stop)
        triples = table.triples(((line, table.words(line)) for line in lines), range(1, n + 1), weighted)
    check_found(source, header, count, len(triples.values))
    table.check_marks()
    return _entries(range(1, n + 1), triples)


def _entries(labels: range, triples: Triples) -> Entries:
    rows, cols = (np.subtract(ends, labels.start, dtype=np.int32, casting="unsafe") for ends in triples[:2])
    return Entries(labels, rows, cols, np.ascontiguousarray(triples.values))


def _problem(source: Source, entries: Entries, convention: Convention, offset: float = 0.0) -> Problem:
    if convention.times > 1:
        entries = entries._replace(values=np.where(entries.rows == entries.cols, 1, convention.times) * entries.values)
        source.notes.append("off-diagonal lines count twice")
    return from_lines(source, convention.kind, entries, convention.sense, offset)


def read_lookalike(name: str, source: Source, request: Request) -> Problem:
    """rudy, biqmac, mqlib, bq or qs: the same look, and five meanings."""
    table = Table(source)
    header = first_numeric_line(table) or next(source.lines(), None)
    n, count = _header(table, header, ("variables", "entries"))
    assert header is not None
    _note_titles(source, header)
    weighted = name != "rudy" or any(len(table.words(line)) != 2 for line in islice(source.lines(header), 20))
    entries, convention = entries_after(table, header, n, count, weighted=weighted), CONVENTIONS[name]
    if name == "rudy" and request.kind == "ising":
        convention = Convention("ising", "min", 1)
        source.notes.append("each line is a coupling, and 'i i' a field")
    elif name == "rudy" and request.format is None and request.kind is None and (entries.rows == entries.cols).any():
        raise source.error(f"it has diagonal entries, so it is ambiguous. {LOOKALIKES}")
    return _problem(source, entries, convention, _qs_offset(table, header) if name == "qs" else 0.0)


def _qs_offset(table: Table, header: Line) -> float:
    above = islice(table.source.all_lines(), header.number)
    return sum((table.number(found[1], line) for line in above if (found := QS_OFFSET.match(line.text))), 0.0)


LOOKALIKES = (
    "Say which with --format (format= in Python): biqmac (a QUBO to minimise, off-diagonal lines counting twice), "
    "mqlib (the same, to maximise), bq (to minimise, counting once) or rudy (a graph, for MaxCut)."
)


def read_orlib(source: Source, request: Request) -> Problem:
    table = Table(source)
    top = first_numeric_line(table) or next(source.lines(), None)
    (total,) = _header(table, top, ("instances",))
    assert top is not None
    _note_titles(source, top)
    index = request.instance or 1
    if index > total:
        raise source.error(f"index is {index}, but the file holds {total} instances")
    # Every instance's lines are counted, so that a truncated file is refused whichever one is asked for.
    lines, chosen = source.lines(top), None
    for number in range(1, total + 1):
        header = next(lines, None)
        check_found(source, top, total, total if header else number - 1, "instances")
        n, count = _header(table, header, ("variables", "entries"))
        assert header is not None
        check_counts(source, header, n, count)
        found, last = 0, header
        for last in islice(lines, count):  # noqa: B007
            found += 1
        if number == index:
            chosen = entries_after(table, header, n, count, last.end)
        check_found(source, header, count, found)
    if extra := next(lines, None):
        raise source.error(f"the file goes on after its {total} instances", extra)
    assert chosen is not None
    source.notes.append(
        f"instance {index} of {total}" + ("" if request.instance or total == 1 else ", as no index was given")
    )
    return _problem(source, chosen, CONVENTIONS["orlib"])


def _uncommented(source: Source, after: Line = START) -> Iterator[Line]:
    return (line for line in source.lines(after) if not line.text.lstrip().startswith(("c", "C")))


def problem_line(source: Source) -> Line | None:
    """The `p` line of a qbsolv or DIMACS file."""
    lines = islice(_uncommented(source), TITLE_LINES)
    return next(
        (line for line in lines if re.match(r"\s*p[\s,;]+(qubo|edges?|col)[\s,;]+\S+[\s,;]+\d", line.text, re.I)), None
    )


def _counts(source: Source, shape: str, count: int) -> tuple[Table, Line, list[int]]:
    table, header = Table(source, _uncommented(source)), problem_line(source)
    if header is None or len(words := table.words(header)) != len(shape.split()):
        raise source.error(f"expected the header '{shape}'", header)
    return table, header, [table.integer(word, header, "a count") for word in words[-count:]]


def read_qbsolv(source: Source, request: Request) -> Problem:
    if problem_line(source) is None and not request.is_explicit:
        others = "coo ('i j value' lines alone), matrix, or with a first line of counts one of these"
        raise source.error(f"it lacks the 'p qubo' line of qbsolv, so it could be {others}. {LOOKALIKES}")
    table, header, (n, diagonals, couplers) = _counts(source, "p qubo topology nodes diagonals couplers", 3)
    check_counts(source, header, n, diagonals + couplers)
    triples = table.triples(((line, table.words(line)) for line in _uncommented(source, header)), range(n))
    table.check_marks()
    check_found(source, header, diagonals, int((triples.first == triples.second).sum()), "diagonal entries")
    check_found(source, header, couplers, int((triples.first != triples.second).sum()), "couplers")
    source.notes.append("the format stores no sense")
    stated = {"scale": 1.0, "offset": 0.0}
    for line in islice(source.all_lines(), header.number):
        if found := re.fullmatch(r"c[ \t]++(scale|offset)[ \t]*+[:=][ \t]*+(\S++)\s*+", line.text):
            stated[found[1]] = table.number(found[2], line)
    scale, offset = stated.values()
    if (scale, offset) != (1, 0):
        source.notes.append(f"its comments make the objective {scale:g} × ({offset:g} + the terms)")
    scaled = _entries(range(n), triples._replace(values=scale * triples.values))
    return from_lines(source, "qubo", scaled, offset=scale * offset)


def read_dimacs(source: Source, request: Request) -> Problem:
    table, header, (n, count) = _counts(source, "p edge vertices edges", 2)
    check_counts(source, header, n, count)

    def edges() -> Iterator[tuple[Line, list[str]]]:
        for line in _uncommented(source, header):
            mark, *words = table.words(line) or [""]
            if mark.lower() in ("n", "s", "d", "v", "x"):  # Vertex weights, a colouring, or the generator's settings.
                source.notes.append(f"lines that start with {mark} were left out")
                continue
            if mark.lower() != "e" or len(words) not in (2, 3):
                raise source.error(f"expected 'e i j', but found {line.text.strip()[:60]!r}", line)
            yield line, [*words, "1"][:3]

    listed = _entries(range(1, n + 1), table.triples(edges(), range(1, n + 1)))
    table.check_marks()
    entries = halved_if_mirrored(source, listed)
    if count != len(entries.values):
        check_found(source, header, count, len(listed.values), "edges")
    return from_lines(source, "maxcut", entries)
