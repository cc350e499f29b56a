"""The continuous variables that exporters add to an LP or MPS file, to stand for constants."""

import re
from collections.abc import Mapping

import numpy as np

from dem_jax.formats.drafts import Draft
from dem_jax.formats.source import Source
from dem_jax.model.exact import as_written
from dem_jax.model.programs import Program, with_values, without_rows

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
    """A helper is left out if its bounds give it its usual value, or an equality does that has no other variable."""
    (labels, _, lower, upper), rows, is_candidate = program.variables, program.rows, _candidates(program)
    usual = np.array([constants.get(str(label), np.nan) for label in labels])
    is_candidate &= (lower <= usual) & (usual <= upper)
    singles = np.flatnonzero((np.diff(rows.matrix.indptr) == 1) & (rows.lower == rows.upper))
    singles = np.setdiff1d(singles, rows.products.rows)
    entries = rows.matrix.indptr[singles]
    columns = rows.matrix.indices[entries]
    defines = is_candidate[columns] & (rows.matrix.data[entries] * usual[columns] == rows.lower[singles])
    helpers = np.union1d(np.flatnonzero(is_candidate & (lower == upper)), columns[defines]).tolist()
    if not helpers:
        return program
    return with_values(without_rows(program, singles[defines]), {j: as_written(usual[j]) for j in helpers}, notes)
