"""Turn lists, arrays, sparse matrices, dicts and graphs into checked float64 entries."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.model import frames
from dem_jax.model.limits import check_size

MatrixLike: TypeAlias = "ArrayLike | sp.sparray | Mapping[Any, float]"
"""A square matrix, a pandas frame, or a dict or a series keyed by pairs of labels."""
VectorLike: TypeAlias = "ArrayLike | Mapping[Any, float]"
"""One value for each variable, in the order of the labels or as a dict or a pandas series keyed by them."""


class Entries(NamedTuple):
    """A square matrix as triples. Rows and columns are positions in `labels`; a position may repeat."""

    labels: Sequence[Hashable]
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    def matrix(self) -> sp.csr_array:
        """The matrix, with repeated entries added up."""
        n = len(self.labels)
        return sp.csr_array((self.values, (self.rows, self.cols)), shape=(n, n))


def real_number(value: Any, name: str) -> float:
    try:
        if isinstance(value, str | bytes) or np.iscomplexobj(value) or np.ndim(value):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number, not {value!r}") from None
    except OverflowError:
        raise ValueError(f"{name} is too large for float64") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} is {number}; it must be finite")
    return number


def real_array(data: Any, name: str) -> np.ndarray:
    """`data` as float64. Narrow types are widened before any arithmetic can overflow them."""
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} has no regular shape: its rows differ in length") from None
    if array.dtype.kind == "O":
        flat = [real_number(value, f"{name}{list(at) or ''}") for at, value in np.ndenumerate(array)]
        return np.array(flat, dtype=np.float64).reshape(array.shape)
    if array.dtype.kind in "cSUMm":
        found = "text" if array.dtype.kind in "SU" else array.dtype.name
        raise TypeError(f"{name} must hold real numbers, not {found}")
    return array.astype(np.float64, copy=False)


def ordered_labels(seen: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Distinct labels: integers in rising order, any others in order of first appearance."""
    labels: list[Any] = list(dict.fromkeys(seen))
    if all(isinstance(label, numbers.Integral) for label in labels):
        return tuple(sorted(int(label) for label in labels))
    return tuple(labels)


def labelled_entries(
    triples: Sequence[tuple[Hashable, Hashable, Any]], labels: Sequence[Hashable], name: str
) -> Entries:
    position = {label: i for i, label in enumerate(labels)}
    rows = np.array([position[u] for u, _, _ in triples], dtype=np.int64)
    cols = np.array([position[v] for _, v, _ in triples], dtype=np.int64)
    values = [
        w if type(w) is float and math.isfinite(w) else real_number(w, f"{name}[{u!r}, {v!r}]") for u, v, w in triples
    ]
    return Entries(labels, rows, cols, np.array(values, dtype=np.float64))


def matrix_entries(data: Any, name: str, known: Iterable[Hashable] = ()) -> Entries:
    """The entries of a square matrix in any accepted form. `known` labels join those of a dict or a frame."""
    if frames.is_frame(data):
        return _frame_entries(data, name, known)
    if frames.is_series(data):
        data = frames.as_dict(data.dropna(), name)
    if isinstance(data, Mapping) and not sp.issparse(data):
        for key in data:
            if not (isinstance(key, tuple) and len(key) == 2):
                raise TypeError(f"the keys of {name} must be pairs of labels, such as (0, 1), not {key!r}")
        labels = ordered_labels([*known, *(label for pair in data for label in pair)])
        return labelled_entries([(u, v, w) for (u, v), w in data.items()], labels, name)
    if data is None or isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError(f"{name} must be a matrix or a dict keyed by pairs, not {data!r}; dem_jax.read opens files")
    array = data if sp.issparse(data) else real_array(data, name)
    if array.shape == (0,):
        array = np.zeros((0, 0))
    if len(array.shape) != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {array.shape}")
    check_size(array.shape[0])
    coo = sp.coo_array(array)
    check_size(array.shape[0], coo.nnz)
    values = real_array(coo.data, name)
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        real_number(values[bad[0]], f"{name}[{coo.row[bad[0]]}, {coo.col[bad[0]]}]")
    return Entries(range(array.shape[0]), coo.row, coo.col, values)


