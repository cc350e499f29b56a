"""A QUBO, Ising or MaxCut problem, and its translation to and from `min s'Qs + constant`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.core import inputs
from dem_jax.core.inputs import Entries, MatrixLike, VectorLike

if TYPE_CHECKING:
    import networkx

KINDS = ("qubo", "ising", "maxcut")
SENSES = ("min", "max")


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An immutable problem. Make one with `from_qubo`, `from_ising`, `from_maxcut`, `from_bqm` or `read`.

    A QUBO (x in {0, 1}) or an Ising model (x in {-1, 1}) has the objective `linear @ x + x @ quadratic @ x + offset`.
    MaxCut has the total weight, in `quadratic`, of the edges whose ends differ.

    Attributes:
        kind: "qubo", "ising" or "maxcut".
        sense: "min" or "max".
        linear: one float64 coefficient per variable.
        quadratic: a strictly upper triangular float64 CSR array.
        offset: the constant term.
        source: how a file was read, in words; empty for a problem made in memory.
    """

    kind: str
    sense: str
    linear: np.ndarray
    quadratic: sp.csr_array
    offset: float
    _labels: Sequence[Hashable]
    source: str = ""

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.linear)

    @cached_property
    def labels(self) -> tuple[Hashable, ...]:
        """The variables' names, in the order of every assignment."""
        return tuple(self._labels)

    @property
    def sign(self) -> int:
        """The factor that turns the objective into one to minimise."""
        return 1 if self.sense == "min" else -1

    def __repr__(self) -> str:
        return f"Problem({self.kind}, {self.n:,} variables, {self.quadratic.nnz:,} couplings, {self.sense})"

    def evaluate(self, x: VectorLike) -> float:
        """The objective of one assignment, given in the order of `labels` or as a dict keyed by them."""
        values = self._assignment(x).astype(np.float64)
        if self.kind == "maxcut":
            side = (values + 1) / 2  # Only cut edges enter the sums, so heavy uncut ones cost no digits.
            return float(np.sum(side * (self.quadratic @ (1 - side)) + (1 - side) * (self.quadratic @ side)))
        return float(np.sum(values * (self.linear + self.quadratic @ values)) + self.offset)

    def to_ising(self) -> "Problem":
        """The Ising model with the same objective at s = 2x - 1."""
        weights = self.quadratic
        if self.kind == "ising":
            return self
        if self.kind == "maxcut":
            return _make("ising", self.sense, self.linear, weights * -0.5, weights.sum() / 2, self._labels)
        fields = self.linear / 2 + (weights.sum(axis=0) + weights.sum(axis=1)) / 4
        offset = self.offset + self.linear.sum() / 2 + weights.sum() / 4
        return _make("ising", self.sense, fields, weights / 4, offset, self._labels)

    def to_qubo(self) -> "Problem":
        """The QUBO with the same objective at x = (s + 1) / 2."""
        if self.kind == "qubo":
            return self
        ising = self.to_ising()
        weights = ising.quadratic
        linear = 2 * (ising.linear - weights.sum(axis=0) - weights.sum(axis=1))
        offset = ising.offset - ising.linear.sum() + weights.sum()
        return _make("qubo", self.sense, linear, weights * 4, offset, self._labels)

    def spin_form(self) -> tuple[sp.csr_array, float]:
        """Return (Q, constant) with `sign * objective = s'Qs + constant`.

        Q is symmetric with a zero diagonal. If there are linear terms, they couple to one extra spin, the last.
        """
        ising = self.to_ising()
        upper = ising.quadratic
        if self._has_extra_spin:
            upper = sp.hstack([upper, sp.csr_array(ising.linear[:, None])], format="csr")
            upper.resize((self.n + 1, self.n + 1))
        return sp.csr_array((upper + upper.T) * (self.sign / 2)), self.sign * ising.offset

    def to_spins(self, x: VectorLike) -> np.ndarray:
        """The spins of `spin_form` that stand for an assignment."""
        spins = np.where(self._assignment(x) > 0, 1, -1)
        return np.append(spins, 1) if self._has_extra_spin else spins

    def from_spins(self, spins: ArrayLike) -> np.ndarray:
        """The assignment that the spins of `spin_form` stand for; a matrix gives one per column."""
        spins = np.asarray(spins).astype(np.int64)
        if len(spins) != self.n + self._has_extra_spin:
            raise ValueError(f"expected {self.n + self._has_extra_spin} spins, but the shape is {spins.shape}")
        if self._has_extra_spin:
            spins = spins[:-1] * spins[-1]
        return (spins + 1) // 2 if self.kind == "qubo" else spins

    @cached_property
    def _has_extra_spin(self) -> bool:
        return bool((self.to_ising() if self.kind == "qubo" else self).linear.any())

    def _assignment(self, x: VectorLike) -> np.ndarray:
        if isinstance(x, Mapping):
            if missing := [label for label in self.labels if label not in x]:
                raise ValueError(f"the assignment has no value for variable {missing[0]!r}")
            if len(x) != self.n:
                known = set(self.labels)
                raise ValueError(f"the problem has no variable {next(key for key in x if key not in known)!r}")
            x = [x[label] for label in self.labels]
        values = inputs.real_array(x, "the assignment")
        low = 0 if self.kind == "qubo" else -1
        if values.ndim == 1 and (bad := np.flatnonzero((values != low) & (values != 1))).size:
            raise ValueError(
                f"the assignment has the value {values[bad[0]]:g} at position {bad[0]}, "
                f"but {self.kind} variables are {low} or 1"
            )
        if values.shape != (self.n,):
            raise ValueError(f"the assignment must have {self.n} values, but its shape is {values.shape}")
        return values.astype(np.int64)


