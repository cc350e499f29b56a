"""QPLIB files with binary variables and any linear constraints: ½ Σ listed entries + linear part + constant."""

import re
from collections.abc import Hashable, Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from dem_jax.core.constraints import NOT_BINARY, QUADRATIC_ROWS, Constraints
from dem_jax.core.inputs import Entries
from dem_jax.core.problem import Problem, constrained
from dem_jax.formats.fields import Table
from dem_jax.formats.reading_rules import Request, check_counts, from_lines
from dem_jax.formats.source import Line, Source


def _lines(source: Source) -> Iterator[Line]:
    return (line for line in source.lines() if not line.text.lstrip().startswith("!"))


def is_qplib(source: Source) -> bool:
    return (
        re.match(
            r".*\n\s*[LDCQ][CBMIG][NBLDCQ]\b.*\n\s*(min|max)imize",
            "\n".join(x.text for x in islice(_lines(source), 3)),
            re.I,
        )
        is not None
    )


class _Reader:
    """The file's fields, in the order of the format."""

    def __init__(self, source: Source) -> None:
        self.source, self.table, self.lines = source, Table(source, []), _lines(source)

    def take(self, what: str, count: int = 1) -> tuple[Line, list[str]]:
        """The leading fields of the next line; the format lets any text follow them."""
        source, line = self.source, next(self.lines, None)
        if line is None:
            raise source.error(f"it ends before {what}, so it may be truncated", list(source.all_lines())[-1])
        words = line.text.split("#")[0].split()
        if len(words) < count or (len(words) > count and words[count][0] in "+-0123456789" and what != "the name"):
            raise source.error(f"expected {what}, but found {line.text.strip()[:60]!r}", line)
        return line, words[:count]

    def number(self, what: str) -> float:
        line, (word,) = self.take(what)
        return self.table.number(word, line)

    def count(self, what: str, variables: bool = False) -> int:
        line, (word,) = self.take(f"the number of {what}")
        value = self.table.integer(word, line, f"the number of {what}")
        check_counts(self.source, line, *((value, 0) if variables else (0, value)))
        return value

    def index(self, word: str, line: Line, size: int) -> int:
        """Counted from 0."""
        if not 1 <= (index := self.table.integer(word, line, "an index")) <= size:
            raise self.source.error(f"index {index} is out of the range 1 to {size}", line)
        return index - 1

    def listed(self, what: str, *sizes: int) -> Iterator[tuple[list[int], str, Line]]:
        """A count, and that many lines of indices and a value."""
        for _ in range(self.count(f"{what}s")):
            line, (*indices, value) = self.take(f"a {what}", len(sizes) + 1)
            yield [self.index(word, line, size) for word, size in zip(indices, sizes, strict=True)], value, line

    def matrix(self, what: str, shape: tuple[int, int]) -> sp.coo_array:
        terms = [(*indices, self.table.number(word, line)) for indices, word, line in self.listed(what, *shape)]
        rows, columns, values = np.array(terms).reshape(-1, 3).T
        return sp.coo_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=shape)

    def vector(self, what: str, size: int, unbounded: bool = False) -> np.ndarray:
        """A default, and the entries that differ from it."""

        def value(word: str, line: Line) -> float:  # QPLIB's own infinity is a little past the largest float64.
            return float(word) if unbounded and _INFINITE.fullmatch(word) else self.table.number(word, line)

        line, (word,) = self.take(f"the default {what}")
        values = np.full(size, value(word, line))
        for (index,), word, line in self.listed(what, size):
            values[index] = value(word, line)
        return values


_INFINITE = re.compile(r"[-+]?(inf(inity)?|\d(\.\d*)?e\+?\d{3})", re.IGNORECASE | re.ASCII)


def read_qplib(source: Source, request: Request) -> Problem:
    reader = _Reader(source)
    reader.take("the name")
    line, (code,) = reader.take("the problem's type")
    objective, has_rows = _checked_type(source, line, code.upper())
    line, (sense,) = reader.take("the sense")
    if sense.lower() not in ("minimize", "maximize"):
        raise source.error(f"expected minimize or maximize, but found {sense[:40]!r}", line)
    n = reader.count("variables", variables=True)
    rows = reader.count("constraints", variables=True) if has_rows else 0
    pairs = sp.coo_array((n, n)) if objective == "L" else reader.matrix("quadratic term", (n, n))
    linear, offset = reader.vector("linear coefficient", n), reader.number("the constant")
    constraints = _constraints(reader, rows, n) if has_rows else None
    if not has_rows:
        reader.take("the value for infinity")
    reader.table.check_marks()
    first, second = (np.concatenate([side, np.arange(n)]) for side in pairs.coords)
    entries = Entries(range(1, n + 1), first, second, np.concatenate([pairs.data / 2, linear]))
    return constrained(from_lines(source, "qubo", entries, sense[:3].lower(), offset), constraints)


def _checked_type(source: Source, line: Line, code: str) -> tuple[str, bool]:
    """The letter of the objective, and whether there are linear constraints."""
    if not re.fullmatch("[LDCQ][CBMIG][NBLDCQ]", code):
        raise source.error(f"expected a type such as QBN or QBL, but found {code[:10]!r}", line)
    objective, variables, rows = tuple(code)
    if variables != "B":
        words = {"C": "continuous", "M": "continuous", "I": "integer", "G": "integer or continuous"}
        raise source.error(f"type {code} has {words[variables]} variables. {NOT_BINARY}", line)
    if rows not in "NBL":
        raise source.error(f"type {code} has quadratic constraints, which are not supported. {QUADRATIC_ROWS}", line)
    return objective, rows == "L"


def _constraints(reader: _Reader, rows: int, n: int) -> Constraints:
    matrix = reader.matrix("constraint term", (rows, n))
    line, (word,) = reader.take("the value for infinity")
    infinity = float(word) if _INFINITE.fullmatch(word) else reader.table.number(word, line)
    lower, upper = (reader.vector(f"{side}-hand side", rows, unbounded=True) for side in ("left", "right"))
    for what, size in (("starting value", n), ("constraint dual", rows), ("bound dual", n)):
        reader.vector(what, size, unbounded=True)
    list(reader.listed("variable name", n))
    names: list[Hashable] = list(range(1, rows + 1))
    for (index,), name, _ in reader.listed("constraint name", rows):
        names[index] = name
    lower[lower <= -infinity], upper[upper >= infinity] = -np.inf, np.inf
    return Constraints.of(matrix, lower, upper, names)
