"""The layout of an edge list: its titles, its header, and the columns of the two ends and the weight.

Every line and column must be accounted for. What is left out gets a note, and what could mean two things is refused.
"""

import re
from collections import Counter
from typing import NamedTuple

from dem_jax.formats.fields import Row, as_labels, is_number, is_value
from dem_jax.formats.reading_rules import SAY_COLUMNS, SAY_HEADER, Request
from dem_jax.formats.source import Source
from dem_jax.model.frames import WEIGHT_WORDS, counts_up, named_ends

MOST_TITLES = 10
_NUMBERING = re.compile(
    r"|#|(edge|link|row)?[ _]?(id|idx|index|no\.?|nr\.?|number)|edge|key|unnamed: \d+", re.IGNORECASE
)


class Layout(NamedTuple):
    """`body` is the rows after any titles and header. Columns count from 0, and `names` is empty without a header."""

    body: list[Row]
    names: list[str]
    ends: list[int]
    weight: int | None
    width: int


def layout_of(source: Source, rows: list[Row], request: Request) -> Layout:
    rows = _without_titles(source, rows, request)
    names: list[str] = []
    if rows and (_has_header(source, rows, request) if request.header is None else request.header):
        (line, names), rows = rows[0], rows[1:]
        source.notes.append(f"line {line.number} is a header")
        if rows and all(len(cells) == len(names) + 1 for _, cells in rows) and named_ends(names):
            names = ["", *names]  # R gives the column of row names no header.
    width = len(names) or _usual_width(rows)
    if request.columns and rows and "{" in rows[0].line.text and len(request.columns) == 3 and not names:
        chosen = [0, 1, 2]  # The attribute that was asked for stands in the place of the dict.
    elif request.columns:
        chosen = [_place(source, column, names, width) for column in request.columns]
    else:
        chosen = _roles(source, rows, names, width)
    if left_out := [_title(names, k) for k in range(width) if k not in chosen]:
        source.notes.append(f"left out {', '.join(left_out[:8])}" + " and more" * (len(left_out) > 8))
    return Layout(rows, names, chosen[:2], next(iter(chosen[2:]), None), width)


def _usual_width(rows: list[Row]) -> int:
    """Where only some edges have a weight, that of those."""
    widths = Counter(len(cells) for _, cells in rows)
    usual = max(widths, key=widths.__getitem__, default=2)
    return 3 if usual == 2 and 3 in widths else max(usual, 2)


def _column(rows: list[Row], k: int) -> list[str]:
    return [cells[k] for _, cells in rows if k < len(cells) and cells[k]]


def _is_numeric(rows: list[Row], k: int) -> bool:
    return bool(cells := _column(rows, k)) and all(map(is_value, cells))


def _recurs(words: list[str], rows: list[Row]) -> bool:
    return any(word in cells[:2] for _, cells in rows for word in words[:2])


def _without_titles(source: Source, rows: list[Row], request: Request) -> list[Row]:
    count = 0
    while count < min(MOST_TITLES, len(rows) - 1) and _is_title(source, rows[count], rows[count + 1 :], request):
        source.notes.append(f"line {rows[count].line.number} is a title")
        count += 1
    return rows[count:]


def _is_title(source: Source, row: Row, below: list[Row], request: Request) -> bool:
    """A title is words that stand above a header, or that have not the shape of an edge."""
    (line, cells), following, rest = row, below[0].cells, below[1:]
    if is_value(cells[0]) or not cells[0] or named_ends(cells):
        return False
    if (named_ends(following) and not _recurs(following, rest)) or _is_words_over_numbers(following, rest):
        return not (is_value(cells[-1]) and len(cells) == len(following))
    if len(cells) == _usual_width(rest or below) or (len(cells) > 1 and _recurs(cells, below)):
        return False
    if len(cells) == 2 and request.header is None and not (is_value(cells[1]) or _is_numeric(rest or below, 0)):
        raise source.doubt("this could be a title or an edge; start it with # or give it a weight", line)
    return len(cells) not in (2, 3) or not (is_value(cells[-1]) or request.header is False)


def _is_words_over_numbers(cells: list[str], below: list[Row]) -> bool:
    if any(map(is_value, cells)) or any(cell[:1].isdigit() for cell in cells[2:]):
        return False
    return any(_is_numeric(below, k) for k in range(min(len(cells), 50))) and not _recurs(cells, below)


