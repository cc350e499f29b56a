"""QPLIB files. The objective and each row are ½ Σ listed entries + a linear part."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import scipy.sparse as sp

from dem_jax.formats import remarks
from dem_jax.formats.fields import Table
from dem_jax.formats.programs import problem_in
from dem_jax.formats.reading_rules import Request, check_counts, from_lines
from dem_jax.formats.source import Line, Source
from dem_jax.model.constraints import Constraints
from dem_jax.model.inputs import Entries
from dem_jax.model.prices import Prices
from dem_jax.model.problem import Problem, constrained
from dem_jax.model.products import Products
from dem_jax.model.programs import Objective, Program, Rows, Variables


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
        self.infinity = np.inf

    def take(self, what: str, count: int = 1) -> tuple[Line, list[str]]:
        """The leading fields of the next line; the format lets any text follow them."""
        source, line = self.source, next(self.lines, None)
        if line is None:
            raise source.error(f"it ends before {what}, so it may be truncated", list(source.all_lines())[-1])
        comment = r"\s#" if what.endswith(" name") else "#"  # A name may hold the sign.
        words = re.split(comment, line.text)[0].split()
        if len(words) < count or (len(words) > count and words[count][0] in "+-0123456789" and what != "the name"):
            raise source.error(f"expected {what}, but found {line.text.strip()[:60]!r}", line)
        return line, words[:count]

    def is_at_the_end(self) -> bool:
        if (line := next(self.lines, None)) is not None:
            self.lines = chain([line], self.lines)
        return line is None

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

    def entries(self, what: str, *sizes: int) -> tuple[np.ndarray, np.ndarray]:
        """Their indices, one row for each size, and their values."""
        terms = [(*indices, self.table.number(word, line)) for indices, word, line in self.listed(what, *sizes)]
        table = np.array(terms, np.float64).reshape(-1, len(sizes) + 1).T
        return table[:-1].astype(np.int64), table[-1]

    def limits(self, below: str, above: str, size: int) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (self.vector(what, size, unbounded=True) for what in (below, above))
        return np.where(lower <= -self.infinity, -np.inf, lower), np.where(upper >= self.infinity, np.inf, upper)

    def vector(self, what: str, size: int, unbounded: bool = False) -> np.ndarray:
        """A default, and the entries that differ from it."""

        def value(word: str, line: Line) -> float:  # QPLIB's own infinity is a little past the largest float64.
            return float(word) if unbounded and _INFINITE.fullmatch(word) else self.table.number(word, line)

        line, (word,) = self.take(f"the default {what}")
        values = np.full(size, value(word, line))
        for (index,), word, line in self.listed(what, size):
            values[index] = value(word, line)
        return values

    def names(self, what: str, size: int) -> list[Hashable]:
        """What has no name keeps its number, from 1."""
        names: list[Hashable] = list(range(1, size + 1))
        for (index,), name, _ in self.listed(what, size):
            names[index] = name
        return names


_INFINITE = re.compile(r"[-+]?(inf(inity)?|\d(\.\d*)?e\+?\d{3})", re.IGNORECASE | re.ASCII)


def read_qplib(source: Source, request: Request) -> Problem:
    if not source.text.strip():
        raise source.error("it is empty")
    reader = _Reader(source)
    reader.take("the name")
    line, (code,) = reader.take("the problem's type")
    if not re.fullmatch("[LDCQ][CBMIG][NBLDCQ]", code.upper()):
        raise source.error(f"expected a type such as QBN or QBL, but found {code[:10]!r}", line)
    of_objective, of_variables, of_rows = tuple(code.upper())
    line, (sense,) = reader.take("the sense")
    if sense.lower() not in ("minimize", "maximize"):
        raise source.error(f"expected minimize or maximize, but found {sense[:40]!r}", line)
    n, has_rows = reader.count("variables", variables=True), of_rows not in "NB"
    count = reader.count("constraints", variables=True) if has_rows else 0
    sense = sense[:3].lower()
    (first, second), values = reader.entries("quadratic term", n, n) if of_objective != "L" else _no_entries(2)
    linear, offset = reader.vector("linear coefficient", n), reader.number("the constant")
    places, products = reader.entries("quadratic constraint term", count, n, n) if of_rows in "DCQ" else _no_entries(3)
    where, coefficients = reader.entries("constraint term", count, n) if has_rows else _no_entries(2)
    line, (word,) = reader.take("the value for infinity")
    if has_rows or of_variables != "B":
        reader.infinity = float(word) if _INFINITE.fullmatch(word) else reader.table.number(word, line)
    lower, upper = reader.limits("left-hand side", "right-hand side", count) if has_rows else np.zeros((2, 0))
    domains = _domains(reader, of_variables, n)
    labels: Sequence[Hashable] = range(1, n + 1)
    if has_rows or not reader.is_at_the_end():
        _skip_starting_point(reader, n, count if has_rows else None)
        labels = _labels(reader, n)
    names = reader.names("constraint name", count) if has_rows else []
    reader.table.check_marks()

    matrix = sp.csr_array((coefficients, tuple(where)), (count, n))
    rows = Rows(
        names, matrix, lower, upper, Products.of(places[0], places[1], places[2], products / 2), Prices.hard(count)
    )
    if of_variables != "B" or rows.products:
        objective = Objective(sense, linear, Entries(labels, first, second, values / 2), offset)
        return problem_in(Program(Variables(labels, *domains), objective, rows), source, request)
    entries = Entries(
        labels, np.append(first, np.arange(n)), np.append(second, np.arange(n)), np.append(values / 2, linear)
    )
    return constrained(from_lines(source, "qubo", entries, sense, offset), Constraints.of(matrix, lower, upper, names))


def _no_entries(indices: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((indices, 0), np.int64), np.zeros(0)


def _domains(reader: _Reader, letter: str, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The letter says whether all are continuous, integer or binary. If not, each has a type: 0, 1 or 2 for those."""
    lower, upper = (np.zeros(n), np.ones(n)) if letter == "B" else reader.limits("lower bound", "upper bound", n)
    types = reader.vector("variable type", n) if letter in "MG" else np.full(n, "CIB".index(letter))
    for j in np.flatnonzero(~np.isin(types, (0, 1, 2)))[:1]:
        raise reader.source.error(f"the variable {j + 1} has the type {types[j]:g}, but types are 0, 1 and 2")
    lower, upper = np.where(types == 2, np.maximum(lower, 0), lower), np.where(types == 2, np.minimum(upper, 1), upper)
    return np.where(types == 0, "continuous", "integer"), lower, upper


def _skip_starting_point(reader: _Reader, n: int, rows: int | None) -> None:
    for what, size in (("starting value", n), ("constraint dual", rows), ("bound dual", n)):
        if size is not None:
            reader.vector(what, size, unbounded=True)


def _labels(reader: _Reader, n: int) -> Sequence[Hashable]:
    """The file's names. The labels of a dem-jax comment come first, and are matched with the numbers."""
    names, numbers = reader.names("variable name", n), range(1, n + 1)
    if not any(isinstance(name, str) for name in names) or "labels" in remarks.find(reader.source):
        return numbers
    ((commonest, uses),) = Counter(map(str, names)).most_common(1)
    if uses > 1:
        reader.source.notes.append(f"two variables have the name {commonest!r}, so all are labelled by number")
        return numbers
    return names