def _make(
    kind: str, sense: str, linear: np.ndarray, upper: sp.sparray, offset: float, labels: Sequence[Hashable]
) -> Problem:
    upper = sp.csr_array(upper)
    upper.sum_duplicates()
    upper.eliminate_zeros()
    with np.errstate(over="ignore"):
        if not np.isfinite(np.abs(upper.data).sum() + np.abs(linear).sum() + abs(offset)):
            raise ValueError("the coefficients are too large: their sum overflows float64")
    for array in (linear, upper.data):
        array.flags.writeable = False
    return Problem(kind, sense, linear, upper, float(offset), labels)


def from_entries(
    kind: str, entries: Entries, fields: np.ndarray | float = 0.0, offset: float = 0.0, sense: str = "min"
) -> Problem:
    """The problem in which every entry counts once.

    A diagonal entry is linear in a QUBO, constant in an Ising model, and a loop that is never cut in a graph.
    """
    if sense not in SENSES:
        raise ValueError(f"sense must be 'min' or 'max', not {sense!r}")
    labels, rows, cols, values = entries
    offset = inputs.real_number(offset, "offset")
    linear = np.zeros(len(labels)) + fields
    if (diagonal := rows == cols).any():
        if kind == "qubo":
            linear += np.bincount(rows[diagonal], values[diagonal], len(labels))
        elif kind == "ising":
            offset += values[diagonal].sum()
        rows, cols, values = rows[~diagonal], cols[~diagonal], values[~diagonal]
    rows, cols = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
    upper = Entries(labels, np.minimum(rows, cols), np.maximum(rows, cols), values).matrix()
    return _make(kind, sense, linear, upper, offset, labels)


def from_qubo(Q: MatrixLike, offset: float = 0.0, sense: str = "min") -> Problem:
    """The problem `sum of Q[i, j] x[i] x[j] + offset` over x in {0, 1}, summed over every entry given.

    Args:
        Q: (n, n): a nested list, a NumPy, JAX or SciPy sparse array, or a dict keyed by pairs of labels.
        offset: a constant term.
        sense: "min" or "max".

    Returns:
        A `Problem` of n variables.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_qubo([[-2, 4], [0, -3]]).evaluate([1, 1])
        -1.0
    """
    return from_entries("qubo", inputs.matrix_entries(Q, "Q"), offset=offset, sense=sense)


def from_ising(h: "VectorLike | None", J: "MatrixLike | None", offset: float = 0.0, sense: str = "min") -> Problem:
    """The problem `h @ s + sum of J[i, j] s[i] s[j] + offset` over s in {-1, 1}, summed over every entry given.

    Args:
        h: a vector, (n,), a dict keyed by labels, or None.
        J: (n, n), in any form of `from_qubo`'s Q, or None.
        offset: a constant term.
        sense: "min" or "max".

    Returns:
        A `Problem` of n variables.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_ising([1, -2], {(0, 1): 3}).evaluate([-1, 1])
        -6.0
    """
    fields = inputs.field_values(h)
    entries = inputs.matrix_entries({} if J is None else J, "J", known=fields)
    n = len(entries.labels)
    if n == 0:
        entries = inputs.matrix_entries({}, "J", known=fields)
    elif isinstance(entries.labels, range) and fields:
        if not isinstance(h, Mapping) and len(fields) != n:
            raise ValueError(f"h has {len(fields)} entries, but the shape of J is {(n, n)}")
        if unknown := [label for label in fields if label not in entries.labels]:
            raise ValueError(f"h has the label {unknown[0]!r}, but the rows of J are numbered 0 to {n - 1}")
    linear = np.array([fields.get(label, 0.0) for label in entries.labels]) if fields else 0.0
    return from_entries("ising", entries, linear, offset, sense)


def from_maxcut(W: "MatrixLike | networkx.Graph") -> Problem:
    """The heaviest cut of a graph: the most `sum of W[i, j]` over the edges whose ends are on different sides.

    Args:
        W: a symmetric adjacency matrix, (n, n), one triangle of it, or a networkx graph.

    Returns:
        A `Problem` to maximise, whose variables are the sides, -1 or 1.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_maxcut({("a", "b"): 2, ("b", "c"): 3}).evaluate([1, 1, -1])
        3.0
    """
    if not inputs.is_graph(W):
        entries = inputs.each_edge_once(inputs.matrix_entries(W, "W"))
    elif cast("networkx.Graph", W).is_directed():
        entries = inputs.each_edge_once(inputs.graph_entries(W))
    else:
        entries = inputs.graph_entries(W)
    return from_entries("maxcut", entries, sense="max")