def _has_header(source: Source, rows: list[Row], request: Request) -> bool:
    (line, cells), below = rows[0], rows[1:]
    if not cells[0] or any(column in cells for column in request.columns or ()):
        return True
    if cells in (["0", "1"], ["0", "1", "2"]):
        return _is_numbered_header(source, rows)
    if any(map(is_value, cells)):
        return False
    recurs = _recurs(cells, below)
    if named_ends(cells) and recurs and len(cells) == 2 and len(cells[0]) > 1:
        raise source.doubt(f"this looks like a header, but its words are labels further down. {SAY_HEADER}", line)
    if named_ends(cells):
        return len(cells) > 2 or not recurs
    if recurs or not below or _is_words_over_numbers(cells, below):
        return not recurs and bool(below)

    # Words over words, and none seen again: either a header, or an edge that touches no other.
    labels = Counter(label for _, others in below for label in others[:2])
    if {_shape(word) for word in cells[:2]} <= set(map(_shape, labels)):
        return False
    stems = ({word[:3] for word in cells[:2]}, {word[-3:] for word in cells[:2]})  # As in city_a and city_b.
    if any(len(stem) == 1 and not any(min(stem) in label for label in labels) for stem in stems):
        return True
    if 2 * sum(all(labels[label] == 1 for label in others[:2]) for _, others in below) <= len(below):
        raise source.doubt(f"this could be a header, or an edge that touches no other. {SAY_HEADER}", line)
    source.notes.append(f"line {line.number} is an edge, not a header")
    return False


def _shape(word: str) -> str:
    return "a" * len(word) if len(word) < 3 and word.isalpha() else re.sub(r"\d+", "0", word)


def _is_numbered_header(source: Source, rows: list[Row]) -> bool:
    """pandas numbers the columns of a frame that has no names, and an edge list often starts with the edge 0-1 too."""
    (line, cells), below = rows[0], rows[1:]
    if below and not any(is_number(label) for _, others in below for label in others[:2]):
        return True
    columns = (_column(below, k) for k in range(len(cells)))
    in_floats = any(len(column) > 1 and all(re.search("[.,]", cell) for cell in column) for column in columns)
    if in_floats or (len(cells) == 3 and any(others[:2] == cells[:2] for _, others in below)):
        raise source.doubt(f"this could be an edge, or the numbers of the columns. {SAY_HEADER}", line)
    if "," in line.text:
        source.notes.append(f"line {line.number} is an edge, not the numbers of the columns")
    return False


def _place(source: Source, column: str | int, names: list[str], width: int) -> int:
    if isinstance(column, str) and names.count(column) == 1:
        return names.index(column)
    if isinstance(column, int) and column <= width:
        return column - 1
    found = ", ".join(map(repr, names[:20])) if names else f"numbered 1 to {width}"
    raise source.error(f"there is no single column {column!r}; the columns are {found}")


def _title(names: list[str], k: int) -> str:
    return f"column {names[k][:40]!r}" if names and names[k] else f"column {k + 1}"


def _roles(source: Source, rows: list[Row], names: list[str], width: int) -> list[int]:
    """The ends go by their names, or else by their place. The weight is where the numbers are."""
    ends, weights = named_ends(names) or [], [k for k, name in enumerate(names) if WEIGHT_WORDS.fullmatch(name)]
    rest = [k for k in range(width) if k not in ends + weights]
    numbering = [k for k in rest if names and _NUMBERING.fullmatch(names[k]) and (ends or k == 0)]
    if not (ends or numbering) and width > 2 and len(rows) > 1 and counts_up(as_labels(_column(rows, 0))):
        numbering = [0] if width > 3 or not any(map(is_value, _column(rows, 2))) else []
    if not ends and numbering and len(rest) < 3:
        numbering = []  # As in "id, neighbour, weight".
    if not ends and numbering and len(rest) == 3 and not weights and names and names[0] and _is_numeric(rows, 2):
        raise source.doubt(f"{_title(names, 0)} could number the edges, or be one of their ends. {SAY_COLUMNS}")
    rest = [k for k in rest if k not in numbering]
    if not ends:
        words = [k for k in rest if not _is_numeric(rows, k)]
        ends = words if len(words) == 2 and len(rest) == 3 else rest[:2]
    rest = [k for k in rest if k not in ends]
    amounts = [k for k in rest if any(re.match(r"\W{0,2}\d", cell) or is_value(cell) for cell in _column(rows, k))]
    if len(ends) == 2 and len(weights) == 1 and (named_ends(names) or not rest):
        return ends + weights
    if len(ends) == 2 and not weights and named_ends(names) and not amounts:
        return ends
    if len(ends) == 2 and not weights and len(rest) <= 1:
        return ends + rest
    unclear = ", ".join(_title(names, k) for k in (weights + amounts if named_ends(names) else range(width))[:8])
    if named_ends(names):
        raise source.error(f"the weights could be in {unclear}, or be 1. {SAY_COLUMNS}")
    raise source.error(f"it has {width} columns, and an edge list needs two ends and at most a weight. {SAY_COLUMNS}")
