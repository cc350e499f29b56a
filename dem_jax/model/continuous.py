"""Continuous variables that the other variables decide: the slack of one row, and those that one equality defines."""

import math
from collections.abc import Hashable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import row_of_each_entry
from dem_jax.model.inputs import Entries
from dem_jax.model.products import Expanded, Products
from dem_jax.model.programs import (
    Program,
    Rows,
    Variables,
    as_written,
    moved,
    some_of,
    without_rows,
    without_variables,
)


class Removed(NamedTuple):
    """Variables that were taken out of a program together, and what gives them their values.

    Attributes:
        variables: all of the program's, at that time.
        positions: of those that were taken out.
        rows: those that they stood in, at that time.
    """

    variables: Variables
    positions: np.ndarray
    rows: Rows

    @property
    def labels(self) -> list[Hashable]:
        return [self.variables.labels[j] for j in self.positions.tolist()]

    def values(self, known: Mapping[Hashable, float]) -> dict[Hashable, float]:
        """Each moves from 0 as far as its row needs and its bounds allow. Any other that is not `known` is fixed."""
        (labels, kinds, least, most), rows = self.variables, self.rows
        x = np.array([known.get(label, fixed) for label, fixed in zip(labels, least, strict=True)], np.float64)
        x = np.where(kinds == "spin", np.where(x > 0, 1, -1), x)
        x[self.positions] = np.clip(0, least[self.positions], most[self.positions])
        sums = rows.matrix @ x + rows.products.matrix(len(rows.names)) @ rows.products.at(x)
        terms = rows.matrix[:, self.positions].tocoo()
        for k, j, coefficient in zip(terms.row, self.positions[terms.col], terms.data, strict=True):
            wanted = x[j] + (min(max(sums[k], rows.lower[k]), rows.upper[k]) - sums[k]) / coefficient
            value = min(max(wanted, least[j]), most[j])
            sums[k], x[j] = sums[k] + coefficient * (value - x[j]), value
        return dict(zip(self.labels, (x[self.positions] + 0.0).tolist(), strict=True))


def values_of(removed: tuple[Removed, ...], assignment: Mapping[Hashable, float]) -> dict[Hashable, float]:
    found: dict[Hashable, float] = {}
    for each in reversed(removed):
        found = each.values({**assignment, **found}) | found
    return found


def without_continuous(program: Program, notes: list[str]) -> tuple[Program, tuple[Removed, ...]]:
    """The program less those that can go, and how to find their values."""
    removed, slacks, defined = list[Removed](), list[Hashable](), list[Hashable]()
    while True:
        for rule, labels in ((_without_slacks, slacks), (_without_defined, defined)):
            if found := rule(program):
                program = found[0]
                removed.append(found[1])
                labels += found[1].labels
                break
        else:
            break
    for labels, why in ((slacks, "can only take up the slack of a row"), (defined, "an equality defines")):
        notes += [f"left out the continuous {some_of(list(map(repr, labels)))}, which {why}"] if labels else []
    return program, tuple(removed)


def _is_free(variables: Variables) -> np.ndarray:
    return (variables.kinds == "continuous") & (variables.lower < variables.upper)


def _is_factor(program: Program) -> np.ndarray:
    in_objective, in_rows = program.objective.products, program.rows.products
    factors = np.concatenate([in_objective.rows, in_objective.cols, in_rows.first, in_rows.second])
    return np.bincount(factors, minlength=len(program.variables.labels)) > 0


def _without_slacks(program: Program) -> tuple[Program, Removed] | None:
    """A variable that costs nothing and stands in just one row only widens that row's limits."""
    (labels, _, least, most), objective, rows = program
    is_slack = _is_free(program.variables) & (objective.linear == 0) & ~_is_factor(program)
    if not len(slacks := np.flatnonzero(is_slack & (np.bincount(rows.matrix.indices, minlength=len(labels)) <= 1))):
        return None
    terms = rows.matrix[:, slacks].tocoo()
    wider = program._replace(
        rows=_widened(rows, terms.row, terms.data, least[slacks[terms.col]], most[slacks[terms.col]])
    )
    return without_variables(wider, slacks), Removed(program.variables, slacks, rows.only(np.unique(terms.row)))


