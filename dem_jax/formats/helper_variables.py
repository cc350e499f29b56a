"""The continuous variables that exporters add to an LP or MPS file, to stand for constants."""

import re
from collections.abc import Mapping

import numpy as np

from dem_jax.formats.drafts import Draft
from dem_jax.formats.source import Source
from dem_jax.model.programs import Program, as_written, with_values, without_rows

CONSTANTS = {"ONE_VAR_CONSTANT": 1, "__dummy": 0, "Constant": 1}
"""Pyomo's, PuLP's and Gurobi's. Only the name tells one from a user's variable that is fixed at 0 or 1, which stays."""


def constants_of(source: Source, draft: Draft) -> dict[str, int]:
    """The names that a helper may have in this file, and the value that each then has.

    By default Pyomo's LP writer numbers its helper like any other variable. It lists it first among the bounds.
    """
    if not (draft.lower and re.match(r"\s*\\\* Source Pyomo", source.text)):
        return CONSTANTS
    first = list(draft.positions)[next(iter(draft.lower))]
    return CONSTANTS | {first: 1} if re.fullmatch(r"x\d+", first) else CONSTANTS


def _candidates(program: Program) -> np.ndarray:
    """Whether each variable is continuous, and has a value that fits its bounds."""
    _, kinds, lower, upper = program.variables
    return (kinds == "continuous") & (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def without_constants(program: Program, constants: Mapping[str, int], notes: list[str]) -> Program:
    """A variable is constant if its bounds fix it, or an equality that has no other variable."""
    (labels, _, lower, upper), rows, is_candidate = program.variables, program.rows, _candidates(program)
    values = {j: as_written(lower[j]) for j in np.flatnonzero(is_candidate & (lower == upper)).tolist()}
    definitions: dict[int, int] = {}  # For each row that gives a variable its value, that variable.
    singles = np.flatnonzero((np.diff(rows.matrix.indptr) == 1) & (rows.lower == rows.upper) & np.isfinite(rows.lower))
    for k in singles[is_candidate[rows.matrix.indices[rows.matrix.indptr[singles]]]].tolist():
        j, coefficient = int(rows.matrix.indices[rows.matrix.indptr[k]]), rows.matrix.data[rows.matrix.indptr[k]]
        value = as_written(rows.lower[k]) / as_written(coefficient)
        if not rows.products.in_row(k) and lower[j] <= float(value) <= upper[j]:
            definitions |= {k: j} if values.setdefault(j, value) == value else {}
    if not values:
        return program

    lower, upper = lower.copy(), upper.copy()
    lower[list(values)] = upper[list(values)] = [float(value) for value in values.values()]
    program = program._replace(variables=program.variables._replace(lower=lower, upper=upper))
    leaving = {j: value for j, value in values.items() if value not in (0, 1) or constants.get(str(labels[j])) == value}
    return with_values(without_rows(program, [k for k, j in definitions.items() if j in leaving]), leaving, notes)
