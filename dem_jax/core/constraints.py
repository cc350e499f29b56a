"""Linear constraints, `lower <= A x <= upper`, and the ways in which a user may give them."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.core import frames
from dem_jax.core.exact import EPSILON, levels_of
from dem_jax.core.inputs import real_array, real_number
from dem_jax.core.tolerance import tolerances

RowsLike: TypeAlias = "ArrayLike | sp.sparray | Mapping[Any, Any] | Sequence[Mapping[Any, float]]"
"""A matrix, one row, a dict by variable label, a list of such dicts, or a dict of them by constraint name."""
LimitsLike: TypeAlias = "ArrayLike | Sequence[float | None] | Mapping[Any, float | None] | None"
"""One number for all rows, one for each, or a dict by constraint name. None is no limit."""

NEGLIGIBLE_ROUNDING = 1e-4
"""As a share of a row's tolerance."""

NOT_BINARY = (
    "Only binary variables are supported. Write a bounded integer as a sum of bits with the weights 1, 2, 4, ...; "
    "if it only takes up the slack of a row, drop it and make the row an inequality."
)
QUADRATIC_ROWS = "Replace each product x*y by a new binary variable z, with z <= x, z <= y and z >= x + y - 1."


class Ranges(NamedTuple):
    """The limits of some rows, and the `floor` and `ceiling` up to which they hold, which add the tolerance."""

    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    def at(self, rows: np.ndarray | int) -> "Ranges":
        return Ranges(*(each[rows] for each in self))

    def violations(self, values: np.ndarray) -> np.ndarray:
        """How far each value is outside its limits, or 0 where it holds. The rows run along the last axis."""
        outside = np.maximum(self.lower - values, values - self.upper)
        return np.where((values < self.floor) | (values > self.ceiling), outside, 0.0)