def _widened(rows: Rows, places: np.ndarray, coefficients: np.ndarray, least: np.ndarray, most: np.ndarray) -> Rows:
    """With the limits that the rest of each row has, once a term with such bounds has left it."""
    lower, upper = rows.lower.copy(), rows.upper.copy()
    for k, coefficient, *bounds in zip(places, coefficients.tolist(), least.tolist(), most.tolist(), strict=True):
        low, high = sorted(_product(coefficient, bound) for bound in bounds)
        if lower[k] <= upper[k]:  # Limits that contradict each other must stay so.
            lower[k], upper[k] = moved(lower[k], -high), moved(upper[k], -low)
    return rows._replace(lower=lower, upper=upper)


def _product(coefficient: float, bound: float) -> Fraction | float:
    return as_written(coefficient) * as_written(bound) if math.isfinite(bound) else coefficient * bound


def _definitions(program: Program) -> np.ndarray:
    """Entries of the matrix, one for each variable that is the only free one of a hard equality.

    If the equality has products, the variable must be in none, since it would make their degree more than two.
    """
    rows, is_free, count = program.rows, _is_free(program.variables), len(program.rows.names)
    owners, columns, products = row_of_each_entry(rows.matrix), rows.matrix.indices, rows.products
    in_products = np.bincount(products.rows, is_free[products.first] | is_free[products.second], count) > 0
    defines = (rows.lower == rows.upper) & ~rows.prices.is_soft & (np.bincount(owners, is_free[columns], count) == 1)
    is_linear = np.bincount(products.rows, minlength=count) == 0
    could = is_free[columns] & (defines & ~in_products)[owners] & (is_linear[owners] | ~_is_factor(program)[columns])
    return np.flatnonzero(could)[np.unique(columns[could], return_index=True)[1]]


def _without_defined(program: Program) -> tuple[Program, Removed] | None:
    """What such a variable stands for takes its place everywhere. Its equality then holds that within its bounds."""
    variables, objective, rows = program
    if not len(entries := _definitions(program)):
        return None
    places, leaving = row_of_each_entry(rows.matrix)[entries], rows.matrix.indices[entries]
    own, coefficients, count, n = rows.only(places), rows.matrix.data[entries], len(rows.names), len(variables.labels)
    # The objective is one more row. Each definition is 0 on every feasible assignment, and has its variable once.
    _, first, second, values = objective.products
    products = rows.products.joined(Products.of(0 * first, first, second, values), count)
    terms = Expanded(products, sp.vstack([rows.matrix, objective.linear[None, :]], "csr"), np.zeros(count + 1))
    zeros, scales = Expanded(own.products, own.matrix, -own.lower), sp.diags_array(1 / coefficients)
    if _is_factor(program)[leaving].any():
        picked = sp.eye_array(n, format="csr")[:, leaving] @ scales
        inside = products.substituted(sp.eye_array(n) - picked @ own.matrix, picked @ own.lower, count + 1)
        terms = inside._replace(matrix=inside.matrix + terms.matrix)
    is_other = 1.0 * ~np.isin(np.arange(count + 1), places)
    terms = terms.less(sp.diags_array(is_other) @ terms.matrix[:, leaving] @ scales, zeros)

    last, shifts = terms.products.in_row(count), terms.constants[:count]
    objective = objective._replace(
        linear=terms.matrix[[count]].toarray()[0],
        products=Entries(variables.labels, last.first, last.second, last.values),
        constant=objective.constant + terms.constants[count],
    )
    rows = rows._replace(matrix=terms.matrix[:count], products=terms.products.only(np.arange(count), count + 1))
    rows = rows._replace(lower=rows.lower - shifts, upper=rows.upper - shifts)
    rows = _widened(rows, places, coefficients, variables.lower[leaving], variables.upper[leaving])
    unlimited = places[np.isinf(rows.lower[places]) & np.isinf(rows.upper[places])]
    smaller = without_rows(without_variables(Program(variables, objective, rows), leaving), unlimited)
    return smaller, Removed(variables, leaving, own)
