"""A mathematical program as a file or a modelling library states it, and the problem that it becomes.

A `Program` holds more than a `Problem` can, such as general integers. `to_problem` is the one place that refuses it.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.core.constraints import NOT_BINARY, QUADRATIC_ROWS, Constraints
from dem_jax.core.inputs import Entries
from dem_jax.core.problem import Problem, constrained, from_entries

MOST_NAMED = 3
"""Names in one note. More would bury the rest of `problem.source`."""


class Variables(NamedTuple):
    """One entry for each variable.

    Attributes:
        labels: their names.
        kinds: "continuous", "integer" or "spin". A binary variable is an integer from 0 to 1. One that is
            "semi-continuous" or "semi-integer" may be 0 as well as within its bounds.
        lower: their least values, or -inf.
        upper: their greatest, or inf.
    """

    labels: Sequence[Hashable]
    kinds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Objective(NamedTuple):
    """`linear @ x + products + constant`. Each product counts once, and may be a square."""

    sense: str
    linear: np.ndarray
    products: Entries
    constant: float


class Softness(NamedTuple):
    """What it costs to break a row: `weight` times its violation if `penalty` is "linear", or else times the square."""

    weight: float
    penalty: str


class Rows(NamedTuple):
    """`lower <= matrix @ x + products <= upper`. Only the rows that have them are in `products` and `soft`, by name."""

    names: Sequence[Hashable]
    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    products: Mapping[Hashable, Entries]
    soft: Mapping[Hashable, Softness]


class Program(NamedTuple):
    variables: Variables
    objective: Objective
    rows: Rows


class UnsupportedRow(ValueError):
    """It has the row's name, so that a reader can add the line."""

    def __init__(self, message: str, name: Hashable = None) -> None:
        super().__init__(message)
        self.name = name


def as_written(value: float) -> Fraction:
    """The shortest decimal with this value. In such fractions, 0.3 - 3 * 0.1 is 0 as its author meant."""
    return Fraction(repr(float(value)))


def moved(limit: float, by: Fraction | float) -> float:
    """`limit + by`, rounded only once. `by` is a float only if it is infinite."""
    if not np.isfinite(limit):
        return limit
    return float(as_written(limit) + by)


def some_of(words: Sequence[str]) -> str:
    """The first few, and a count of the rest."""
    rest = f" and {len(words) - MOST_NAMED:,} more" if len(words) > MOST_NAMED else ""
    return ", ".join(words[:MOST_NAMED]) + rest


def to_problem(program: Program, bound_name: Callable[[Hashable], Hashable], notes: list[str]) -> Problem:
    """The problem on the program's two-valued variables, or an error that names what a problem cannot hold.

    A variable that is fixed at 0 or 1 stays, and is held by a row that `bound_name` names after its label. One that is
    fixed at any other value is substituted, and `notes` is told.
    """
    program = program._replace(variables=_tightened(program.variables))
    _, _, lower, upper = program.variables
    constants = np.flatnonzero((lower == upper) & (lower != 0) & (lower != 1)).tolist()
    _check_variables(program.variables)
    _check_rows(program.rows)
    program = with_values(program, {j: as_written(lower[j]) for j in constants}, notes)
    is_spin = program.variables.kinds == "spin"
    kind = "ising" if is_spin.any() and is_spin.all() else "qubo"
    if kind == "qubo" and is_spin.any():
        program = _substituted(program, 1.0 + is_spin, dict.fromkeys(np.flatnonzero(is_spin).tolist(), Fraction(-1)))

    (labels, _, lower, upper), objective, rows = program
    problem = from_entries(kind, objective.products, objective.linear, objective.constant, objective.sense)
    fixed = np.flatnonzero(lower == upper)
    matrix = sp.vstack([rows.matrix, sp.eye_array(len(labels), format="csr")[fixed]])
    names = [*rows.names, *(bound_name(labels[j]) for j in fixed.tolist())]
    limits = np.append(rows.lower, lower[fixed]), np.append(rows.upper, lower[fixed])
    return constrained(problem, Constraints.of(matrix, *limits, names))


def _tightened(variables: Variables) -> Variables:
    """Integers get whole bounds, and a semi-continuous variable that can only be 0 or 1 becomes what it is."""
    labels, kinds, lower, upper = variables
    is_whole = np.isin(kinds, ("integer", "semi-integer"))
    lower, upper = np.where(is_whole, np.ceil(lower), lower) + 0.0, np.where(is_whole, np.floor(upper), upper) + 0.0
    is_bit = np.isin(lower, (0, 1)) & np.isin(upper, (0, 1)) & (is_whole | (lower == upper))
    is_bit &= np.isin(kinds, ("semi-continuous", "semi-integer"))
    return Variables(labels, np.where(is_bit, "integer", kinds), np.where(is_bit, 0.0, lower), upper)


