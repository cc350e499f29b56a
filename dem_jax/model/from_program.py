"""From a `Program` to a `Problem`, which holds it as it was stated. Only the order of the variables may change."""

from collections.abc import Callable, Hashable
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds, check_some_value_fits, whole_bounds
from dem_jax.model.prices import Prices
from dem_jax.model.problem import Continuous, Problem, from_entries, on_integers, with_rows
from dem_jax.model.programs import Program, Rows, Variables, reordered, substituted

SEMI = ("semi-continuous", "semi-integer")


def to_problem(program: Program, bound_name: Callable[[Hashable], Hashable], as_integers: bool = False) -> Problem:
    """The problem, or an error that names a variable and the remedy.

    Where all discrete variables are bits, spins or fixed, the problem is binary, unless it is wanted `as_integers`.
    Then one that is fixed at 0 or 1 is held by a row that `bound_name` names after its label, and any other that is
    fixed counts as continuous.
    """
    labels, kinds, lower, upper = _tightened(program.variables)
    is_semi = np.isin(kinds, SEMI)
    check_some_value_fits(Bounds(np.where(is_semi, 0, lower), np.where(is_semi, 0, upper)), labels)
    for j in np.flatnonzero(is_semi)[:1]:
        raise ValueError(
            f"the variable {labels[j]!r} is {kinds[j]}, from {lower[j]:g} to {upper[j]:g}. "
            "Declare it a variable x from 0, with a binary y and the rows lower * y <= x <= upper * y."
        )

    is_fixed = lower == upper
    as_integers = as_integers or bool(((kinds == "integer") & ~is_fixed & ~Bounds(lower, upper).is_bit).any())
    if not as_integers:
        kinds = np.where(is_fixed & ~np.isin(lower, (0, 1)), "continuous", kinds)
    program = program._replace(variables=Variables(labels, kinds, lower, upper))
    is_continuous = kinds == "continuous"
    if is_continuous.any():
        program = reordered(program, np.argsort(is_continuous, kind="stable"))
    return _on_domains(program, int(np.sum(~is_continuous)), bound_name, as_integers)


def _tightened(variables: Variables) -> Variables:
    """Integers get whole bounds, and a semi-continuous variable that can only be 0 or 1 becomes what it is."""
    labels, kinds, lower, upper = variables
    is_whole = np.isin(kinds, ("integer", "semi-integer"))
    lower, upper = np.where(is_whole, whole_bounds(Bounds(lower, upper)), (lower, upper)) + 0.0
    is_bit = np.isin(lower, (0, 1)) & np.isin(upper, (0, 1)) & (is_whole | (lower == upper)) & np.isin(kinds, SEMI)
    return Variables(labels, np.where(is_bit, "integer", kinds), np.where(is_bit, 0.0, lower), upper)


def _as_bits(program: Program) -> Program:
    """Each spin s becomes x = (s + 1) / 2."""
    labels, kinds, lower, upper = program.variables
    is_spin = kinds == "spin"
    if not is_spin.any():
        return program
    program = substituted(program, 1.0 + is_spin, dict.fromkeys(np.flatnonzero(is_spin).tolist(), Fraction(-1)))
    return program._replace(variables=Variables(labels, kinds, np.where(is_spin, 0.0, lower), upper))


def _on_domains(program: Program, n: int, bound_name: Callable[[Hashable], Hashable], as_integers: bool) -> Problem:
    """The first n variables are the discrete ones."""
    is_ising = n > 0 and not as_integers and bool((program.variables.kinds[:n] == "spin").all())
    (labels, _, lower, upper), (sense, linear, products, constant), rows = program if is_ising else _as_bits(program)
    continuous = Continuous(tuple(labels[n:]), Bounds(lower[n:], upper[n:]))
    if is_ising:
        problem = from_entries("ising", products, linear, constant, sense, continuous)
    else:
        bounds = Bounds(lower[:n], upper[:n]) if as_integers else Bounds.of_bits(n)
        problem = on_integers(sense, linear, products.matrix(), constant, labels[:n], bounds, continuous)
    if not as_integers:
        fixed = np.flatnonzero(lower[:n] == upper[:n])
        rows = _with_fixings(rows, fixed, lower[fixed], [bound_name(labels[j]) for j in fixed.tolist()])
    return with_rows(problem, rows)


def _with_fixings(rows: Rows, columns: np.ndarray, values: np.ndarray, names: list[Hashable]) -> Rows:
    return Rows(
        [*rows.names, *names],
        sp.vstack([rows.matrix, sp.eye_array(rows.matrix.shape[1], format="csr")[columns]], "csr"),
        np.append(rows.lower, values),
        np.append(rows.upper, values),
        rows.products,
        rows.prices.joined(Prices.hard(len(columns))),
    )
