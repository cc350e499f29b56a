"""Whole matrices: delimited text, NumPy and SciPy files, and Matrix Market."""

import io
import math
import zipfile
from collections import Counter
from collections.abc import Hashable
from itertools import islice, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from dem_jax.formats.columns import MOST_TITLES
from dem_jax.formats.counted import entries_after
from dem_jax.formats.fields import Row, Table, as_labels, is_value
from dem_jax.formats.reading_rules import SAY_COLUMNS, SAY_HEADER, Request, check_counts, check_found
from dem_jax.formats.source import START, FormatError, Source
from dem_jax.formats.totals import hint_of_sums, note_sums, without_totals
from dem_jax.model.frames import counts_up
from dem_jax.model.inputs import Entries, each_edge_once, matrix_entries
from dem_jax.model.problem import Problem, from_entries

NUMPY_MAGIC = (b"\x93NUMPY", b"PK\x03\x04")


def _problem(source: Source, kind: str, entries: Entries) -> Problem:
    """A matrix means what it does to `from_qubo`, `from_ising(None, J)` or `from_maxcut`."""
    if kind == "maxcut":
        return from_entries(kind, each_edge_once(entries), sense="max")
    constant = kind == "ising" and (entries.rows == entries.cols).any()
    source.notes.append("every entry counts" + (", and the diagonal is a constant, not a field" if constant else ""))
    return from_entries(kind, entries)


def _array(source: Source, data: bytes) -> np.ndarray:
    """An .npy array, after checking that the data is as long as its header says."""
    stream = io.BytesIO(data)
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise source.error("it holds pickled objects, which are never loaded; save an array of numbers")
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise source.error(f"its header promises the shape {shape}, but the data is shorter; it may be truncated")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _binary_matrix(source: Source) -> Any:
    try:
        if source.data.startswith(NUMPY_MAGIC[0]):
            return _array(source, source.data)
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            arrays = {name.removesuffix(".npy"): _array(source, archive.read(name)) for name in archive.namelist()}
        if len(arrays) == 1:
            return arrays.popitem()[1]
        if not {"format", "shape", "data"} <= arrays.keys():
            raise source.error(f"it holds the arrays {', '.join(arrays)}; save just one, or use scipy.sparse.save_npz")
        check_counts(source, None, int(arrays["shape"].max()), arrays["data"].size)
        matrix = sp.load_npz(io.BytesIO(source.data))
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # SciPy trusts the indices otherwise, and would write out of bounds.
        return matrix
    except FormatError:
        raise
    except Exception as error:  # NumPy, SciPy and zipfile raise a dozen kinds for a damaged file.
        raise source.error(f"it is not a valid NumPy or SciPy file ({error})") from None


def _counts_up(fields: list[str]) -> bool:
    return counts_up(as_labels(fields))


def _folded(labels: list[str]) -> list[Hashable]:
    return as_labels([label.casefold() for label in labels])


def same_labels(these: list[str], those: list[str]) -> bool:
    """Whether they are the same apart from their order and their case, and from how a whole number is written."""
    return set(_folded(these)) == set(_folded(those))


def _spelled_as(source: Source, labels: list[str], header: list[str]) -> list[str]:
    """The row labels as the header spells them, if each can mean only one column."""
    spelling = dict(zip(_folded(header), header, strict=True))
    if len(spelling) < len(header) or not same_labels(labels, header):
        return labels
    source.notes.append("the row labels are spelled as in the header")
    return [spelling[label] for label in _folded(labels)]


def _are_words(cells: list[str]) -> bool:
    """Whether they mostly are. One bad cell among numbers does not make a title or a header."""
    words = [not is_value(cell) for cell in cells if cell]
    return any(words) and 2 * sum(words) >= len(words)


