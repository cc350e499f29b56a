"""Linear constraints, `lower <= A x <= upper`, and the ways in which a user may give them."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.core import frames
from dem_jax.core.inputs import real_array, real_number

RowsLike: TypeAlias = "ArrayLike | sp.sparray | Mapping[Any, Any] | Sequence[Mapping[Any, float]]"
"""A matrix, one row, a dict by variable label, a list of such dicts, or a dict of them by constraint name."""
LimitsLike: TypeAlias = "ArrayLike | Sequence[float | None] | Mapping[Any, float | None] | None"
"""One number for all rows, one for each, or a dict by constraint name. None is no limit."""

TOLERANCE = 1e-9
"""Of its largest coefficient: by so much a row that is not all whole numbers may miss, so that 0.1 + 0.2 <= 0.3."""

NOT_BINARY = (
    "Only binary variables are supported. Write a bounded integer as a sum of bits with the weights 1, 2, 4, ...; "
    "if it only takes up the slack of a row, drop it and make the row an inequality."
)
QUADRATIC_ROWS = "Replace each product x*y by a new binary variable z, with z <= x, z <= y and z >= x + y - 1."


@dataclass(frozen=True, eq=False)
class Constraints:
    """Rows over a problem's own variables.

    Attributes:
        matrix: A, a float64 CSR array of shape (rows, variables).
        lower: the least value of each row, or -inf.
        upper: the most, or inf.
        names: one for each row.
        tolerance: by how much each row may pass a limit and still hold.
    """

    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: tuple[Hashable, ...]
    tolerance: np.ndarray

    @classmethod
    def of(cls, matrix: sp.sparray, lower: ArrayLike, upper: ArrayLike, names: Sequence[Hashable] = ()) -> Self:
        """Checked rows. Without `names`, they are numbered from 0."""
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

        largest = np.zeros(count)
        np.maximum.at(largest, rows, np.abs(matrix.data))
        fractions = np.bincount(rows, matrix.data != np.rint(matrix.data), count)
        exact = (fractions == 0) & (sizes < 2**52) & (lower == np.rint(lower)) & (upper == np.rint(upper))
        return cls(matrix, lower, upper, names, np.where(exact, 0.0, TOLERANCE * largest))

    def __len__(self) -> int:
        return len(self.names)

    def misses(self, x: np.ndarray) -> np.ndarray:
        """How far each row is outside its limits, or 0 where it holds. Columns of assignments give columns."""
        return self.misses_at((self.matrix @ np.asarray(x, np.float64)).T).T

    def misses_at(self, values: np.ndarray) -> np.ndarray:
        """`misses` for values of the rows, which run along the last axis."""
        outside = np.maximum(self.lower - values, values - self.upper)
        return np.where(outside > self.tolerance, outside, 0.0)

    def substituted(self, times: float, plus: float) -> Self:
        """The same rows over y, where x = times * y + plus. Each misses by as much as it did."""
        shift = plus * self.matrix.sum(axis=1)
        return dataclasses.replace(self, matrix=self.matrix * times, lower=self.lower - shift, upper=self.upper - shift)

    def only(self, rows: np.ndarray) -> Self:
        """The rows with these numbers."""
        names = tuple(self.names[k] for k in rows.tolist())
        return type(self)(self.matrix[rows], self.lower[rows], self.upper[rows], names, self.tolerance[rows])

    def joined(self, other: "Constraints") -> Self:
        if shared := set(self.names) & set(other.names):
            raise ValueError(f"the problem already has a constraint named {shared.pop()!r}")
        return type(self)(
            sp.vstack([self.matrix, other.matrix], format="csr"),
            np.append(self.lower, other.lower),
            np.append(self.upper, other.upper),
            self.names + other.names,
            np.append(self.tolerance, other.tolerance),
        )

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
    return f"constraint{'s' * (len(worst) > 1)} " + ", ".join(f"{name!r} by {miss:g}" for name, miss in worst) + rest


def from_user(
    labels: Sequence[Hashable],
    A: Any,
    lower: LimitsLike,
    upper: LimitsLike,
    names: Sequence[Hashable] | None = None,
    first_number: int = 0,
) -> Constraints:
    """The arguments of `Problem.subject_to`. Rows without a name are numbered from `first_number`."""
    if lower is None and upper is None:
        raise ValueError("give lower, upper or both; for an equality, give both the same value")
    if frames.is_frame(A):
        if names is None and A.index.tolist() != list(range(len(A))):
            names = frames.labels_of(A.index, "the index of A")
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
    return Constraints.of(matrix, _limits(lower, "lower", names), _limits(upper, "upper", names), names)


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
            given = frames.as_dict(row, f"row {k} of A")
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
        by_name = frames.as_dict(given, side)
        given = dict(zip(frames.aligned(list(by_name), names), by_name.values(), strict=True))
    if isinstance(given, Mapping):
        if unknown := given.keys() - set(names):
            raise ValueError(f"{side} has the key {unknown.pop()!r}, but no row of A has that name")
        given = [given.get(name) for name in names]
    if isinstance(given, list | tuple):
        given = [absent if value is None else value for value in given]
    limits = real_array(absent if given is None else given, side)
    if limits.shape not in ((), (len(names),)):
        raise ValueError(
            f"{side} must be one number, or one for each of {len(names)} rows; its shape is {limits.shape}"
        )
    if np.isnan(limits).any():
        raise ValueError(f"{side} holds NaN; None stands for no limit")
    return limits
