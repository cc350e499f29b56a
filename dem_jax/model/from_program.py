"""From a `Program` to a `Problem`. This is the one place that refuses what a problem cannot hold."""

import dataclasses
from collections.abc import Callable, Hashable
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import LARGEST_BOUND, Bounds, check_integers, check_some_value_fits, propagated
from dem_jax.model.constraints import Constraints
from dem_jax.model.continuous import without_continuous
from dem_jax.model.prices import Prices
from dem_jax.model.problem import Problem, constrained, from_entries, on_integers
from dem_jax.model.programs import Program, Variables, as_written, some_of, substituted, with_values

SEMI = ("semi-continuous", "semi-integer")
REMEDIES = {
    "continuous": "A continuous variable is taken only if it is the slack of one row, or if one equality defines it. "
    "Declare it an integer, in units that are small enough.",
    **dict.fromkeys(SEMI, "Declare it an integer x from 0, with a binary y and the rows lower * y <= x <= upper * y."),
}


def to_problem(
    program: Program, bound_name: Callable[[Hashable], Hashable], notes: list[str], as_integers: bool = False
) -> Problem:
    """The problem on the program's whole variables, or an error that names a variable and the remedy.

    Where all are bits, spins or fixed, the problem is binary, unless it is wanted `as_integers`. Then one that is fixed
    at 0 or 1 is held by a row that `bound_name` names after its label. Any other that is fixed is substituted, and
    `notes` is told.
    """
    program = program._replace(variables=_tightened(program.variables))
    labels, kinds, lower, upper = program.variables
    is_semi = np.isin(kinds, SEMI)
    check_some_value_fits(Bounds(np.where(is_semi, 0, lower), np.where(is_semi, 0, upper)), labels)
    program, removed = without_continuous(program, notes)
    labels, kinds, lower, upper = program.variables
    for j in np.flatnonzero(np.isin(kinds, SEMI) | ((kinds == "continuous") & (lower < upper)))[:1]:
        cause = f"the variable {labels[j]!r} is {kinds[j]}, from {lower[j]:g} to {upper[j]:g}"
        raise ValueError(f"{cause}. {REMEDIES[kinds[j]]}")

    is_free, program = (kinds == "integer") & (lower < upper), _with_implied_bounds(program, notes)
    _, kinds, lower, upper = program.variables
    as_integers = as_integers or bool((is_free & ~Bounds(lower, upper).is_bit).any())
    is_constant = (lower == upper) & (lower != 0) & (lower != 1) & ~(as_integers & (kinds == "integer"))
    program = with_values(program, {j: as_written(lower[j]) for j in np.flatnonzero(is_constant).tolist()}, notes)
    problem = _on_integers(program) if as_integers else _on_two_values(program, bound_name)
    return dataclasses.replace(problem, _continuous=removed)


def _tightened(variables: Variables) -> Variables:
    """Integers get whole bounds, and a semi-continuous variable that can only be 0 or 1 becomes what it is."""
    labels, kinds, lower, upper = variables
    is_whole = np.isin(kinds, ("integer", "semi-integer"))
    lower, upper = np.where(is_whole, np.ceil(lower), lower) + 0.0, np.where(is_whole, np.floor(upper), upper) + 0.0
    is_bit = np.isin(lower, (0, 1)) & np.isin(upper, (0, 1)) & (is_whole | (lower == upper)) & np.isin(kinds, SEMI)
    return Variables(labels, np.where(is_bit, "integer", kinds), np.where(is_bit, 0.0, lower), upper)


def _with_implied_bounds(program: Program, notes: list[str]) -> Program:
    """An integer whose own bounds are missing or too far apart takes those that the hard rows imply."""
    labels, kinds, lower, upper = program.variables
    if not len(wide := np.flatnonzero(Bounds(lower, upper).is_too_wide & (lower < upper))):
        return program
    rows = program.rows.only(np.flatnonzero(~program.rows.prices.is_soft))
    stated = Bounds(np.zeros(len(labels)), np.full(len(labels), 2.0))  # Only so that no square is taken for a bit's.
    hard = Constraints.of(rows.matrix, rows.lower, rows.upper, rows.names, products=rows.products, bounds=stated)
    # dimod gives an integer without a bound one near 2⁵³. Propagation rounds bounds, so a constant gets room.
    least, most = np.where(lower < -LARGEST_BOUND, -np.inf, lower), np.where(upper > LARGEST_BOUND, np.inf, upper)
    implied, _ = propagated(Bounds(np.floor(least), np.ceil(most)), hard.terms, Bounds(hard.floor, hard.ceiling))
    lower, upper = lower.copy(), upper.copy()
    lower[wide], upper[wide] = implied.at(wide)
    check_integers(implied.at(wide), wide_labels := [labels[j] for j in wide.tolist()])
    notes.append(f"took the bounds of {some_of(list(map(repr, wide_labels)))} from the rows")
    return program._replace(variables=Variables(labels, kinds, lower, upper))


def _as_bits(program: Program) -> Program:
    """Each spin s becomes x = (s + 1) / 2."""
    labels, kinds, lower, upper = program.variables
    is_spin = kinds == "spin"
    if not is_spin.any():
        return program
    program = substituted(program, 1.0 + is_spin, dict.fromkeys(np.flatnonzero(is_spin).tolist(), Fraction(-1)))
    return program._replace(variables=Variables(labels, kinds, np.where(is_spin, 0.0, lower), upper))


def _on_integers(program: Program) -> Problem:
    (labels, _, lower, upper), (sense, linear, products, constant), rows = _as_bits(program)
    problem = on_integers(sense, linear, products.matrix(), constant, labels, bounds := Bounds(lower, upper))
    parts = rows.matrix, rows.lower, rows.upper, rows.names
    return constrained(problem, Constraints.of(*parts, products=rows.products, prices=rows.prices, bounds=bounds))


def _on_two_values(program: Program, bound_name: Callable[[Hashable], Hashable]) -> Problem:
    is_spin = program.variables.kinds == "spin"
    kind = "ising" if is_spin.any() and is_spin.all() else "qubo"
    (labels, _, lower, upper), objective, rows = program if kind == "ising" else _as_bits(program)
    problem = from_entries(kind, objective.products, objective.linear, objective.constant, objective.sense)
    fixed = np.flatnonzero(lower == upper)
    matrix = sp.vstack([rows.matrix, sp.eye_array(len(labels), format="csr")[fixed]])
    names = [*rows.names, *(bound_name(labels[j]) for j in fixed.tolist())]
    limits = np.append(rows.lower, lower[fixed]), np.append(rows.upper, lower[fixed])
    prices = rows.prices.joined(Prices.hard(len(fixed)))
    return constrained(problem, Constraints.of(matrix, *limits, names, products=rows.products, prices=prices))
