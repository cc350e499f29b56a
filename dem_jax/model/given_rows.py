"""The ways in which a user may give rows."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.model import frames
from dem_jax.model.inputs import matrix_entries, real_array, real_number
from dem_jax.model.prices import PENALTIES, Prices
from dem_jax.model.products import NO_PRODUCTS, Products
from dem_jax.model.programs import Rows

RowsLike: TypeAlias = "ArrayLike | sp.sparray | Mapping[Any, Any] | Sequence[Mapping[Any, float]]"
"""A matrix, one row, a dict by variable label, a list of such dicts, or a dict of them by constraint name."""
LimitsLike: TypeAlias = "ArrayLike | Sequence[float | None] | Mapping[Any, float | None] | None"
"""One number for all rows, one for each, or a dict by constraint name. None is no limit."""
ONLY_IN_ROWS = "; a variable that only constraints use needs a term in the objective, which may be 0"


class Variables(NamedTuple):
    """Those of the problem that rows are added to, of which the first n are discrete, and how many rows it has."""

    labels: Sequence[Hashable]
    n: int
    row_count: int


def from_user(
    variables: Variables,
    A: Any,
    lower: LimitsLike,
    upper: LimitsLike,
    names: Sequence[Hashable] | None = None,
    weight: LimitsLike = None,
    penalty: str = "linear",
    products: Products = NO_PRODUCTS,
) -> Rows:
    """The arguments of `Problem.subject_to`."""
    labels, n, first_number = variables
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
    matrix = _matrix(labels, n, A)
    count = matrix.shape[0]
    if names is None:
        names = range(first_number, first_number + count)
    elif isinstance(names, str):
        names = [names]
    if len(names) != count:
        raise ValueError(f"there are {len(names)} names for {count} rows of A")
    names = tuple(names)
    limits, weights = (_limits(lower, "lower", names), _limits(upper, "upper", names)), _limits(weight, "weight", names)
    is_all_hard = weight is None and penalty in PENALTIES
    prices = Prices.hard(count) if is_all_hard else Prices.checked(np.full(count, weights), [penalty] * count, names)
    return Rows(names, matrix, *limits, products, prices)


def products_in(Q: Any, labels: Sequence[Hashable], n: int) -> Products:
    """Those of one row, from a matrix in any accepted form."""
    entries = matrix_entries(Q, "Q")
    if isinstance(entries.labels, range):
        if len(entries.labels) not in (n, len(labels)):
            shape = (len(entries.labels),) * 2
            raise ValueError(f"Q must have a row for each of the {n} variables, but its shape is {shape}")
        return Products.by_row({0: entries})
    position = {label: j for j, label in enumerate(labels)}
    own = frames.aligned(list(entries.labels), labels) if frames.is_frame(Q) else entries.labels
    if unknown := [label for label in own if label not in position]:
        raise ValueError(f"Q has the label {unknown[0]!r}, but the problem has no such variable{ONLY_IN_ROWS}")
    places = np.array([position[label] for label in own], np.int64)
    return Products.by_row({0: entries._replace(rows=places[entries.rows], cols=places[entries.cols])})


def _is_row(value: Any) -> bool:
    return isinstance(value, Mapping) or np.ndim(value) > 0


def _matrix(labels: Sequence[Hashable], n: int, A: Any) -> sp.csr_array:
    """An array may leave out the columns of the continuous variables."""
    if (isinstance(A, Mapping) and not sp.issparse(A)) or frames.is_series(A):
        A = [A]
    if isinstance(A, list | tuple) and any(isinstance(row, Mapping) or frames.is_series(row) for row in A):
        return _by_label(labels, n, A)
    if A is None or isinstance(A, str | bytes):
        raise TypeError(f"A must be a matrix, one row, or dicts by label, not {A!r}")
    array = A if sp.issparse(A) else real_array(A, "A")
    if array.ndim == 1:
        array = array.reshape(1, -1) if array.shape[0] or not n else np.zeros((0, n))
    if array.ndim != 2 or array.shape[1] not in (n, len(labels)):
        raise ValueError(f"A must have one column for each of the {n} variables, but its shape is {np.shape(A)}")
    matrix = sp.coo_array(array)
    return sp.csr_array((real_array(matrix.data, "A"), matrix.coords), shape=(matrix.shape[0], len(labels)))


def _by_label(labels: Sequence[Hashable], n: int, rows: Sequence[Any]) -> sp.csr_array:
    position = {label: j for j, label in enumerate(labels)}
    columns, values, pointers = [], [], [0]
    for k, row in enumerate(rows):
        if frames.is_series(row):
            given = frames.as_dict(row, f"row {k} of A", gap=0)
            row = dict(zip(frames.aligned(list(given), labels), given.values(), strict=True))
        elif not isinstance(row, Mapping):
            row = dict(zip(labels, _matrix(labels, n, row).toarray().ravel().tolist(), strict=True))
        for label, value in row.items():
            if label not in position:
                cause = f"row {k} of A has the label {label!r}, but the problem has no such variable"
                raise ValueError(cause + ONLY_IN_ROWS)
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
