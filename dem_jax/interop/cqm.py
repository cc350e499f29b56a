"""dimod's constrained models as problems, and back."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.interop.bqm import import_dimod
from dem_jax.model.from_program import to_problem
from dem_jax.model.inputs import Entries, real_number
from dem_jax.model.prices import PENALTIES, Prices
from dem_jax.model.problem import Problem, column_bounds, column_labels
from dem_jax.model.products import Products
from dem_jax.model.programs import Objective, Program, Rows, Variables

KINDS = {"BINARY": "integer", "SPIN": "spin", "INTEGER": "integer", "REAL": "continuous"}
"""What each of dimod's types of variable is in a `Program`, in the order in which dimod's files number them."""
LARGEST_REAL, LARGEST_INTEGER = 1e30, 2.0**53 - 1
"""dimod allows no larger bounds, so these stand for none."""


class Expression(NamedTuple):
    """`linear @ x[positions] + products + constant`. The labels of `products` are not used."""

    positions: np.ndarray
    linear: np.ndarray
    products: Entries
    constant: float


class Softness(NamedTuple):
    weight: float = math.inf
    penalty: str = "linear"


class Constraint(NamedTuple):
    left: Expression
    relation: str
    right: float
    softness: Softness | None


def from_cqm(cqm: Any, sense: str = "min") -> Problem:
    """The problem of a `dimod.ConstrainedQuadraticModel`.

    It may have binary, spin, integer and real variables, products in its constraints, and soft constraints. dimod's
    largest bounds, which it gives a variable by default, stand for none.

    Args:
        cqm: the model. If all its variables are spins, the problem is an Ising model. If only some are, each of those
            becomes x = (s + 1) / 2.
        sense: "min" or "max".

    Returns:
        A `Problem` with the model's variables in their order, and its constraints under their labels. Real variables
        are not among the labels. In a model without integers, nor is one that is fixed at a value other than 0 or 1.

    Example:
        >>> import dem_jax, dimod
        >>> cqm, (x, y) = dimod.CQM(), dimod.Binaries("xy")
        >>> cqm.set_objective(2 * x + y)
        >>> _ = cqm.add_constraint(x + y >= 1, label="one")
        >>> dem_jax.from_cqm(cqm).violations([0, 0])
        {'one': 1.0}
    """
    dimod = import_dimod()
    if not isinstance(cqm, dimod.ConstrainedQuadraticModel):
        raise TypeError(f"from_cqm needs a dimod.ConstrainedQuadraticModel, not a {type(cqm).__name__}")
    labels = tuple(cqm.variables)
    kinds = np.array([KINDS[cqm.vartype(label).name] for label in labels], str)
    lower, upper = (np.array(list(map(bound, labels)), np.float64) for bound in (cqm.lower_bound, cqm.upper_bound))
    position = {label: j for j, label in enumerate(labels)}
    rows = {name: _constraint(constraint, position) for name, constraint in cqm.constraints.items()}
    program = program_of(Variables(labels, kinds, lower, upper), _expression(cqm.objective, position), rows, sense)
    return problem_of(program)


def spins_of(cqm: Any) -> list[Hashable]:
    return [label for label in cqm.variables if cqm.vartype(label).name == "SPIN"]


def _expression(model: Any, position: Mapping[Hashable, int]) -> Expression:
    linear = np.array([(position[v], bias) for v, bias in model.iter_linear()]).reshape(-1, 2)
    pairs = np.array([(position[u], position[v], bias) for u, v, bias in model.iter_quadratic()]).reshape(-1, 3)
    products = Entries((), pairs[:, 0].astype(np.int64), pairs[:, 1].astype(np.int64), pairs[:, 2])
    return Expression(linear[:, 0].astype(np.int64), linear[:, 1], products, float(model.offset))


def _constraint(constraint: Any, position: Mapping[Hashable, int]) -> Constraint:
    left = constraint.lhs
    softness = Softness(left.weight(), left.penalty()) if left.is_soft() else None
    return Constraint(_expression(left, position), constraint.sense.value, float(constraint.rhs), softness)


def program_of(variables: Variables, objective: Expression, rows: Mapping[Hashable, Constraint], sense: str) -> Program:
    """The program that has the parts of a dimod model, whether they come from memory or from a file."""
    labels, lefts = variables.labels, [row.left for row in rows.values()]

    def products_of(expression: Expression) -> Entries:
        return expression.products._replace(labels=labels, values=expression.products.values.astype(np.float64))

    linear = np.bincount(objective.positions, objective.linear, len(labels)).astype(np.float64)
    _, first, second, values = products = products_of(objective)
    for j in np.flatnonzero(~np.isfinite(linear))[:1]:
        real_number(linear[j], f"the bias of {labels[j]!r}")
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        real_number(values[k], f"the objective[{labels[first[k]]!r}, {labels[second[k]]!r}]")

    columns = np.concatenate([np.zeros(0, np.int64), *(left.positions for left in lefts)])
    coefficients = np.concatenate([np.zeros(0), *(left.linear for left in lefts)])
    starts = np.cumsum([0, *(len(left.positions) for left in lefts)])
    matrix = sp.csr_array((coefficients, columns, starts), shape=(len(rows), len(labels)))
    limits = np.array([row.right - row.left.constant for row in rows.values()])
    relations = np.array([row.relation for row in rows.values()], str)
    lower, upper = np.where(relations == "<=", -np.inf, limits), np.where(relations == ">=", np.inf, limits)
    in_rows = Products.by_row({k: products_of(left) for k, left in enumerate(lefts) if len(left.products.values)})
    prices = [row.softness or Softness() for row in rows.values()]
    soft = Prices.checked(np.array([each.weight for each in prices]), [each.penalty for each in prices], list(rows))
    return Program(
        variables,
        Objective(sense, linear, products, real_number(objective.constant, "offset")),
        Rows(list(rows), matrix, lower, upper, in_rows, soft),
    )


def problem_of(program: Program, as_integers: bool = False) -> Problem:
    labels, kinds, lower, upper = program.variables
    largest = np.where(kinds == "continuous", LARGEST_REAL, LARGEST_INTEGER)
    variables = Variables(
        labels, kinds, np.where(lower <= -largest, -np.inf, lower), np.where(upper >= largest, np.inf, upper)
    )
    return to_problem(program._replace(variables=variables), lambda label: ("bound", label), as_integers)


def to_cqm(problem: Problem, sides: Sequence[tuple[int, str, float]], names: Sequence[Hashable]) -> Any:
    """The model that minimises the objective of a problem that is not a MaxCut, with a constraint for each side."""
    dimod, labels, (lower, upper) = import_dimod(), column_labels(problem), column_bounds(problem)
    cqm, rows, is_bit = dimod.ConstrainedQuadraticModel(), problem.constraints, problem.bounds.is_bit
    for j, label in enumerate(labels):
        vartype = (
            "REAL" if j >= problem.n else "SPIN" if problem.kind == "ising" else "BINARY" if is_bit[j] else "INTEGER"
        )
        largest = LARGEST_REAL if vartype == "REAL" else LARGEST_INTEGER
        cqm.add_variable(vartype, label, lower_bound=max(lower[j], -largest), upper_bound=min(upper[j], largest))

    def terms(linear: sp.coo_array, products: Iterable[tuple[int, int, float]]) -> list[tuple[Any, ...]]:
        singles = [(labels[j], value) for j, value in zip(linear.col, linear.data, strict=True)]
        return [*singles, *((labels[i], labels[j], value) for i, j, value in products)]

    pairs = problem.quadratic.tocoo()
    in_objective = terms(sp.coo_array(problem.linear[None, :]), zip(*pairs.coords, pairs.data, strict=True))
    cqm.set_objective([*in_objective, (problem.offset,)])
    for name, (k, relation, limit) in zip(names, sides, strict=True):
        assert rows is not None
        own, linear, (weight, is_squared) = rows.products.in_row(k), rows.matrix[[k]].tocoo(), rows.all_prices.at(k)
        has_two_values = (
            np.pad(is_bit | (problem.kind == "ising"), (0, len(labels) - problem.n)) if is_squared else is_bit
        )
        if is_squared and not has_two_values[[*linear.col, *own.first, *own.second]].all():
            raise ValueError(
                f"dimod has no quadratic penalty for a constraint with integers, such as {rows.names[k]!r}"
            )
        price = {"weight": weight, "penalty": PENALTIES[int(is_squared)]} if weight < math.inf else {}
        left = terms(linear, zip(own.first, own.second, own.values, strict=True))
        cqm.add_constraint_from_iterable(left, "==" if relation == "=" else relation, limit, label=name, **price)
    return cqm
