"""A QUBO, Ising or MaxCut problem, and its translation to and from `min s'Qs + constant`."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.core import frames, inputs
from dem_jax.core.constraints import Constraints
from dem_jax.core.exact import BITS_PER_LEVEL, EPSILON, is_whole
from dem_jax.core.given_rows import LimitsLike, RowsLike, from_user
from dem_jax.core.inputs import Entries, MatrixLike, VectorLike
from dem_jax.core.penalties import squares_of

if TYPE_CHECKING:
    import networkx

KINDS = ("qubo", "ising", "maxcut")
SENSES = ("min", "max")
FEW_TERMS = 1000
"""Up to this many terms, adding them without rounding is about as quick as a product with the matrix."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An immutable problem. Make one with `from_qubo`, `from_ising`, `from_maxcut`, `from_bqm`, `from_cqm` or `read`.

    A QUBO (x in {0, 1}) or an Ising model (x in {-1, 1}) has the objective `linear @ x + x @ quadratic @ x + offset`.
    MaxCut has the total weight, in `quadratic`, of the edges whose ends differ.

    Attributes:
        kind: "qubo", "ising" or "maxcut".
        sense: "min" or "max".
        linear: one float64 coefficient per variable.
        quadratic: a strictly upper triangular float64 CSR array.
        offset: the constant term.
        source: how a file was read, or what was substituted in a dimod model, in words. Otherwise it is empty.
        constraints: None, or the `matrix`, `lower`, `upper` and `names` of the rows that `subject_to` added.
    """

    kind: str
    sense: str
    linear: np.ndarray
    quadratic: sp.csr_array
    offset: float
    _labels: Sequence[Hashable]
    source: str = ""
    constraints: Constraints | None = None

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
        return f"Problem({self.kind}, {size_in_words(self)}, {self.sense})"

    def subject_to(
        self, A: RowsLike, lower: LimitsLike = None, upper: LimitsLike = None, names: Sequence[Hashable] | None = None
    ) -> "Problem":
        """A new problem that also has the constraints `lower <= A @ x <= upper`, on this one's own variables.

        Args:
            A: a matrix, (rows, n), or one row. A row may be a dict by label, and several a list of such dicts or a
                dict of them by constraint name.
            lower: one number for all rows, one for each, or a dict by constraint name. None is no limit.
            upper: likewise. For an equality, give both the same value.
            names: one for each row. By default rows are numbered from 0, in the order in which they were added.

        Returns:
            The constrained `Problem`. Its objective is unchanged.

        Example:
            >>> import dem_jax
            >>> bag = dem_jax.from_qubo([[3, 0], [0, 4]], sense="max").subject_to([2, 5], upper=6, names=["weight"])
            >>> bag.violations([1, 1])
            {'weight': 1.0}
        """
        added = from_user(self.labels, A, lower, upper, names, len(self.constraints or ()), self.kind != "qubo")
        return constrained(self, self.constraints.joined(added) if self.constraints else added)

    def violations(self, x: VectorLike) -> dict[Hashable, float]:
        """The constraints that an assignment breaks, by name, and how far each is outside its limits."""
        values = self._assignment(x)
        if not self.constraints:
            return {}
        amounts = self.constraints.violations(values)
        return {self.constraints.names[k]: float(amounts[k]) for k in np.flatnonzero(amounts)}

    def with_penalties(self, weight: float | None = None) -> "Problem":
        """The QUBO, without constraints, in which breaking a row costs at least `weight`.

        Each row is scaled to whole numbers, and its squared violation joins the objective. An inequality gets slack
        bits, which come after this problem's variables and are labelled ("slack", the row's name, a number).

        Args:
            weight: by default more than the objective can gain, so that the best assignment stays the best.

        Returns:
            A QUBO of the same sense, with x = (s + 1) / 2. At its best slack, a feasible answer keeps its objective.

        Example:
            >>> import dem_jax
            >>> dem_jax.from_qubo([[1, 0], [0, 2]]).subject_to([1, 1], 1, 1).with_penalties(10).evaluate([1, 1])
            13.0
        """
        qubo = self.to_qubo()
        if weight is None:
            weight = penalty_that_suffices(qubo)
        elif (weight := inputs.real_number(weight, "weight")) <= 0:
            raise ValueError(f"weight must be above 0, not {weight:g}")
        if not qubo.constraints:
            return qubo
        squares, slack = squares_of(qubo.constraints)
        if taken := set(slack) & set(self.labels):
            raise ValueError(f"the label {taken.pop()!r} is needed for a slack bit; rename it, or that constraint")
        penalty, times, upper = squares.terms(), self.sign * weight, qubo.quadratic.copy()
        upper.resize(penalty.quadratic.shape)
        linear = np.pad(qubo.linear, (0, len(slack))) + times * penalty.linear
        labels = (*self.labels, *slack) if slack else self._labels
        offset = qubo.offset + times * penalty.offset
        return from_terms("qubo", self.sense, linear, upper + times * penalty.quadratic, offset, labels)

    def evaluate(self, x: VectorLike) -> float:
        """The objective of one assignment, feasible or not, given in the order of `labels` or as a dict by them."""
        return objective_at(self, self._assignment(x))

    def to_ising(self) -> "Problem":
        """The Ising model with the same objective and constraints at s = 2x - 1."""
        weights = self.quadratic
        if self.kind == "ising":
            return self
        if self.kind == "maxcut":
            ising = from_terms("ising", self.sense, self.linear, weights * -0.5, weights.sum() / 2, self._labels)
            return constrained(ising, self.constraints)
        fields = self.linear / 2 + (weights.sum(axis=0) + weights.sum(axis=1)) / 4
        offset = self.offset + self.linear.sum() / 2 + weights.sum() / 4
        ising = from_terms("ising", self.sense, fields, weights / 4, offset, self._labels)
        return constrained(ising, self.constraints and self.constraints.substituted(0.5, 0.5))

    def to_qubo(self) -> "Problem":
        """The QUBO with the same objective and constraints at x = (s + 1) / 2."""
        if self.kind == "qubo":
            return self
        ising = self.to_ising()
        weights = ising.quadratic
        linear = 2 * (ising.linear - weights.sum(axis=0) - weights.sum(axis=1))
        offset = ising.offset - ising.linear.sum() + weights.sum()
        qubo = from_terms("qubo", self.sense, linear, weights * 4, offset, self._labels)
        return constrained(qubo, self.constraints and self.constraints.substituted(2, -1))

    def spin_form(self) -> tuple[sp.csr_array, float]:
        """Return (Q, constant) with `sign * objective = s'Qs + constant`.

        Q is symmetric with a zero diagonal. If there are linear terms, they couple to one extra spin, the last.
        This is the objective alone: `spin_constraints` gives the constraints.
        """
        ising = self.to_ising()
        upper = ising.quadratic
        vars(self)["_has_extra_spin"] = bool(ising.linear.any())  # It need not convert again.
        if self._has_extra_spin:
            upper = sp.hstack([upper, sp.csr_array(ising.linear[:, None])], format="csr")
            upper.resize((self.n + 1, self.n + 1))
        matrix = sp.csr_array(upper + upper.T)
        matrix.data *= self.sign / 2
        return matrix, self.sign * ising.offset

    def spin_constraints(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """Return (A, lower, upper) on the spins of `spin_form`. If it has an extra spin, a last row holds that at 1."""
        given = self.to_ising().constraints if self.constraints else None
        rows = given or Constraints.of(sp.csr_array((0, self.n)), 0, 0)
        if not self._has_extra_spin:
            return rows.matrix, rows.lower, rows.upper
        matrix = sp.block_diag([rows.matrix, sp.eye_array(1)], format="csr")
        return matrix, np.append(rows.lower, 1), np.append(rows.upper, 1)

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

    def from_bits(self, bits: ArrayLike) -> np.ndarray:
        """The assignments that those of `to_qubo` stand for."""
        return np.where(np.asarray(bits) > 0, 1, 0 if self.kind == "qubo" else -1)

    @cached_property
    def _has_extra_spin(self) -> bool:
        return bool((self.to_ising() if self.kind == "qubo" else self).linear.any())

    def _assignment(self, x: Any) -> np.ndarray:
        if frames.is_frame(x) and 1 in x.shape:
            x, *_ = frames.assignments_in(x, self.labels)
        if frames.is_series(x):
            (x,) = frames.assignments_in(x.to_frame().T.reset_index(drop=True), self.labels)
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


def objective_at(problem: Problem, x: np.ndarray) -> float:
    """`evaluate` for an array that is known to be an assignment."""
    values, pairs = x.astype(np.float64), problem.quadratic
    if problem.n + pairs.nnz <= FEW_TERMS:
        return math.fsum([*_terms_at(problem, values).tolist(), problem.offset])
    if problem.kind == "maxcut":
        side = (values + 1) / 2  # Only cut edges enter the sums, so heavy uncut ones cost no digits.
        return float(np.sum(side * (pairs @ (1 - side)) + (1 - side) * (pairs @ side)))
    return float(np.sum(values * (problem.linear + pairs @ values)) + problem.offset)


def _terms_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The numbers that add up to the objective, but for its offset."""
    pairs = problem.quadratic
    first, second = np.repeat(x, np.diff(pairs.indptr)), x[pairs.indices]
    return np.append(problem.linear * x, pairs.data * (first != second if problem.kind == "maxcut" else first * second))


