"""A problem as it was stated, and its translation to and from `min s'Qs + constant`."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.model import dense, frames, inputs
from dem_jax.model.bounds import Bounds
from dem_jax.model.completion import Completed, Completion
from dem_jax.model.constraints import Constraints
from dem_jax.model.dependence import dependence
from dem_jax.model.exact import BITS_PER_LEVEL, EPSILON, is_whole
from dem_jax.model.given_rows import LimitsLike, RowsLike, Variables, from_user, products_in
from dem_jax.model.given_values import checked_values
from dem_jax.model.inputs import Entries, MatrixLike, VectorLike
from dem_jax.model.programs import Rows
from dem_jax.model.propagation import Inequalities, propagated
from dem_jax.model.tolerance import ABSOLUTE, allowances

KINDS = ("qubo", "ising", "maxcut")
SENSES = ("min", "max")
FEW_TERMS = 1000
"""Up to this many terms, adding them without rounding is about as quick as a product with the matrix."""


class Continuous(NamedTuple):
    """The continuous variables of a problem."""

    labels: tuple[Hashable, ...]
    bounds: Bounds


NO_CONTINUOUS = Continuous((), Bounds.none(0))


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An immutable problem. Make one with `from_qubo`, another `from_` function, or `read`.

    A QUBO (x in {0, 1}), an Ising model (x in {-1, 1}) or an integer problem (whole x within `bounds`) has the
    objective `linear @ x + x @ quadratic @ x + offset`. MaxCut has the total weight, in `quadratic`, of the edges whose
    ends differ. The price of each broken soft row makes the objective worse.

    A model may have continuous variables too. They are not among the `labels`, and their columns come after those of
    the discrete variables in `linear`, `quadratic` and `constraints`.

    Attributes:
        kind: "qubo", "ising", "maxcut" or "integer".
        sense: "min" or "max".
        linear: one float64 coefficient per variable.
        quadratic: an upper triangular float64 CSR array. Only the squares of integers stand on its diagonal.
        offset: the constant term.
        source: how a file was read, in words. Otherwise it is empty.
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
    _bounds: Bounds | None = None
    _continuous: Continuous = NO_CONTINUOUS

    @property
    def n(self) -> int:
        """The number of discrete variables."""
        return len(self.linear) - len(self._continuous.labels)

    @cached_property
    def labels(self) -> tuple[Hashable, ...]:
        """The discrete variables' names, in the order of every assignment."""
        return tuple(self._labels)

    @cached_property
    def bounds(self) -> Bounds:
        """The `lower` and the `upper` bound of each discrete variable. Those of an integer may be infinite."""
        return self._bounds or Bounds(np.full(self.n, 0.0 if self.kind == "qubo" else -1.0), np.ones(self.n))

    @property
    def sign(self) -> int:
        """The factor that turns the objective into one to minimise."""
        return 1 if self.sense == "min" else -1

    def __repr__(self) -> str:
        return f"Problem({self.kind}, {size_in_words(self)}, {self.sense})"

    def subject_to(
        self,
        A: RowsLike,
        lower: LimitsLike = None,
        upper: LimitsLike = None,
        names: Sequence[Hashable] | None = None,
        *,
        weight: LimitsLike = None,
        penalty: str = "linear",
    ) -> "Problem":
        """A new problem that also has the constraints `lower <= A @ x <= upper`, on this one's own variables.

        Args:
            A: a matrix, (rows, n), or one row. A row may be a dict by label, and several a list of such dicts or a
                dict of them by constraint name.
            lower: one number for all rows, one for each, or a dict by constraint name. None is no limit.
            upper: likewise. For an equality, give both the same value.
            names: one for each row. By default rows are numbered from 0, in the order in which they were added.
            weight: makes the rows soft: an answer may break one, and pays this for each unit by which it does. It has
                the forms of `lower`, and None leaves a row hard.
            penalty: "linear", or "quadratic" to pay for the square of that amount.

        Returns:
            The constrained `Problem`. Only the prices of soft rows change its objective.

        Example:
            >>> import dem_jax
            >>> bag = dem_jax.from_qubo([[3, 0], [0, 4]], sense="max").subject_to([2, 5], upper=6, names=["weight"])
            >>> bag.violations([1, 1])
            {'weight': 1.0}
        """
        return self._with_rows(A, lower, upper, names, weight, penalty)

    def subject_to_quadratic(
        self,
        Q: MatrixLike,
        linear: "VectorLike | None" = None,
        lower: float | None = None,
        upper: float | None = None,
        name: Hashable = None,
        *,
        weight: float | None = None,
        penalty: str = "linear",
    ) -> "Problem":
        """A new problem that also has the constraint `lower <= x @ Q @ x + linear @ x <= upper`.

        Args:
            Q: (n, n), in any form of `from_qubo`'s Q. Every entry counts.
            linear: a vector, (n,), a dict by label, or None.
            lower: a number, or None for no limit.
            upper: likewise.
            name: by default the row's number.
            weight: makes the row soft, as in `subject_to`.
            penalty: as in `subject_to`.

        Returns:
            The constrained `Problem`.

        Example:
            >>> import dem_jax
            >>> field = dem_jax.from_integers(None, {"length": 2, "width": 2}, upper=20)
            >>> field.subject_to_quadratic({("length", "width"): 1}, lower=30, name="area").violations([5, 5])
            {'area': 5.0}
        """
        row, names = [{} if linear is None else linear], None if name is None else [name]
        return self._with_rows(row, lower, upper, names, weight, penalty, products_in(Q, column_labels(self), self.n))

    def _with_rows(self, *given: Any) -> "Problem":
        return with_rows(self, from_user(Variables(column_labels(self), self.n, len(self.constraints or ())), *given))

    def violations(self, x: VectorLike, *, soft: bool = False) -> dict[Hashable, float]:
        """The hard constraints that an assignment breaks, or the `soft` ones, and how far each is from its limits.

        Continuous variables are as in `evaluate`. A value that is outside its bounds is listed as ("bound", its label).
        """
        return violations_at(self, self._completed(x), soft)

    def with_penalties(self, weight: float | None = None) -> "Problem":
        """The problem without constraints, in which breaking a hard row costs at least `weight`.

        Each row is scaled to whole numbers, and its squared violation joins the objective. An inequality gets slack
        bits, which come after this problem's variables and are labelled ("slack", the row's name, a number).
        A soft row keeps its price, with "excess" bits if that is not quadratic. A product in a row gets a "product"
        variable, unless the row is linear in disguise. A row that multiplies two integers is refused.

        Args:
            weight: by default more than the objective can gain, so that the best assignment stays the best.

        Returns:
            A QUBO of the same sense, with x = (s + 1) / 2, or an integer problem if this is one. At the best values of
            the added variables, a feasible answer keeps its objective.

        Example:
            >>> import dem_jax
            >>> dem_jax.from_qubo([[1, 0], [0, 2]]).subject_to([1, 1], 1, 1).with_penalties(10).evaluate([1, 1])
            13.0
        """
        from dem_jax.transforms.rewrites.unconstrained import unconstrained  # It is built on this room.

        if weight is not None and (weight := inputs.real_number(weight, "weight")) <= 0:
            raise ValueError(f"weight must be above 0, not {weight:g}")
        return unconstrained(self._discrete, weight)

    def evaluate(self, x: VectorLike) -> float:
        """The objective of one assignment, feasible or not, given in the order of `labels` or as a dict by them.

        A dict may give continuous variables their values too. Those that have none take the best for the assignment.
        """
        return objective_at(self, self._completed(x).values)

    def to_ising(self) -> "Problem":
        """The Ising model with the same objective and constraints at s = 2x - 1."""
        if self._continuous.labels:
            return self._two_valued().to_ising()
        if self.kind == "ising":
            return self
        factor, fields, offset = ising_terms_of(self)
        ising = from_terms("ising", self.sense, fields, self.quadratic * factor, offset, self._labels)
        rows = self.constraints
        return constrained(ising, rows.substituted(0.5, 0.5) if rows and self.kind == "qubo" else rows)

    def to_qubo(self) -> "Problem":
        """The QUBO with the same objective and constraints at x = (s + 1) / 2."""
        if self._continuous.labels:
            return self._two_valued().to_qubo()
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
        if self._continuous.labels:
            return self._two_valued().spin_form()
        if self.constraints and self.constraints.prices:
            raise ValueError("the price of a soft constraint is not quadratic in the spins; call with_penalties first")
        factor, fields, offset = ising_terms_of(self)
        vars(self)["_has_extra_spin"] = bool(fields.any())  # It need not convert again.
        return symmetric_form(self.quadratic, self.sign * factor / 2, self.sign * fields / 2), self.sign * offset

    def spin_constraints(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """Return (A, lower, upper) on the spins of `spin_form`. If it has an extra spin, a last row holds that at 1."""
        if self._continuous.labels:
            return self._two_valued().spin_constraints()
        if self.constraints and not self.constraints.is_plain:
            raise ValueError("a matrix on the spins can only hold constraints that are linear and hard")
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
        self._check_two_values()
        return np.where(np.asarray(bits) > 0, 1, 0 if self.kind == "qubo" else -1)

    def _two_valued(self) -> "Problem":
        self._check_two_values()
        return self._discrete

    @property
    def _discrete(self) -> "Problem":
        """The problem on its discrete variables alone, each of a range that can be searched, or an error."""
        return self if is_discrete(self) else self._rewritten

    @cached_property
    def _rewritten(self) -> "Problem":
        from dem_jax.transforms.discrete import discrete_problem  # It is built on this room.

        return discrete_problem(self)

    @cached_property
    def _completion(self) -> Completion:
        rows, costs, bounds = rows_of(self), self.sign * self.linear, column_bounds(self)
        return Completion(rows, costs, bounds, dependence(rows, costs, bounds, self.n, is_factor(self)))

    def _check_two_values(self) -> None:
        if self.kind == "integer":
            label = self.labels[int(np.argmin(self.bounds.is_bit))]
            raise ValueError(
                f"the variable {label!r} is an integer, so the problem has no form on spins or bits of its own. "
                "`solve` takes it as it is."
            )

    @cached_property
    def _has_extra_spin(self) -> bool:
        return bool(ising_terms_of(self)[1].any())

    def _assignment(self, x: Any) -> np.ndarray:
        """The checked values of the discrete variables."""
        return self._given(x)[: self.n].astype(np.int64)

    def _given(self, x: Any) -> np.ndarray:
        """A value for every column. A continuous variable that was given none has NaN."""
        if frames.is_frame(x) and 1 in x.shape:
            x, *_ = frames.assignments_in(x, self.labels)
        if frames.is_series(x):
            (x,) = frames.assignments_in(x.to_frame().T.reset_index(drop=True), column_labels(self))
        return checked_values(x, self.kind, self.labels, self.bounds, self._continuous.labels)

    def _completed(self, x: Any) -> Completed:
        given = self._given(x)
        best, own = completed(self, given[: self.n]), given[self.n :]
        if np.isnan(own).all():
            return best
        bounds = Bounds(*np.where(np.isnan(own), self._continuous.bounds, own))
        pinned = dataclasses.replace(self, _continuous=self._continuous._replace(bounds=bounds))
        values, sizes = completed(pinned, given[: self.n])
        return Completed(values, np.maximum(sizes, best.sizes))


def is_plain(problem: Problem) -> bool:
    """Whether the search on bits takes it as it is: only bits or spins, no products in rows, and no soft rows."""
    has_two_values = problem.kind != "integer" and not problem._continuous.labels
    return has_two_values and (not problem.constraints or problem.constraints.is_plain)


def is_discrete(problem: Problem) -> bool:
    """Whether every variable is whole, and has a range that can be searched."""
    return not (problem._continuous.labels or (problem.kind == "integer" and problem.bounds.is_too_wide.any()))


def needs_a_program(problem: Problem) -> bool:
    """Whether some continuous variables are coupled, so that each assignment takes a linear program."""
    return bool(problem._continuous.labels and len(problem._completion.dependence.coupled))


def column_labels(problem: Problem) -> tuple[Hashable, ...]:
    """Of all variables: the discrete ones, and then the continuous."""
    return problem.labels + problem._continuous.labels


def column_bounds(problem: Problem) -> Bounds:
    return problem.bounds.joined(problem._continuous.bounds)


def implied_bounds(problem: Problem, within: Bounds | None = None) -> tuple[Bounds, bool]:
    """Of every column of a problem without spins, from its hard rows; and whether those are seen to clash.

    If they do, no bound is narrowed. The discrete variables may be held `within` other bounds than their own.
    """
    rows = rows_of(problem).hard
    given = (within or problem.bounds).joined(problem._continuous.bounds)
    is_whole = np.arange(len(problem.linear)) < problem.n
    found = propagated(Inequalities.of(rows), given, is_whole, rows.products)
    return given if found.rows_clash else found.bounds, found.rows_clash


def is_factor(problem: Problem) -> np.ndarray:
    """Whether each column stands in a product."""
    products = rows_of(problem).products
    factors = np.concatenate([*problem.quadratic.nonzero(), products.first, products.second])
    return np.bincount(factors, minlength=len(problem.linear)) > 0


def is_multiplied(problem: Problem) -> np.ndarray:
    """Whether each column is a factor, or stands in a row whose price is squared."""
    rows, found = rows_of(problem), is_factor(problem)
    found[rows.matrix[np.flatnonzero(rows.all_prices.is_squared)].indices] = True
    return found


def ising_terms_of(problem: Problem) -> tuple[float, np.ndarray, float]:
    """What `to_ising` multiplies the couplings by, and its fields and its offset."""
    problem = problem._two_valued()
    weights = problem.quadratic
    if problem.kind == "ising":
        return 1.0, problem.linear, problem.offset
    if problem.kind == "maxcut":
        return -0.5, problem.linear, float(weights.sum()) / 2
    fields = problem.linear / 2 + (weights.sum(axis=0) + weights.sum(axis=1)) / 4
    return 0.25, fields, float(problem.offset + problem.linear.sum() / 2 + weights.sum() / 4)


def symmetric_form(upper: sp.csr_array, factor: float, fields: np.ndarray) -> sp.csr_array:
    """`factor` times U + U'. If there are fields, they are one more row and column."""
    half, n = sp.csr_array((upper.data * factor, upper.indices, upper.indptr), shape=upper.shape), len(fields)
    if fields.any():
        half = sp.hstack([half, sp.csr_array(fields[:, None])], format="csr")
        half.resize((n + 1, n + 1))
    return sp.csr_array(half + half.T)


def completed(problem: Problem, x: np.ndarray, seconds_left: Callable[[], float] = lambda: math.inf) -> Completed:
    """An assignment with the best continuous values for it. Columns of assignments give columns."""
    if not problem._continuous.labels:
        return Completed(x, np.zeros(0))
    if x.ndim == 2:
        return problem._completion.of(x, seconds_left)
    return Completed(*(each[:, 0] for each in problem._completion.of(x[:, None], seconds_left)))


def misses_at(problem: Problem, point: Completed) -> np.ndarray:
    """How far each row is outside its limits, hard or soft, or 0 where it holds."""
    rows = rows_of(problem)
    if not problem._continuous.labels:
        return rows.misses(point.values)
    return rows.misses(point.values, (allowances(rows.sizes(point.sizes)).T * rows.holds_any_from(problem.n)).T)


def violations_at(problem: Problem, point: Completed, soft: bool = False) -> dict[Hashable, float]:
    """`violations` for one point."""
    found: dict[Hashable, float] = {}
    if rows := problem.constraints:
        amounts = misses_at(problem, point) * (rows.all_prices.is_soft == soft)
        found = {rows.names[k]: float(amounts[k]) for k in np.flatnonzero(amounts)}
    (labels, bounds), values = problem._continuous, point.values[problem.n :]
    if labels and not soft:
        outside = np.abs(np.clip(values, *bounds) - values)
        is_broken = outside > ABSOLUTE + allowances(point.sizes[problem.n :])
        found |= {("bound", labels[j]): float(outside[j]) for j in np.flatnonzero(is_broken)}
    return found


def objective_at(problem: Problem, x: np.ndarray) -> float:
    """`evaluate` for an array that is known to hold a value for every column."""
    values, pairs, rows = x.astype(np.float64), problem.quadratic, problem.constraints
    if problem.n + pairs.nnz <= FEW_TERMS:
        return math.fsum([*_terms_at(problem, values).tolist(), problem.offset])
    prices = problem.sign * rows.costs(values).sum() if rows and rows.prices else 0.0
    if problem.kind == "maxcut":
        side = (values + 1) / 2  # Only cut edges enter the sums, so heavy uncut ones cost no digits.
        return float(np.sum(side * (pairs @ (1 - side)) + (1 - side) * (pairs @ side)) + prices)
    return float(np.sum(values * (problem.linear + pairs @ values)) + problem.offset + prices)


def _terms_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The numbers that add up to the objective, but for its offset."""
    pairs, rows, x = problem.quadratic, problem.constraints, np.asarray(x, np.float64)
    first, second = np.repeat(x, np.diff(pairs.indptr)), x[pairs.indices]
    products = first != second if problem.kind == "maxcut" else first * second
    prices = problem.sign * rows.costs(x) if rows and rows.prices else np.zeros(0)
    return np.concatenate([problem.linear * x, pairs.data * products, prices])


def is_better(problem: Problem, x: np.ndarray, other: np.ndarray) -> bool:
    """Whether its objective is strictly better, by however little."""
    if problem.kind != "qubo" and is_plain(problem) and not problem.linear.any() and (x == -other).all():
        return False
    ours, theirs = _terms_at(problem, x), _terms_at(problem, other)
    differ = ours != theirs
    return problem.sign * math.fsum(np.append(ours[differ], -theirs[differ]).tolist()) < 0


def adds_exactly(problem: Problem) -> bool:
    """Whether its objective is in whole numbers, so small that no sum or change of variables rounds."""
    parts = (problem.linear, problem.quadratic.data, np.array([problem.offset]))
    has_prices = problem.constraints is not None and problem.constraints.prices is not None
    return (
        not has_prices
        and all(is_whole(piece).all() for part in parts for piece in dense.pieces(part))
        and size_of(problem) < 2**BITS_PER_LEVEL
    )


def size_of(problem: Problem) -> float:
    """What the sizes of the objective's terms can add up to, without the prices of soft rows."""
    if problem.kind != "integer" and is_discrete(problem):
        return dense.sum_of_sizes(problem.quadratic.data) + dense.sum_of_sizes(problem.linear) + abs(problem.offset)
    sizes = moved_sizes(problem)
    return float(sizes @ (abs(problem.quadratic) @ sizes + np.abs(problem.linear))) + abs(problem.offset)


def moved_sizes(problem: Problem) -> np.ndarray:
    """How far a transform may shift each column. None shifts a continuous one, or an integer that is too wide."""
    bounds = problem.bounds
    sizes = np.where(bounds.is_too_wide, np.abs(np.clip(0, *bounds)), bounds.sizes)
    return np.pad(sizes, (0, len(problem._continuous.labels)))


def gradient_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Of the objective. In a QUBO, that is what each variable adds to it by being set."""
    return problem.linear + problem.quadratic @ x + x @ problem.quadratic


def rounding_of_sums(problem: Problem) -> float:
    """The most by which its objective can move when variables are changed or fixed, and coefficients added up."""
    return (problem.n + 64) * EPSILON * size_of(problem)


def rows_of(problem: Problem) -> Constraints:
    """Its constraints, of which there may be none."""
    return problem.constraints or Constraints.of(sp.csr_array((0, len(problem.linear))), 0, 0)


def constrained(problem: Problem, constraints: Constraints | None) -> Problem:
    """The problem with these constraints in place of its own."""
    return dataclasses.replace(problem, constraints=constraints or None)


def with_rows(problem: Problem, rows: Rows) -> Problem:
    """The problem with these stated rows after its own, or an error if it cannot be solved with them."""
    added = Constraints.of(
        *(rows.matrix, rows.lower, rows.upper, rows.names),
        of_spins=problem.kind in ("ising", "maxcut"),
        products=rows.products,
        prices=rows.prices,
        bounds=problem._bounds,
        continuous=len(problem._continuous.labels),
    )
    problem = constrained(problem, problem.constraints.joined(added) if problem.constraints else added)
    if problem._continuous.labels:
        _check_products(problem)
    return problem


def _check_products(problem: Problem) -> None:
    in_products = is_multiplied(problem)
    if not in_products[problem.n :].any():
        return
    coupled = problem._completion.dependence.coupled
    for column in coupled[in_products[coupled]][:1]:
        raise ValueError(
            f"the continuous variable {column_labels(problem)[column]!r} is in a product or a square, and no linear "
            "equality defines it by the discrete variables. Declare it an integer, in units that are small enough, "
            "or use a solver for mixed quadratic programs, such as SCIP."
        )


def size_in_words(problem: Problem) -> str:
    continuous = f", {count:,} continuous" if (count := len(problem._continuous.labels)) else ""
    rows = f", {len(problem.constraints):,} constraints" if problem.constraints else ""
    return f"{problem.n:,} variables{continuous}, {problem.quadratic.nnz:,} couplings{rows}"


def most_that_a_flip_gains(qubo: Problem) -> float:
    sizes = abs(qubo.quadratic)
    return float((np.abs(qubo.linear) + sizes.sum(axis=0) + sizes.sum(axis=1)).max(initial=0))


def penalty_that_suffices(qubo: Problem) -> float:
    """A power of two above the most by which two assignments' objectives can differ."""
    spread = size_of(dataclasses.replace(qubo, offset=0.0)) * (2 if (qubo.bounds.lower < 0).any() else 1)
    return math.ldexp(1.0, math.frexp(spread)[1])


def from_terms(
    kind: str, sense: str, linear: np.ndarray, upper: sp.sparray, offset: float, labels: Sequence[Hashable]
) -> Problem:
    """The problem with these terms. `upper` must be strictly upper triangular."""
    if sense not in SENSES:
        raise ValueError(f"sense must be 'min' or 'max', not {sense!r}")
    upper = sp.csr_array(upper)
    upper.sum_duplicates()
    upper.eliminate_zeros()
    with np.errstate(over="ignore"):
        if not np.isfinite(dense.sum_of_sizes(upper.data) + dense.sum_of_sizes(linear) + abs(offset)):
            raise ValueError("the coefficients are too large: their sum overflows float64")
    for array in (linear, upper.data):
        array.flags.writeable = False
    return Problem(kind, sense, linear, upper, float(offset), labels)


def on_integers(
    sense: str,
    linear: np.ndarray,
    pairs: sp.sparray,
    offset: float,
    labels: Sequence[Hashable],
    bounds: Bounds,
    continuous: Continuous = NO_CONTINUOUS,
) -> Problem:
    """The problem in which every entry of `pairs` counts once. It is a QUBO if all its discrete variables are bits."""
    entries, is_bit = sp.coo_array(pairs), np.pad(bounds.is_bit, (0, len(continuous.labels)))
    first, second = np.minimum(*entries.coords), np.maximum(*entries.coords)
    is_linear = (first == second) & is_bit[first]
    upper = sp.csr_array((entries.data * ~is_linear, (first, second)), pairs.shape, np.float64)
    linear = linear + np.bincount(first[is_linear], entries.data[is_linear], len(linear))
    problem = dataclasses.replace(from_terms("qubo", sense, linear, upper, offset, labels), _continuous=continuous)
    return problem if bounds.is_bit.all() else dataclasses.replace(problem, kind="integer", _bounds=bounds)


def from_entries(
    kind: str,
    entries: Entries,
    fields: np.ndarray | float = 0.0,
    offset: float = 0.0,
    sense: str = "min",
    continuous: Continuous = NO_CONTINUOUS,
) -> Problem:
    """The problem in which every entry counts once.

    A diagonal entry is linear in a QUBO, constant in an Ising model, and a loop that is never cut in a graph.
    """
    labels, rows, cols, values = entries
    offset = inputs.real_number(offset, "offset")
    linear = np.zeros(len(labels)) + fields
    n = len(labels) - len(continuous.labels)
    if (diagonal := (rows == cols) & (rows < n)).any():
        if kind == "qubo":
            linear += np.bincount(rows[diagonal], values[diagonal], len(labels))
        elif kind == "ising":
            offset += values[diagonal].sum()
        rows, cols, values = rows[~diagonal], cols[~diagonal], values[~diagonal]
    rows, cols = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
    upper = Entries(labels, np.minimum(rows, cols), np.maximum(rows, cols), values).matrix()
    problem = from_terms(kind, sense, linear, upper, offset, labels[:n] if continuous.labels else labels)
    return dataclasses.replace(problem, _continuous=continuous)


def spin_columns(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    """`to_spins` for assignments as columns, in 8 bits."""
    return np.column_stack([problem.to_spins(x) for x in assignments.T]).astype(np.int8)
