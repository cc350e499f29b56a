"""The changes that rewrites make to a QUBO or an integer problem."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import (
    NO_CONTINUOUS,
    Continuous,
    Problem,
    constrained,
    gradient_at,
    objective_at,
    on_integers,
)
from dem_jax.model.products import Expanded, Products


class Extended(NamedTuple):
    """A problem with further variables after the original's. `extend` gives them the values that suit each column."""

    problem: Problem
    extend: Callable[[np.ndarray], np.ndarray] = np.asarray
    is_exact: bool = True


def with_variables(problem: Problem, labels: Sequence[Hashable], bounds: Bounds) -> Problem:
    """They come last, and are in no term."""
    if taken := set(labels) & set(problem.labels):
        raise ValueError(f"the label {taken.pop()!r} is needed for a helper variable; rename it, or that constraint")
    n, pairs, rows = problem.n + len(labels), problem.quadratic.copy(), problem.constraints
    pairs.resize((n, n))
    linear, labels = np.pad(problem.linear, (0, len(labels))), (*problem.labels, *labels) if labels else problem._labels
    wider = on_integers(problem.sense, linear, pairs, problem.offset, labels, problem.bounds.joined(bounds))
    if not rows:
        return wider
    matrix = rows.matrix.copy()
    matrix.resize((len(rows), n))
    return constrained(wider, dataclasses.replace(rows, matrix=matrix))


def with_costs(problem: Problem, linear: np.ndarray, pairs: sp.sparray, constant: float) -> Problem:
    """These terms make the objective worse, whatever its sense."""
    sign = problem.sign
    terms = problem.linear + sign * linear, problem.quadratic + sign * pairs, problem.offset + sign * constant
    return constrained(on_integers(problem.sense, *terms, problem._labels, problem.bounds), problem.constraints)


def weighted_sum(products: Products, weights: np.ndarray, n: int) -> sp.csr_array:
    """The products of all rows as one matrix, with a weight for each row."""
    return sp.csr_array((weights[products.rows] * products.values, (products.first, products.second)), (n, n))


def mapped(
    problem: Problem, onto: sp.csr_array, shift: np.ndarray, bounds: Bounds, continuous: Continuous = NO_CONTINUOUS
) -> Problem:
    """The problem over y, where x = onto @ y + shift. Rows widen by what that may round.

    The first of y are whole and within these `bounds`, and the rest are `continuous`.
    """
    back, given = sp.csr_array(onto.T), problem.constraints
    offset = objective_at(constrained(problem, None), shift)
    terms = back @ gradient_at(problem, shift), back @ problem.quadratic @ onto, offset
    new = on_integers(problem.sense, *terms, range(len(bounds.lower)), bounds, continuous)
    if not given:
        return new
    rows = given.mapped(onto, shift)
    products, squares, constants = rows.products.folded(*bounds.joined(Bounds.none(len(continuous.labels))), len(rows))
    rows = rows.with_terms(Expanded(products, rows.matrix + squares, constants))
    has_tolerance = (rows.floor < rows.lower) | (rows.ceiling > rows.upper)
    shifted = given.sizes(np.abs(shift))
    rounding = rows.rounding * (has_tolerance | (rows.sizes(np.ones(onto.shape[1])) >= 2**51))
    rounding += (has_tolerance | (shifted >= 2**51)) * (np.diff(given.over_terms.matrix.indptr) + 2) * EPSILON * shifted
    return constrained(new, dataclasses.replace(rows, floor=rows.floor - rounding, ceiling=rows.ceiling + rounding))
