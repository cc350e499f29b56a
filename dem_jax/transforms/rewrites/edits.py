"""The changes that rewrites make to a QUBO or an integer problem."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem, constrained, gradient_at, objective_at, on_integers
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


def mapped(problem: Problem, onto: sp.csr_array, shift: np.ndarray, bounds: Bounds) -> Problem:
    """The problem over y within these bounds, where x = onto @ y + shift. Rows widen by what that may round."""
    back, rows = sp.csr_array(onto.T), problem.constraints
    offset = objective_at(constrained(problem, None), shift)
    terms = back @ gradient_at(problem, shift), back @ problem.quadratic @ onto, offset
    new = on_integers(problem.sense, *terms, range(onto.shape[1]), bounds)
    if not rows:
        return new
    rows = rows.mapped(onto, shift)
    products, squares, constants = rows.products.folded(*bounds, len(rows))
    rows = rows.with_terms(Expanded(products, rows.matrix + squares, constants))
    rounding = np.where((rows.floor < rows.lower) | (rows.ceiling > rows.upper), rows.rounding, 0)
    return constrained(new, dataclasses.replace(rows, floor=rows.floor - rounding, ceiling=rows.ceiling + rounding))