def is_better(problem: Problem, x: np.ndarray, other: np.ndarray) -> bool:
    """Whether its objective is strictly better, by however little."""
    if problem.kind != "qubo" and not problem.linear.any() and (x == -other).all():
        return False
    ours, theirs = _terms_at(problem, x), _terms_at(problem, other)
    differ = ours != theirs
    return problem.sign * math.fsum(np.append(ours[differ], -theirs[differ]).tolist()) < 0


def adds_exactly(problem: Problem) -> bool:
    """Whether its objective is in whole numbers, so small that no sum or change of variables rounds."""
    parts = (problem.linear, problem.quadratic.data, np.array([problem.offset]))
    return all(is_whole(part).all() for part in parts) and sum(np.abs(part).sum() for part in parts) < 2**BITS_PER_LEVEL


def gradient_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Of the objective. In a QUBO, that is what each variable adds to it by being set."""
    return problem.linear + problem.quadratic @ x + x @ problem.quadratic


def rounding_of_sums(problem: Problem) -> float:
    """The most by which its objective can move when variables are changed or fixed, and coefficients added up."""
    size = float(np.abs(problem.quadratic.data).sum() + np.abs(problem.linear).sum()) + abs(problem.offset)
    return (problem.n + 64) * EPSILON * size


def constrained(problem: Problem, constraints: Constraints | None) -> Problem:
    """The problem with these constraints in place of its own."""
    return dataclasses.replace(problem, constraints=constraints or None)


def size_in_words(problem: Problem) -> str:
    rows = f", {len(problem.constraints):,} constraints" if problem.constraints else ""
    return f"{problem.n:,} variables, {problem.quadratic.nnz:,} couplings{rows}"


def most_that_a_flip_gains(qubo: Problem) -> float:
    sizes = abs(qubo.quadratic)
    return float((np.abs(qubo.linear) + sizes.sum(axis=0) + sizes.sum(axis=1)).max(initial=0))


def penalty_that_suffices(qubo: Problem) -> float:
    """A power of two above the most by which two assignments' objectives can differ."""
    spread = float(np.abs(qubo.linear).sum() + np.abs(qubo.quadratic.data).sum())
    return math.ldexp(1.0, math.frexp(spread)[1])


def from_terms(
    kind: str, sense: str, linear: np.ndarray, upper: sp.sparray, offset: float, labels: Sequence[Hashable]
) -> Problem:
    """The problem with these terms. `upper` must be strictly upper triangular."""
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
    return from_terms(kind, sense, linear, upper, offset, labels)


def from_qubo(Q: MatrixLike, offset: float = 0.0, sense: str = "min") -> Problem:
    """The problem `sum of Q[i, j] x[i] x[j] + offset` over x in {0, 1}, summed over every entry given.

    Args:
        Q: (n, n): a nested list, a NumPy, JAX or SciPy sparse array, a pandas frame, or a dict keyed by pairs of
            labels.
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
        h: a vector, (n,), a dict or a pandas series keyed by labels, or None.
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
    entries, linear = inputs.ising_terms(h, J)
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


def spin_columns(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    """`to_spins` for assignments as columns, in 8 bits."""
    return np.column_stack([problem.to_spins(x) for x in assignments.T]).astype(np.int8)