def _without_titles(source: Source, rows: list[Row]) -> list[Row]:
    """Leave out lines of words above the header, and a line that gives the size."""
    widest = max(len(cells) for _, cells in rows[-2:] + rows[len(rows) // 2 :][:1])
    for k, ((line, cells), (_, below)) in enumerate(pairwise(rows[:MOST_TITLES])):
        left = len(rows) - k - 1
        if set(cells) == {str(left)} and len(cells) <= 2 and len(below) == left > len(cells):
            source.notes.append(f"line {line.number} gives the size")
            return rows[k + 1 :]
        is_as_wide_as_long = len(cells) - left in (0, 1) and (below[0] or len(below) <= left)
        is_header = (is_as_wide_as_long or (below[0] and widest <= len(cells) <= len(below))) and not _are_words(
            below[1:]
        )
        is_like_the_next = len(cells) == len(below) and any(map(is_value, cells))
        if is_header or is_like_the_next or not _are_words(cells):
            return rows[k:]
        source.notes.append(f"line {line.number} is a title")
    return rows[min(len(rows), MOST_TITLES) - 1 :]


def _has_header(source: Source, rows: list[Row]) -> bool:
    (line, top), n, firsts = rows[0], len(rows) - 1, [cells[0] for _, cells in rows[1:]]
    if _are_words(top[1:]) or (len(top) == n and (_are_words(top) or _counts_up(top))):
        return True
    if len(top) == n:  # Numbers as labels, without a corner.
        return same_labels(top, firsts) and all(len(cells) > n for _, cells in rows[1:])
    if len(top) != n + 1 or is_value(top[0]):
        return False
    if _counts_up(top[1:]) or top[0] or any(any(cells[k : k + 1]) for k, (_, cells) in enumerate(rows)):
        return not top[0] or same_labels(top[1:], firsts) or _counts_up(firsts)
    if top[1:] == firsts:
        raise source.doubt(
            f"these could be labels, or the first row of a matrix with a blank diagonal. {SAY_HEADER}", line
        )
    return False


def _split_labels(rows: list[Row], has_header: bool) -> tuple[list[Row], list[str] | None, list[str] | None]:
    """Take any column labels and row labels off the table."""
    top, columns, has_corner = rows[0].cells, None, False
    if has_header and len(rows) > 1:
        has_corner = len(top) >= len(rows) or not top[0]
        columns, rows = top[has_corner:], rows[1:]
    firsts = [cells[0] for _, cells in rows]
    is_longer = all(len(cells) == len(rows) + 1 for _, cells in rows)
    is_index = same_labels(firsts, columns or []) or (_counts_up(firsts) and (len(rows) > 1 or has_header))
    if is_index + is_longer + has_corner >= 2 or all(_are_words([first]) for first in firsts):
        return [Row(line, cells[1:]) for line, cells in rows], columns, firsts
    return rows, columns, None


def _cell_values(table: Table, rows: list[Row], n: int) -> np.ndarray:
    """The numbers. One whole triangle may be blank, with the diagonal, but no other cell."""
    source, lengths = table.source, [len(cells) for _, cells in rows]
    if n > 1 and table.delimiter is None and lengths == list(range(n, 0, -1)):
        rows = [Row(line, [""] * i + cells) for i, (line, cells) in enumerate(rows)]
    if 2 * sum(lengths) < n * (n - 1):  # Checked first, since a few short lines must not claim memory for n² cells.
        raise source.error(f"the row is too short for a square matrix of {n} rows", rows[np.argmin(lengths)].line)
    values = np.full((n, n), np.nan)
    for i, (line, cells) in enumerate(rows):
        if len(cells) > n:
            raise source.error(f"the row has {len(cells)} entries, but a square matrix of {n} rows has {n}", line)
        values[i, : len(cells)] = [table.number(cell, line) if cell else np.nan for cell in cells]
    table.check_marks()
    blank, below = np.isnan(values), np.tri(n, k=-1, dtype=bool)
    for part, name in ((below, "lower triangle"), (below.T, "upper triangle"), (np.eye(n, dtype=bool), "diagonal")):
        if part.any() and blank[part].all():
            source.notes.append(f"the blank {name} is zero")
            blank &= ~part
    if blank.any():
        i, j = np.argwhere(blank)[0]
        raise source.error(
            f"entry {j + 1} of the row is missing, in a square matrix of {n} rows; write 0 for zero", rows[i][0]
        )
    return np.nan_to_num(values)


def text_matrix(source: Source, request: Request) -> Entries:
    table = Table(source)
    values = None if request.header else table.bulk(START, np.dtype(np.float64))
    if values is not None and values.shape[0] == values.shape[1] and np.isfinite(values).all():
        note_sums(source, values)
        return matrix_entries(values, "the matrix")
    rows = [Row(line, cells) for line in source.lines() if (cells := table.cells(line))]
    if not rows:
        raise source.error("it is empty")
    rows = without_totals(table, _without_titles(source, rows))
    rows, columns, firsts = _split_labels(rows, _has_header(source, rows) if request.header is None else request.header)
    n, widest = len(rows), max(len(cells) for _, cells in rows)
    if widest != n or len(columns or rows) != n:
        width = widest if widest != n else len(columns or ())
        hint = "; it may be truncated" if width > n else ""
        cause = f"a matrix must be square, but this has {n} rows and {width} columns{hint}"
        if sums := hint_of_sums(table, rows):
            raise source.error(cause.removesuffix(hint) + sums, rows[-1].line)
        raise source.error(cause + f". If it is a list of edges: {SAY_COLUMNS}" * (width < n), rows[-1].line)
    check_counts(source, None, n, n * n)
    values = _cell_values(table, rows, n)
    note_sums(source, values)
    if firsts and columns and set(firsts) != set(columns):
        firsts = _spelled_as(source, firsts, columns)
    if firsts and columns and set(firsts) != set(columns) and (_counts_up(firsts) or _counts_up(columns)):
        firsts = columns = firsts if _counts_up(columns) and not _counts_up(firsts) else columns
    if not (names := columns or firsts):
        return matrix_entries(values, "the matrix")
    for axis in (names, firsts or names):
        if (repeated := Counter(axis).most_common(1)[0])[1] > 1:
            raise source.error(f"the label {repeated[0]!r} appears twice")
    place = {name: k for k, name in enumerate(firsts or names)}
    if stray := place.keys() - set(names):
        raise source.error(
            f"the row label {min(stray)!r} does not match one column label", rows[place[min(stray)]].line
        )
    source.notes.append("with labels")
    return matrix_entries(values[[place[name] for name in names]], "the matrix")._replace(
        labels=tuple(as_labels(names))
    )


def read_matrix(source: Source, request: Request) -> Problem:
    binary = source.data.startswith(NUMPY_MAGIC)
    entries = matrix_entries(_binary_matrix(source), "the matrix") if binary else text_matrix(source, request)
    return _problem(source, request.kind or "qubo", entries)


def read_mtx(source: Source, request: Request) -> Problem:
    """SciPy's reader refuses the bare banner that some public graphs have, and files saved in other ways."""
    table, lines = Table(source), source.lines()
    banner = next(
        (x for x in islice(source.all_lines(), 20) if x.text.lower().lstrip("% ").startswith("matrixmarket")), START
    )
    words, header = banner.text.lower().replace(";", " ").replace(",", " ").split(), next(lines, None)
    if refused := {"complex", "hermitian", "skew-symmetric", "vector"} & set(words):
        raise source.error(
            f"the banner says {refused.pop()}, but only real general or symmetric matrices are problems", banner
        )
    shape = "rows columns" if "array" in words else "rows columns entries"
    if header is None or len(counts := table.words(header)) != len(shape.split()):
        raise source.error(f"expected the sizes '{shape}'", header)
    n, columns, *count = (table.integer(word, header, "a size") for word in counts)
    if n != columns:
        raise source.error(f"the matrix must be square, but its shape is ({n}, {columns})", header)
    symmetric = "symmetric" in words
    pattern = "pattern" in words or (len(words) < 3 and all(len(table.words(line)) == 2 for line in islice(lines, 1)))
    if count:
        entries = entries_after(table, header, n, count[0], weighted=not pattern)
    else:
        check_counts(source, header, n, n * n)
        values = np.array([table.number(word, line) for line in source.lines(header) for word in table.words(line)])
        table.check_marks()
        check_found(source, header, n * (n + 1) // 2 if symmetric else n * n, len(values))
        cols, rows = np.triu_indices(n) if symmetric else np.divmod(np.arange(n * n), max(n, 1))
        entries = Entries(range(1, n + 1), rows, cols, values)
    kind = request.kind or ("maxcut" if pattern else "qubo")
    if pattern and kind == "maxcut" and not symmetric:
        matrix = entries.matrix()
        edges = sp.triu(matrix + matrix.T).tocoo()
        entries = Entries(entries.labels, edges.row, edges.col, np.ones(edges.nnz))
        source.notes.append("an edge counts once, whichever ways it is listed")
    if symmetric and kind != "maxcut":
        entries = entries._replace(values=np.where(entries.rows == entries.cols, 1, 2) * entries.values)
        source.notes.append("symmetric, so off-diagonal lines count twice")
    return _problem(source, kind, entries)
