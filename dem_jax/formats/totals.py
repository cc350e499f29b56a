"""The row and the column of sums that a spreadsheet or a pivot table adds to a matrix."""

import re

import numpy as np

from dem_jax.formats.fields import Row, Table, is_number
from dem_jax.formats.source import Source

ROUNDING = 0.01
"""The share of its terms' sizes by which a total may be off, since a spreadsheet saves numbers as it shows them."""
LEAST_TELLING = 3
"""With fewer rows than this, one equals the sum of the others too often by chance."""

_WORD = re.compile(
    r"((grand|row|col|column)[ _]?)?(totals?|sums?)|all|margins?|σ|∑|summe|gesamt(ergebnis)?|somme|suma|totale|totaal",
    re.IGNORECASE,
)


def _is_called_total(cell: str) -> bool:
    return _WORD.fullmatch(cell.rstrip(": ")) is not None


def _last_is_the_sum(values: np.ndarray, share: float) -> bool:
    """In every row. A total that is NaN was left blank, as the corner often is."""
    terms, totals = np.nan_to_num(values[:, :-1]), values[:, -1]
    is_off = np.abs(terms.sum(axis=1) - totals) > share * np.abs(terms).sum(axis=1)
    return bool(np.isnan(totals).sum() <= 1 and np.nan_to_num(totals).any() and not is_off.any())


def _numbers(table: Table, rows: list[Row], width: int) -> np.ndarray:
    """The cells, with NaN for each that is no number."""
    values = np.full((len(rows), width), np.nan)
    for i, (line, cells) in enumerate(rows):
        values[i, : len(cells)] = [table.number(cell, line) if is_number(cell) else np.nan for cell in cells]
    return values


def without_totals(table: Table, rows: list[Row]) -> list[Row]:
    """Leave out a last row and a last column that are called totals, if they do hold the sums."""
    source, across, down = table.source, rows[0].cells[-1], rows[-1].cells[0]
    width = max(len(cells) for _, cells in rows)
    if len(rows) < 3 or width > len(rows) + 2 or 4 * sum(len(cells) for _, cells in rows) < len(rows) * width:
        return rows  # It is no matrix, and must not claim the memory of one.
    if not (_is_called_total(across) or _is_called_total(down)):
        return rows
    values = _numbers(table, rows, width)
    # The first row and the first column may be labels, and those may be numbers.
    has_column = _is_called_total(across) and any(
        _last_is_the_sum(values[1:, k:], ROUNDING) for k in (0, 1) if k < width
    )
    has_row = _is_called_total(down) and any(_last_is_the_sum(values[k:, 1:].T, ROUNDING) for k in (0, 1))
    if (_is_called_total(across), _is_called_total(down)) != (has_column, has_row):
        name = across if _is_called_total(across) and not has_column else down
        source.notes.append(
            f"{name!r} was read as a variable, since it does not hold the sums; delete it if it is none"
        )
        return rows
    if has_row:
        source.notes.append(f"left out the row {down!r}, which holds the sums of the others")
        rows = rows[:-1]
    if has_column:
        source.notes.append(f"left out the column {across!r}, which holds the sums of the others")
        rows = [Row(rows[0].line, rows[0].cells[:-1]), *(Row(line, cells[: width - 1]) for line, cells in rows[1:])]
    return rows


def note_sums(source: Source, values: np.ndarray) -> None:
    """For a square matrix whose last row and column have no telling label, so that they may be a variable's."""
    exact = np.sqrt(np.finfo(np.float64).eps)
    if len(values) >= LEAST_TELLING and _last_is_the_sum(values[:-1], exact) and _last_is_the_sum(values.T[:-1], exact):
        source.notes.append("the last row and column hold the sums of the others; delete them if they are totals")


def hint_of_sums(table: Table, rows: list[Row]) -> str:
    """For the error about a matrix that has one row or one column too many."""
    width = max(len(cells) for _, cells in rows)
    if abs(width - len(rows)) != 1 or width < 2 or any(len(cells) < width for _, cells in rows):
        return ""
    values, is_wide = _numbers(table, rows, width), width > len(rows)
    if not _last_is_the_sum(values if is_wide else values.T, ROUNDING):
        return ""
    return f". Its last {'column' if is_wide else 'row'} holds the sums of the others; delete it"
