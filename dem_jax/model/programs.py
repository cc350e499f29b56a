"""A mathematical program as a file or a modelling library states it, with variables of any kind."""

from collections.abc import Hashable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.exact import as_written, moved
from dem_jax.model.inputs import Entries
from dem_jax.model.prices import Prices
from dem_jax.model.products import Products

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


class Rows(NamedTuple):
    """`lower <= matrix @ x + products <= upper`."""

    names: Sequence[Hashable]
    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    products: Products
    prices: Prices

    def only(self, kept: np.ndarray) -> "Rows":
        names, products = [self.names[k] for k in kept.tolist()], self.products.only(kept, len(self.names))
        return Rows(names, self.matrix[kept], self.lower[kept], self.upper[kept], products, self.prices.at(kept))


class Program(NamedTuple):
    variables: Variables
    objective: Objective
    rows: Rows


def some_of(words: Sequence[str]) -> str:
    """The first few, and a count of the rest."""
    rest = f" and {len(words) - MOST_NAMED:,} more" if len(words) > MOST_NAMED else ""
    return ", ".join(words[:MOST_NAMED]) + rest


def with_values(program: Program, values: Mapping[int, Fraction], notes: list[str]) -> Program:
    """The program with these values in place of the variables at these positions."""
    if not values:
        return program
    labels = program.variables.labels
    notes.append("substituted " + some_of([f"{labels[j]} = {float(value):.15g}" for j, value in values.items()]))
    times = np.ones(len(labels))
    times[list(values)] = 0
    return reordered(substituted(program, times, values), np.flatnonzero(times))


def substituted(program: Program, times: np.ndarray, plus: Mapping[int, Fraction]) -> Program:
    """The objective and the rows over y, where x = times * y + plus."""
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
    if rows.products:
        inside, matrix, constants = rows.products.substituted(sp.diags_array(times), shift, len(rows.names))
        rows = rows._replace(
            products=inside, matrix=rows.matrix + matrix, lower=lower - constants, upper=upper - constants
        )
    return Program(variables, Objective(sense, linear * times, products, constant), rows)


def reordered(program: Program, order: np.ndarray) -> Program:
    """The program on the variables at these positions. Any other goes, with every term that has it."""
    (labels, kinds, lower, upper), objective, rows = program
    left, place = tuple(labels[j] for j in order.tolist()), np.full(len(labels), -1)
    place[order] = np.arange(len(order))
    stays = place >= 0

    def renumbered(products: Entries) -> Entries:
        kept = stays[products.rows] & stays[products.cols]
        return Entries(left, place[products.rows[kept]], place[products.cols[kept]], products.values[kept])

    kept = rows.products.where(stays[rows.products.first] & stays[rows.products.second])
    in_rows = Products.of(kept.rows, place[kept.first], place[kept.second], kept.values)
    return Program(
        Variables(left, kinds[order], lower[order], upper[order]),
        objective._replace(linear=objective.linear[order], products=renumbered(objective.products)),
        rows._replace(matrix=rows.matrix[:, order], products=in_rows),
    )


def without_rows(program: Program, positions: Sequence[int] | np.ndarray) -> Program:
    kept = np.setdiff1d(np.arange(len(program.rows.names)), np.array(positions, np.int64))
    return program._replace(rows=program.rows.only(kept))
