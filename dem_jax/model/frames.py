"""pandas frames and series, by their labels. They are known by their attributes, so pandas is never imported."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

_ENDS = (
    r"source|src|from|u|i|head|start|row|origin|parent|(node|vertex|v|id|var)[ _]?(1|a|i|u)|from_?node(_?id)?",
    r"target|dst|dest(ination)?|to|v|j|tail|end|col(umn)?|child|(node|vertex|v|id|var)[ _]?(2|b|j|v)|to_?node(_?id)?",
)
WEIGHT_WORDS = re.compile(r"weights?|w|value|val|cost|bias|q|coupling|coeff?(icient)?", re.IGNORECASE)
_SAMPLE_COLUMNS = {"energy", "num_occurrences", "chain_break_fraction", "is_feasible", "is_satisfied"}
"""What dimod adds to a frame of samples."""


def is_frame(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 2


def is_series(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 1


def named_ends(names: Sequence[Hashable]) -> list[int] | None:
    """Where the two ends of an edge stand, if the names have the usual words for them."""
    places = [[k for k, name in enumerate(names) if re.fullmatch(words, str(name).lower())] for words in _ENDS]
    return places[0] + places[1] if len(places[0]) == len(places[1]) == 1 else None


def labels_of(axis: Any, what: str) -> list[Hashable]:
    labels: list[Hashable] = axis.tolist()
    if len(set(labels)) < len(labels):
        raise ValueError(f"the label {Counter(labels).most_common(1)[0][0]!r} appears twice in {what}")
    return labels


def as_dict(series: Any, name: str, gap: float | None = None) -> dict[Hashable, Any]:
    """If `gap` is given, it stands for each value that is missing."""
    values = series.tolist()
    if gap is not None:
        values = [gap if is_gap else value for value, is_gap in zip(values, series.isna(), strict=True)]
    return dict(zip(labels_of(series.index, name), values, strict=True))


def is_pivot(frame: Any) -> bool:
    """Whether both axes have names, as after `pivot` or `unstack`. Then a gap means no entry."""
    return all(any(name is not None for name in axis.names) for axis in (frame.index, frame.columns))


def counts_up(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are only the numbers of the rows, from 0 or from 1."""
    return list(labels) in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def aligned(given: Sequence[Hashable], labels: Sequence[Hashable]) -> list[Hashable]:
    """The problem's labels for those of an axis.

    Numbers that a trip through a file has made text still match. If one side has no labels, they match by place.
    """
    known, by_text = set(labels), {str(label): label for label in labels}
    matched = [label if label in known else by_text.get(str(label), label) for label in given]
    is_unlabelled = list(given) == list(range(len(labels))) or (
        list(labels) == list(range(len(given))) and known.isdisjoint(matched)
    )
    return list(labels) if is_unlabelled and set(matched) != known else matched


def assignments_in(frame: Any, labels: Sequence[Hashable]) -> list[dict[Hashable, Any]]:
    """One for each row. If the variables are in the index and not in the columns, one for each column."""
    known = set(labels)
    frame = frame.drop(columns=[name for name in frame.columns if name in _SAMPLE_COLUMNS and name not in known])
    is_upright = frame.shape[1] != len(known) or not counts_up(frame.index.tolist())
    if set(frame.index) == known != set(frame.columns) and is_upright:
        frame = frame.T
    names = aligned(labels_of(frame.columns, "the columns"), labels)
    return [dict(zip(names, row, strict=True)) for row in frame.to_numpy().tolist()]


def square_axes(frame: Any, name: str) -> tuple[list[Hashable], list[Hashable], bool]:
    """The label of each row and column of a matrix, and whether it was pivoted, so that a gap means no entry."""
    rows, columns = labels_of(frame.index, f"the index of {name}"), labels_of(frame.columns, f"the columns of {name}")
    by_text = {str(label): label for label in rows}
    matched = [by_text.get(str(label), label) for label in columns]
    if set(matched) == set(rows) or is_pivot(frame):
        return rows, matched, is_pivot(frame)
    if named_ends(columns):
        way = f"{name}.set_index({[columns[k] for k in named_ends(columns) or ()]})[the column of weights]"
        raise ValueError(f"{name} is a list of edges, not a matrix; pass {way}")
    if len(rows) == len(columns) and (counts_up(rows) or counts_up(columns)):
        names = rows if counts_up(columns) and rows != list(range(len(rows))) else columns
        return names, names, False
    if counts_up(rows) or counts_up(columns) or set(rows).isdisjoint(matched):
        raise ValueError(
            f"the rows of {name} ({_some(rows)}) and its columns ({_some(columns)}) have different labels. "
            f"Pass {name}.to_numpy() to go by position, or {name}.stack() if each entry joins its row to its column."
        )
    return rows, matched, True


def cells_of(frame: Any, name: str, rows: list[Hashable], columns: list[Hashable], may_have_gaps: bool) -> np.ndarray:
    """The cells, with 0 in the gaps. Unless it was pivoted, a pair may lack only one of its two entries."""
    cells, is_gap = frame.to_numpy(), frame.isna().to_numpy()
    if is_gap.any() and not may_have_gaps:
        place = {label: k for k, label in enumerate(columns)}
        gaps, lower = is_gap[:, [place[label] for label in rows]], np.tri(len(rows), k=-1, dtype=bool)
        for part in (lower, lower.T, np.eye(len(rows), dtype=bool)):
            gaps = gaps & ~part if gaps[part].all() else gaps
        if gaps.any():
            i, j = np.argwhere(gaps)[0]
            raise ValueError(f"{name}[{rows[i]!r}, {rows[j]!r}] is NaN; if that means no entry, pass {name}.fillna(0)")
    return np.where(is_gap, 0, cells) if is_gap.any() else cells


def _some(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, labels[:3])) + ", ..." * (len(labels) > 3)