def _frame_entries(frame: Any, name: str, known: Iterable[Hashable]) -> Entries:
    rows, columns, is_pivot = frames.square_axes(frame, name)
    cells = sp.coo_array(real_array(frames.cells_of(frame, name, rows, columns, is_pivot), name))
    for k in np.flatnonzero(~np.isfinite(cells.data))[:1]:
        real_number(cells.data[k], f"{name}[{rows[cells.row[k]]!r}, {columns[cells.col[k]]!r}]")
    place = {label: k for k, label in enumerate(dict.fromkeys([*rows, *columns, *known]))}
    down, across = (np.array([place[label] for label in axis], np.int64) for axis in (rows, columns))
    return Entries(tuple(place), down[cells.row], across[cells.col], cells.data)


def ising_terms(h: Any, J: Any, h_name: str = "h", J_name: str = "J") -> tuple[Entries, np.ndarray]:
    """The couplings, and a field for each of their labels. What has no labels of its own goes by position."""
    h = h.iloc[:, 0] if frames.is_frame(h) and h.shape[1] == 1 else h
    fields, has_labels = field_values(h, h_name), isinstance(h, Mapping) and not sp.issparse(h)
    if fields and not has_labels and J is not None and not (isinstance(J, Mapping) and not frames.is_series(h)):
        own = matrix_entries(J, J_name)
        if (
            frames.is_series(h)
            and isinstance(own.labels, range)
            and len(fields) == len(own.labels)
            and set(fields) != set(own.labels)
        ):
            return own._replace(labels=tuple(fields)), np.array(list(fields.values()))
        if frames.is_series(h):
            fields = dict(zip(frames.aligned(list(fields), own.labels), fields.values(), strict=True))
        elif len(fields) == len(own.labels):
            return own, np.array(list(fields.values()))
        elif own.labels:
            raise ValueError(
                f"{h_name} has {len(fields)} entries, but the shape of {J_name} is {(len(own.labels),) * 2}"
            )
    entries = matrix_entries({} if J is None else J, J_name, known=fields)
    if not entries.labels:
        entries = matrix_entries({}, J_name, known=fields)
    elif isinstance(entries.labels, range) and (unknown := [label for label in fields if label not in entries.labels]):
        last = len(entries.labels) - 1
        raise ValueError(f"{h_name} has the label {unknown[0]!r}, but the rows of {J_name} are numbered 0 to {last}")
    return entries, np.array([fields.get(label, 0.0) for label in entries.labels]) if fields else np.zeros(1)


def field_values(h: Any, name: str = "h") -> dict[Hashable, float]:
    """Linear terms by label, from a dict, a series, a vector or None."""
    if h is None:
        return {}
    if frames.is_series(h):
        h = frames.as_dict(h, name)
    if not isinstance(h, Mapping) or sp.issparse(h):
        vector = real_array(h.toarray().ravel() if sp.issparse(h) and min(h.shape) == 1 else h, name)
        if vector.ndim != 1:
            raise ValueError(f"{name} must be a vector, but its shape is {vector.shape}")
        h = dict(enumerate(vector.tolist()))
    return {
        label: value if type(value) is float and math.isfinite(value) else real_number(value, f"{name}[{label!r}]")
        for label, value in h.items()
    }


def is_graph(data: Any) -> bool:
    return all(hasattr(data, name) for name in ("nodes", "edges", "is_directed"))


def graph_entries(graph: Any) -> Entries:
    """The edges of a networkx graph, in its own node order. An edge without a `weight` weighs 1."""
    return labelled_entries(list(graph.edges(data="weight", default=1.0)), tuple(graph.nodes), "the weight of edge ")


def each_edge_once(entries: Entries) -> Entries:
    """The edges of an adjacency matrix that lists all of them once, or all of them in both directions."""
    matrix = entries.matrix()
    upper, lower = sp.triu(matrix, 1, format="csr"), sp.tril(matrix, -1).T.tocsr()
    edges = upper + lower
    if (upper != 0).multiply(lower != 0).nnz:
        unequal = (abs(upper - lower) > 1e-6 * abs(upper)).tocoo()
        if unequal.nnz:
            i, j = int(unequal.row[0]), int(unequal.col[0])
            u, v = entries.labels[i], entries.labels[j]
            raise ValueError(
                f"W is neither symmetric nor one triangle: W[{u!r}, {v!r}] is {matrix[i, j]:g} "
                f"but W[{v!r}, {u!r}] is {matrix[j, i]:g}. A cut ignores directions, so add the two, as W + W.T does."
            )
        edges = edges / 2
    coo = edges.tocoo()
    return Entries(entries.labels, coo.row, coo.col, coo.data)
