"""A variable in place of each product that rows hold, tied to its factors by McCormick's inequalities."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem, constrained
from dem_jax.model.products import NO_PRODUCTS
from dem_jax.transforms.rewrites.edits import Extended, with_variables


class AtMost(NamedTuple):
    """The rows `matrix @ x <= upper`."""

    matrix: sp.csr_array
    upper: np.ndarray


def envelope(bounds: Bounds, factors: np.ndarray, products: np.ndarray, from_below: bool) -> AtMost:
    """Two rows for each variable of `products`, which hold it on one side of the product of its two `factors`.

    They are tight where a factor is at one of its bounds, so they are exact if that has no other values.
    """
    (first, second), sign = np.tile(factors, 2), 1 if from_below else -1
    of_first = np.concatenate(bounds.at(factors[0]))
    of_second = np.concatenate(bounds.at(factors[1])[::sign])
    values = sign * np.concatenate([of_second, of_first, -np.ones(len(first))])
    places = np.tile(np.arange(len(first)), 3), np.concatenate([first, second, products, products])
    return AtMost(sp.csr_array((values, places), (len(first), len(bounds.lower))), sign * of_first * of_second)


def with_product_variables(problem: Problem) -> Extended:
    """Its rows are linear. The new variables are labelled ("product", one factor's label, the other's)."""
    rows, bounds = problem.constraints, problem.bounds
    if not (rows and rows.products):
        return Extended(problem)
    terms, labels = rows.products, problem.labels
    for t in np.flatnonzero(np.minimum(bounds.ranges[terms.first], bounds.ranges[terms.second]) > 1)[:1]:
        raise ValueError(
            f"constraint {rows.names[terms.rows[t]]!r} multiplies the integers {labels[terms.first[t]]!r} and "
            f"{labels[terms.second[t]]!r}, so no quadratic penalty stands for it. `solve` takes it as it is."
        )
    factors, which = terms.pairs()
    new = [("product", labels[i], labels[j]) for i, j in factors.T.tolist()]
    wider, columns = with_variables(problem, new, bounds.of_products(*factors)), problem.n + np.arange(len(new))
    in_place = sp.csr_array((terms.values, (terms.rows, which)), (len(rows), len(new)))
    linear = dataclasses.replace(rows, matrix=sp.hstack([rows.matrix, in_place], "csr"), products=NO_PRODUCTS)
    below, above = (envelope(wider.bounds, factors, columns, from_below) for from_below in (True, False))
    names = [(*label, number) for number in range(4) for label in new]
    ties = Constraints.of(sp.vstack([below.matrix, above.matrix]), -np.inf, np.append(below.upper, above.upper), names)
    return Extended(constrained(wider, linear.joined(ties)), lambda x: np.vstack([x, x[factors].prod(axis=0)]))
