"""Split lines into fields and fields into numbers, however the file was saved."""

import csv
import io
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from dem_jax.formats.source import Line, Source

SAMPLE = 200
"""Lines from which the delimiter and the format are told."""

_NUMBER = re.compile(r"[-+−]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][-+−]?\d++)?", re.ASCII)
_NOT_FINITE = re.compile(r"[-+−]?(nan|inf|infinity)|#?n/a|#\w+[!?]|#div/0!|na|null", re.IGNORECASE)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_BRACKET = re.compile(r"[()\[\]{}]")
_BRACKET_OR_QUOTE = re.compile(r""""[^"]*+"|(?<=[\s,:(\[{])'[^']*+'(?=[,:)\]}])|[()\[\]{}]""")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})|-?(0|[1-9]\d{0,14})[.,]0+|-?\d\.\d+e\+(0\d|1[0-4])", re.ASCII)


class Row(NamedTuple):
    line: Line
    cells: list[str]


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def is_value(field: str) -> bool:
    """Whether a field stands where a number does, valid or not: NaN is a bad value, and never a title or a label."""
    return is_number(field) or _NOT_FINITE.fullmatch(field) is not None


def as_labels(fields: list[str]) -> list[Hashable]:
    """Integers if every field is one, also as 1.0 or as `numpy.savetxt` writes it. "007" is a name, and stays text."""
    numbers: dict[str, Hashable] = {}
    for field in dict.fromkeys(fields):
        if not (match := _WHOLE.fullmatch(field)) or not (match[1] or float(field.replace(",", ".")).is_integer()):
            return list(fields)
        numbers[field] = int(match[1] or float(field.replace(",", ".")))
    return [numbers[field] for field in fields]


def _groups(text: str) -> list[tuple[int, int]] | None:
    """Where each outermost pair of brackets starts and ends, or None if they do not pair up."""
    groups, depth, start = [], 0, 0
    for match in _BRACKET_OR_QUOTE.finditer(text):
        if match[0] in "([{":
            start, depth = start if depth else match.start(), depth + 1
        elif match[0] in ")]}":
            if (depth := depth - 1) < 0:
                return None
            groups += [(start, match.end())] * (not depth)
    return None if depth else groups


def is_balanced(text: str) -> bool:
    return not _BRACKET.search(text) or _groups(text) is not None


def _masked(text: str, groups: list[tuple[int, int]]) -> str:
    """The text, at its own length, with nothing in the groups that could split it."""
    ends = [0, *(end for _, end in groups)]
    pieces = (text[after:start] + "x" * (end - start) for after, (start, end) in zip(ends, groups, strict=False))
    return "".join(pieces) + text[ends[-1] :]


