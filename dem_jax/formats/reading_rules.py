"""What every reader shares: the user's request, and the rules for sizes, kinds and repeated entries."""

from typing import NamedTuple

import numpy as np

from dem_jax.formats.source import Line, Source
from dem_jax.model.inputs import Entries
from dem_jax.model.limits import check_size
from dem_jax.model.problem import Problem, from_entries

SAY_FORMAT = "Say which with --format (format= in Python)."
SAY_HEADER = "Say which with --header or --no-header (header= in Python)."
SAY_COLUMNS = "Name or number the two ends and any weight, as in --columns 2,3,4 (columns= in Python)."


class Request(NamedTuple):
    """What the user said about a file.

    Attributes:
        format: None if it was guessed from the shape of the lines.
        kind: as for `read`, and so are `header` and `columns`.
        instance: `read`'s index.
        is_explicit: whether the user said how to read the lines, so that other readings need not be ruled out.
    """

    format: str | None = None
    kind: str | None = None
    instance: int | None = None
    header: bool | None = None
    columns: tuple[str | int, ...] | None = None
    is_explicit: bool = False


def check_counts(source: Source, line: Line | None, variables: int, entries: int = 0) -> None:
    if min(variables, entries) < 0:
        raise source.error(f"a count cannot be negative, but one is {min(variables, entries)}", line)
    try:
        check_size(variables, entries)
    except ValueError as error:
        raise source.error(str(error), line) from None


def check_found(source: Source, header: Line, promised: int, found: int, what: str = "entries") -> None:
    if found != promised:
        hint = "; it may be truncated" if found < promised else ""
        raise source.error(f"the header promises {promised:,} {what}, but the file has {found:,}{hint}", header)


def halved_if_mirrored(source: Source, entries: Entries) -> Entries:
    """A graph that lists every edge in both directions, with one weight, means each once."""
    matrix = entries.matrix()
    if (entries.rows != entries.cols).any() and (entries.rows > entries.cols).any() and not (matrix != matrix.T).nnz:
        source.notes.append("every edge is listed in both directions, and counts once")
        return Entries(entries.labels, *(array[entries.rows <= entries.cols] for array in entries[1:]))
    return entries


def from_lines(source: Source, kind: str, entries: Entries, sense: str | None = None, offset: float = 0.0) -> Problem:
    """The problem in which each line counts once and repeats add up. `i i` is a linear term, or in a graph a loop."""
    diagonal = entries.rows == entries.cols
    fields: np.ndarray = np.zeros(len(entries.labels))
    if kind == "ising" and diagonal.any():
        fields = np.bincount(entries.rows[diagonal], entries.values[diagonal], len(fields))
        entries = Entries(entries.labels, *(array[~diagonal] for array in entries[1:]))
        pairs = np.count_nonzero(entries.values)
    else:
        pairs = np.count_nonzero(entries.values) - np.count_nonzero(entries.values[diagonal])
    problem = from_entries(kind, entries, fields, offset, sense or ("max" if kind == "maxcut" else "min"))
    if kind == "maxcut" and diagonal.any():
        source.notes.append(f"{diagonal.sum():,} loops were left out, since no cut holds them")
    if problem.quadratic.nnz < pairs:
        source.notes.append("pairs that are listed more than once were added up")
    return problem