@dataclass(frozen=True, eq=False)
class Constraints:
    """Rows over a problem's own variables.

    Attributes:
        matrix: A, a float64 CSR array of shape (rows, variables).
        lower: the least value of each row, or -inf.
        upper: the most, or inf.
        names: one for each row.
        floor: the least value at which each row still holds, by the rule of `core.tolerance`.
        ceiling: the most.
    """

    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: tuple[Hashable, ...]
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(
        cls,
        matrix: sp.sparray,
        lower: ArrayLike,
        upper: ArrayLike,
        names: Sequence[Hashable] = (),
        of_spins: bool = False,
    ) -> Self:
        """Checked rows over bits, or over spins. Without `names`, they are numbered from 0."""
        matrix = sp.csr_array(matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        count = matrix.shape[0]
        lower, upper = (np.array(np.broadcast_to(limit, count), np.float64) for limit in (lower, upper))
        names, rows = tuple(names or range(count)), row_of_each_entry(matrix)
        if len(set(names)) < count:
            seen: set[Hashable] = set()
            repeated = next(name for name in names if name in seen or seen.add(name))  # type: ignore[func-returns-value]
            raise ValueError(f"two constraints have the name {repeated!r}")
        with np.errstate(over="ignore"):
            sizes = np.bincount(rows, np.abs(matrix.data), count)
        for k in np.flatnonzero(~np.isfinite(sizes))[:1]:
            raise ValueError(f"constraint {names[k]!r} has a coefficient that is not finite, or is too large")
        for k in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            raise ValueError(f"constraint {names[k]!r} has the limits {lower[k]:g} and {upper[k]:g}, so no value fits")
        below, above = tolerances(matrix, np.stack([lower, upper]), of_spins)
        return cls(matrix, lower, upper, names, lower - below, upper + above)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def ranges(self) -> Ranges:
        return Ranges(self.lower, self.upper, self.floor, self.ceiling)

    def violations(self, x: np.ndarray) -> np.ndarray:
        """How far each row is outside its limits, or 0 where it holds. Columns of assignments give columns.

        This is the verdict that every claim rests on, so it never depends on how float64 rounds the row's sum.
        """
        x = np.asarray(x, np.float64)
        violations = self.ranges.violations((self.matrix @ x).T)
        if len(rows := self.delicate):
            with_one = np.concatenate([x, np.ones((1, *x.shape[1:]))])
            beyond = sum(level @ with_one for level in self._levels_beyond)
            below, above = np.split(np.transpose(beyond), 2, axis=-1)
            lower, upper, floor, ceiling = (np.where(np.isinf(each), 0, each) for each in self.ranges.at(rows))
            outside = np.where(below > 0, below + (lower - floor), above + (ceiling - upper))
            violations[..., rows] = np.where((below > 0) | (above > 0), outside, 0.0)
        return violations.T

    @cached_property
    def rounding(self) -> np.ndarray:
        """The most that float64 can be off when it adds up each row, or moves its limits to other variables."""
        rows, data = row_of_each_entry(self.matrix), self.matrix.data
        limits = np.where(np.isinf(both := np.stack([self.lower, self.upper])), 0, both)
        sizes = np.bincount(rows, np.abs(data), len(self)) + np.abs(limits).max(axis=0)
        in_halves = (np.bincount(rows, data % 0.5 != 0, len(self)) == 0) & (limits % 0.5 == 0).all(axis=0)
        return np.where(in_halves & (sizes < 2**51), 0.0, (np.diff(self.matrix.indptr) + 2) * EPSILON * sizes)

    @cached_property
    def delicate(self) -> np.ndarray:
        """The numbers of the rows whose rounding is not negligible beside their tolerance."""
        with np.errstate(invalid="ignore"):
            tolerance = np.fmin(self.lower - self.floor, self.ceiling - self.upper)
        return np.flatnonzero(self.rounding > NEGLIGIBLE_ROUNDING * tolerance)

    @cached_property
    def _levels_beyond(self) -> list[sp.csr_array]:
        """From x and a last 1: how far the delicate rows are below their floors, and then above their ceilings."""
        rows = self.delicate
        limits = np.append(self.floor[rows], -self.ceiling[rows])
        sides = sp.hstack([sp.vstack([-self.matrix[rows], self.matrix[rows]]), sp.csr_array(limits[:, None])], "csr")
        sides.data[np.isinf(limits)[row_of_each_entry(sides)]] = 0
        return levels_of(sides) or [sides]

    def substituted(self, times: float, plus: float) -> Self:
        """The same rows over y, where x = times * y + plus. Violations stay the same, but for `rounding`."""
        shift = plus * self.matrix.sum(axis=1)
        return self.with_ranges(self.matrix * times, Ranges(*(each - shift for each in self.ranges)))

    def with_ranges(self, matrix: sp.csr_array, ranges: Ranges) -> Self:
        """Rows that stand for these, and so keep their names and tolerances."""
        return dataclasses.replace(self, matrix=matrix, **ranges._asdict())

    def only(self, rows: np.ndarray) -> Self:
        """The rows with these numbers."""
        names = tuple(self.names[k] for k in rows.tolist())
        return type(self)(self.matrix[rows], names=names, **self.ranges.at(rows)._asdict())

    def joined(self, other: "Constraints") -> Self:
        if shared := set(self.names) & set(other.names):
            raise ValueError(f"the problem already has a constraint named {shared.pop()!r}")
        matrix, ranges = sp.vstack([self.matrix, other.matrix], format="csr"), map(np.append, self.ranges, other.ranges)
        return type(self)(matrix, names=self.names + other.names, **Ranges(*ranges)._asdict())

    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each row can be, over variables of 0 and 1."""
        rows, data = row_of_each_entry(self.matrix), self.matrix.data
        return np.bincount(rows, np.minimum(data, 0), len(self)), np.bincount(rows, np.maximum(data, 0), len(self))


def row_of_each_entry(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def broken_in_words(violations: Mapping[Hashable, float], most: int = 8) -> str:
    """The worst by name, and a count of the rest."""
    worst = sorted(violations.items(), key=lambda pair: -pair[1])[:most]
    rest = f", and {len(violations) - most:,} more" if len(violations) > most else ""
    return f"constraint{'s' * (len(worst) > 1)} " + ", ".join(f"{name!r} by {by:g}" for name, by in worst) + rest


def conflict_in_words(names: Sequence[Hashable], most: int = 16) -> str:
    if len(names) == 1:
        return f"constraint {names[0]!r} cannot hold"
    rest = f", and {len(names) - most:,} more," if len(names) > most else ""
    return f"constraints {', '.join(map(repr, names[:most]))}{rest} cannot hold together"


def from_user(
    labels: Sequence[Hashable],
    A: Any,
    lower: LimitsLike,
    upper: LimitsLike,
    names: Sequence[Hashable] | None = None,
    first_number: int = 0,
    of_spins: bool = False,
) -> Constraints:
    """The arguments of `Problem.subject_to`. Rows without a name are numbered from `first_number`."""
    if lower is None and upper is None:
        raise ValueError("give lower, upper or both; for an equality, give both the same value")
    if frames.is_frame(A):
        if names is None and A.index.tolist() != list(range(len(A))):
            names = frames.labels_of(A.index, "the index of A")
        if not frames.is_pivot(A) and (gaps := np.argwhere(A.isna().to_numpy())).size:
            cell = f"A[{A.index[gaps[0, 0]]!r}, {A.columns[gaps[0, 1]]!r}]"
            raise ValueError(f"{cell} is NaN; if that means no entry, pass A.fillna(0)")
        A = [row for _, row in A.iterrows()]
    if isinstance(A, Mapping) and not sp.issparse(A) and A and all(_is_row(row) for row in A.values()):
        if names is not None:
            raise ValueError("A is a dict by constraint name, so names cannot be given too")
        names, A = list(A), list(A.values())
    matrix = _matrix(labels, A)
    count = matrix.shape[0]
    if names is None:
        names = range(first_number, first_number + count)
    elif isinstance(names, str):
        names = [names]
    if len(names) != count:
        raise ValueError(f"there are {len(names)} names for {count} rows of A")
    names = tuple(names)
    return Constraints.of(matrix, _limits(lower, "lower", names), _limits(upper, "upper", names), names, of_spins)


def _is_row(value: Any) -> bool:
    return isinstance(value, Mapping) or np.ndim(value) > 0


def _matrix(labels: Sequence[Hashable], A: Any) -> sp.csr_array:
    n = len(labels)
    if (isinstance(A, Mapping) and not sp.issparse(A)) or frames.is_series(A):
        A = [A]
    if isinstance(A, list | tuple) and any(isinstance(row, Mapping) or frames.is_series(row) for row in A):
        return _by_label(labels, A)
    if A is None or isinstance(A, str | bytes):
        raise TypeError(f"A must be a matrix, one row, or dicts by label, not {A!r}")
    array = A if sp.issparse(A) else real_array(A, "A")
    if array.ndim == 1:
        array = array.reshape(1, -1) if array.shape[0] or not n else np.zeros((0, n))
    if array.ndim != 2 or array.shape[1] != n:
        raise ValueError(f"A must have one column for each of the {n} variables, but its shape is {np.shape(A)}")
    matrix = sp.coo_array(array)
    return sp.csr_array((real_array(matrix.data, "A"), matrix.coords), shape=matrix.shape)


def _by_label(labels: Sequence[Hashable], rows: Sequence[Any]) -> sp.csr_array:
    position = {label: j for j, label in enumerate(labels)}
    columns, values, pointers = [], [], [0]
    for k, row in enumerate(rows):
        if frames.is_series(row):
            given = frames.as_dict(row, f"row {k} of A", gap=0)
            row = dict(zip(frames.aligned(list(given), labels), given.values(), strict=True))
        elif not isinstance(row, Mapping):
            row = dict(zip(labels, _matrix(labels, row).toarray().ravel().tolist(), strict=True))
        for label, value in row.items():
            if label not in position:
                hint = "; a variable that only constraints use needs a term in the objective, which may be 0"
                raise ValueError(f"row {k} of A has the label {label!r}, but the problem has no such variable{hint}")
            columns.append(position[label])
            values.append(real_number(value, f"A[{k}][{label!r}]"))
        pointers.append(len(columns))
    return sp.csr_array((np.array(values), np.array(columns, np.int64), pointers), shape=(len(rows), len(labels)))


def _limits(given: Any, side: str, names: tuple[Hashable, ...]) -> np.ndarray:
    absent = -np.inf if side == "lower" else np.inf
    if frames.is_series(given):
        by_name = frames.as_dict(given, side, gap=absent)
        given = dict(zip(frames.aligned(list(by_name), names), by_name.values(), strict=True))
    if isinstance(given, Mapping):
        if unknown := given.keys() - set(names):
            raise ValueError(f"{side} has the key {unknown.pop()!r}, but no row of A has that name")
        given = [given.get(name) for name in names]
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype == object and given.ndim):
        given = [absent if value is None else value for value in given]
    limits = real_array(absent if given is None else given, side)
    if limits.shape not in ((), (len(names),)):
        raise ValueError(
            f"{side} must be one number, or one for each of {len(names)} rows; its shape is {limits.shape}"
        )
    if np.isnan(limits).any():
        raise ValueError(f"{side} holds NaN; None stands for no limit")
    return limits