def _check_variables(variables: Variables) -> None:
    labels, kinds, lower, upper = variables
    is_semi = np.isin(kinds, ("semi-continuous", "semi-integer"))
    for j in np.flatnonzero(~is_semi & (~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)))[:1]:
        raise ValueError(f"the variable {labels[j]!r} has the bounds {lower[j]:g} and {upper[j]:g}, so no value fits")
    is_held = (kinds == "spin") | ((kinds == "integer") & (lower == 0) & (upper == 1)) | ((lower == upper) & ~is_semi)
    for j in np.flatnonzero(~is_held)[:1]:
        raise ValueError(f"the variable {labels[j]!r} is {kinds[j]}, from {lower[j]:g} to {upper[j]:g}. {NOT_BINARY}")


def _check_rows(rows: Rows) -> None:
    for name in rows.soft:
        way_round = "Add it again without a weight, or add its penalty to the objective."
        raise UnsupportedRow(f"the constraint {name!r} is soft, and only hard ones are supported. {way_round}", name)
    for name, products in rows.products.items():
        if products.values.any():
            cause = f"quadratic constraints are not supported, and the constraint {name!r} is quadratic"
            raise UnsupportedRow(f"{cause}. {QUADRATIC_ROWS}", name)


def with_values(program: Program, values: Mapping[int, Fraction], notes: list[str]) -> Program:
    """The program with these values in place of the variables at these positions. No row's products may need one."""
    if not values:
        return program
    labels = program.variables.labels
    notes.append("substituted " + some_of([f"{labels[j]} = {float(value):.15g}" for j, value in values.items()]))
    times = np.ones(len(labels))
    times[list(values)] = 0
    return without_variables(_substituted(program, times, values), list(values))


def _substituted(program: Program, times: np.ndarray, plus: Mapping[int, Fraction]) -> Program:
    """The objective and the linear part of the rows over y, where x = times * y + plus."""
    variables, (sense, linear, products, constant), rows = program
    shift = np.zeros(len(times))
    shift[list(plus)] = [float(value) for value in plus.values()]
    _, first, second, values = products
    constant += linear @ shift + values @ (shift[first] * shift[second])
    linear = linear + np.bincount(first, values * shift[second], len(times))
    linear = linear + np.bincount(second, values * shift[first], len(times))
    products = products._replace(values=values * times[first] * times[second])

    shifted = np.flatnonzero(shift).tolist()
    terms, amounts = rows.matrix[:, shifted].tocoo(), dict[int, Fraction]()
    for k, j, coefficient in zip(terms.row.tolist(), terms.col.tolist(), terms.data.tolist(), strict=True):
        amounts[k] = amounts.get(k, 0) - as_written(coefficient) * plus[shifted[j]]
    lower, upper = rows.lower.copy(), rows.upper.copy()
    for k, amount in amounts.items():
        lower[k], upper[k] = moved(lower[k], amount), moved(upper[k], amount)
    rows = rows._replace(matrix=sp.csr_array(rows.matrix.multiply(times[None, :])), lower=lower, upper=upper)
    return Program(variables, Objective(sense, linear * times, products, constant), rows)


def without_variables(program: Program, positions: Sequence[int]) -> Program:
    """The program less these variables and every term that has one."""
    (labels, kinds, lower, upper), objective, rows = program
    stays = np.ones(len(labels), bool)
    stays[list(positions)] = False
    left, place = tuple(labels[j] for j in np.flatnonzero(stays).tolist()), np.cumsum(stays) - 1

    def renumbered(products: Entries) -> Entries:
        kept = stays[products.rows] & stays[products.cols]
        return Entries(left, place[products.rows[kept]], place[products.cols[kept]], products.values[kept])

    in_rows = {name: renumbered(products) for name, products in rows.products.items()}
    return Program(
        Variables(left, kinds[stays], lower[stays], upper[stays]),
        objective._replace(linear=objective.linear[stays], products=renumbered(objective.products)),
        rows._replace(matrix=rows.matrix[:, stays], products=in_rows),
    )


def without_rows(program: Program, positions: Sequence[int]) -> Program:
    """The program less these rows, which must be linear and hard."""
    rows = program.rows
    kept = np.setdiff1d(np.arange(len(rows.names)), np.array(positions, np.int64))
    names = [rows.names[k] for k in kept]
    return program._replace(
        rows=rows._replace(names=names, matrix=rows.matrix[kept], lower=rows.lower[kept], upper=rows.upper[kept])
    )