def _split_outside_brackets(text: str, delimiter: str | None) -> list[str]:
    masked = re.sub(r'"[^"]*+"', lambda match: "x" * len(match[0]), _masked(text, _groups(text) or []))
    if delimiter is None:
        return [text[match.start() : match.end()] for match in re.finditer(r"\S+", masked)]
    cuts = [-1, *(match.start() for match in re.finditer(re.escape(delimiter), masked)), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def _unquoted(cell: str, marks: str = '"') -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in marks else cell


def attributes_of(cell: str) -> dict[str, str] | None:
    """The entries of a dict with text for keys, in Python's or JSON's spelling; or None if the cell is no such dict."""
    if not (cell.endswith("}") and cell.startswith(("{}", "{'", '{"'))):
        return None
    items = (item.partition(":") for item in _split_outside_brackets(cell[1:-1], ",") if ":" in item)
    return {
        key.strip("'\""): re.sub(r"^np\.\w+\((.*)\)$", r"\1", value.strip()).strip("'\"") for key, _, value in items
    }


def _delimiter(sample: list[str]) -> str | None:
    """The delimiter that most lines have, or None for white space. Titles are outvoted."""
    sample = [re.sub(r'"[^"]*"|\s#\s.*', "x", _masked(text, _groups(text) or [])).strip(" ") for text in sample]
    for delimiter in (";", "\t", "|"):
        if 2 * sum(delimiter in text for text in sample) > len(sample):
            spaced = delimiter == "\t" and any(re.search(r"(^|\t)[-+.\d]+ +[-+.\d]", text) for text in sample)
            return None if spaced else delimiter
    with_commas = [text.split() for text in sample if "," in text]
    decimal = all(
        len(words) > 1 and all(is_number(word) and word[-1] != "," for word in words if "," in word)
        for words in with_commas
    )
    return "," if 2 * len(with_commas) > len(sample) and not decimal else None


class Triples(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray


class Table:
    """The fields of a source's lines."""

    def __init__(self, source: Source, sample: Iterable[Line] | None = None) -> None:
        self.source = source
        self.delimiter = _delimiter(
            [line.text for line in islice(source.lines() if sample is None else sample, SAMPLE)]
        )
        self._marks: dict[str, tuple[str, Line]] = {}  # the first number with each decimal mark
        self._comma_is_decimal = self.delimiter == ";"

    def cells(self, line: Line) -> list[str]:
        """The fields, with the empty ones at the start and inside, but not those at the end."""
        text = re.sub(r"\s#(\s.*)?$", "", line.text) if "#" in line.text and '"' not in line.text else line.text
        if _BRACKET.search(text) and (groups := _groups(text := text.strip(" "))):
            if groups == [(0, len(text.rstrip(",")))] and text[0] != "{":  # A printed tuple or list.
                inner = text.rstrip(",")[1:-1]
                return [
                    _unquoted(cell, "'\"") for cell in _split_outside_brackets(inner, "," if "," in inner else None)
                ]
            cells = [_unquoted(cell) for cell in _split_outside_brackets(text, self.delimiter)]
            return cells[: max(k + 1 for k, cell in enumerate(cells) if cell or not k)]
        if self.delimiter is None:
            return (
                [plain or quoted.replace('""', '"') for quoted, plain in _SPACED.findall(text)]
                if '"' in text
                else text.split()
            )
        try:
            quoted = '"' in text
            cells = (
                next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
                if quoted
                else text.split(self.delimiter)
            )
        except csv.Error as error:
            raise self.source.error(str(error), line) from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def words(self, line: Line) -> list[str]:
        """The fields of a line in which none has a space or may be left out."""
        return [word for cell in self.cells(line) for word in cell.split()]

    def number(self, field: str, line: Line) -> float:
        if not is_number(field):
            cause = "is not a finite number" if is_value(field) else "is not a number"
            raise self.source.error(f"{field[:40]!r} {cause}", line)
        for mark in ",.":
            if mark in field:
                self._marks.setdefault(mark, (field, line))
                self._comma_is_decimal |= mark == "," and not _GROUPED.fullmatch(field)
        value = float(field.replace(",", ".").replace("−", "-").lower().replace("d", "e"))
        if not math.isfinite(value):
            raise self.source.error(f"{field[:40]!r} is too large for float64", line)
        return value

    def integer(self, field: str, line: Line, what: str) -> int:
        if field.isascii() and field.isdigit() and len(field) < 100:
            return int(field)
        value = self.number(field, line)
        if not value.is_integer():
            raise self.source.error(f"{what} must be a whole number, not {field!r}", line)
        return int(value)

    def check_marks(self) -> None:
        """After all numbers are read, refuse a file in which a comma or a point may be grouping thousands."""
        if "," not in self._marks:
            return
        field, line = self._marks[","]
        if "." in self._marks:
            other, other_line = self._marks["."]
            cause = f"{field!r} has a decimal comma but {other!r} on line {other_line.number} has a point; use one mark"
            raise self.source.error(f"{cause}, and no thousands separators", line)
        if not self._comma_is_decimal:
            readings = f"{field.replace(',', '.')} or {field.replace(',', '')}"
            raise self.source.error(
                f"{field!r} could be {readings}; write a decimal point, and no thousands separators", line
            )
        self.source.notes.append("decimal commas")

    def bulk(self, after: Line, dtype: np.dtype, stop: int | None = None) -> np.ndarray | None:
        """Plain rows of numbers at NumPy's speed, or None if they need the careful path, or hold an error."""
        text = self.source.text[after.end : stop]
        if not text.isascii():
            return None
        try:
            with warnings.catch_warnings(action="error"):
                stream = io.TextIOWrapper(io.BytesIO(text.encode()), "ascii")
                return np.loadtxt(stream, dtype, comments=None, delimiter=self.delimiter, ndmin=1 if dtype.names else 2)
        except (ValueError, Warning):
            return None

    def bulk_triples(self, after: Line, stop: int | None, weighted: bool) -> Triples | None:
        rows = self.bulk(after, np.dtype([("i", "i8"), ("j", "i8"), ("w", "f8")][: 2 + weighted]), stop)
        if rows is None or (weighted and not np.isfinite(rows["w"]).all()):
            return None
        return Triples(rows["i"], rows["j"], rows["w"] if weighted else np.ones(len(rows)))

    def triples(self, rows: Iterator[tuple[Line, list[str]]], indices: range, weighted: bool = True) -> Triples:
        """`i j w` from each row, with an error at the first that is wrong."""
        pairs, values = [], []
        for line, words in rows:
            if len(words) != 2 + weighted:
                shape = "'i j value'" if weighted else "'i j'"
                raise self.source.error(f"expected {shape}, but found {line.text.strip()[:60]!r}", line)
            pair = self.integer(words[0], line, "an index"), self.integer(words[1], line, "an index")
            for index in pair:
                if index not in indices:
                    raise self.source.error(
                        f"index {index} is out of the range {indices.start} to {indices.stop - 1}", line
                    )
            pairs.append(pair)
            values.append(self.number(words[2], line) if weighted else 1.0)
        ends = np.array(pairs, np.int64).reshape(-1, 2)
        return Triples(ends[:, 0], ends[:, 1], np.array(values, np.float64))
