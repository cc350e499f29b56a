"""Soft rows as terms of the objective, or else as hard rows with bits that count their excess."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.grids import steps_of_rows
from dem_jax.model.problem import Problem, constrained
from dem_jax.transforms.encoding import Encoding
from dem_jax.transforms.rewrites.edits import Extended, weighted_sum, with_costs, with_variables
from dem_jax.transforms.rewrites.squares import FINEST

MOST_COUPLINGS = 4_000_000
"""That the squares of soft rows may add to the objective. The longest rows beyond that stay rows."""


def steps_of_misses(rows: Constraints) -> np.ndarray:
    """What every amount by which each row can be broken is a multiple of, or NaN if nothing above its tolerance is."""
    limits = np.column_stack([rows.lower, rows.upper])
    steps = steps_of_rows(sp.hstack([rows.over_terms.matrix, np.where(np.isinf(limits), 0, limits)], "csr"))
    return np.where(steps > 2 * rows.tolerances, steps, np.nan)


def with_prices_as_terms(problem: Problem) -> Problem:
    """Without the soft rows whose price is of degree two in the variables. The objective holds it instead."""
    rows = problem.constraints
    if not (rows and rows.prices):
        return problem
    places = np.flatnonzero(rows.prices.is_soft)
    soft = rows.only(places)
    origins, (square, slope, constant) = _polynomials(soft, problem.bounds)
    has_products = np.bincount(soft.products.rows, minlength=len(soft)) > 0
    fits = ~np.isnan(square) & ~(has_products & (square != 0))
    couplings = np.where(fits & (square != 0), np.diff(soft.matrix.indptr).astype(np.int64) ** 2, 0)
    fits[np.argsort(couplings)] &= np.cumsum(np.sort(couplings)) <= MOST_COUPLINGS
    if not fits.any():
        return problem
    origins, square, slope, constant = (np.where(fits, each, 0) for each in (origins, square, slope, constant))
    at_zero, squared = slope - 2 * square * origins, soft.matrix[square != 0]
    pairs = squared.T @ (sp.diags_array(square[square != 0]) @ squared)
    pairs += weighted_sum(soft.products, at_zero, problem.n)
    offset = float(np.sum(constant + origins * (square * origins - slope)))
    left = rows.only(np.setdiff1d(np.arange(len(rows)), places[fits]))
    return constrained(with_costs(problem, at_zero @ soft.matrix, pairs, offset), left)


def _polynomials(soft: Constraints, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """Origins, and (a, b, c) with which a row at u past its origin costs a u² + b u + c. They are NaN if none fit."""
    (least, most), (weights, is_squared) = soft.terms.reach(bounds, len(soft)), soft.all_prices
    # Only on one side of its limits, or squared on both.
    is_above, is_below = least >= soft.upper, most <= soft.lower
    is_equality, zero = soft.lower == soft.upper, np.zeros(len(soft))
    is_simple = np.where(
        is_squared, is_above | is_below | is_equality, (is_above | is_below) & ~np.isnan(steps_of_misses(soft))
    )
    simple = np.where(is_squared, [weights, zero, zero], [zero, np.where(is_above, weights, -weights), zero])
    # Some parabola goes through any three points.
    steps = steps_of_rows(soft.over_terms.matrix)
    count = np.rint((most - least) / steps)
    first, second, third = soft.all_prices.of(soft.ranges.violations(least + np.arange(3)[:, None] * steps))
    square = np.where(count == 2, (third - 2 * second + first) / (2 * steps**2), 0)
    fitted = np.where(count <= 2, [square, (second - first) / steps - square * steps, first], np.nan)
    always_holds = (least >= soft.floor) & (most <= soft.ceiling)
    origins = np.where(is_simple, np.where(is_above, soft.upper, soft.lower), least)
    return origins, np.where(always_holds, 0, np.where(is_simple, simple, fitted))


def with_excess_bits(problem: Problem) -> Extended:
    """Each soft row becomes a hard one, which bits can move at the row's price.

    They are labelled ("excess", the row's name, a number). A row without a common step has its excess rounded down.
    """
    rows = problem.constraints
    if not (rows and rows.prices):
        return Extended(problem)
    (least, most), (weights, is_squared) = rows.terms.reach(problem.bounds, len(rows)), rows.prices
    is_soft, steps = rows.prices.is_soft, np.ones(len(rows))
    steps[is_soft] = steps_of_misses(rows.only(np.flatnonzero(is_soft)))
    widest = np.maximum(most - rows.upper, rows.lower - least)
    is_rounded = np.isnan(steps) & (widest > 0)
    steps = np.where(is_rounded, FINEST * widest, np.nan_to_num(steps, nan=1.0))
    # One whole number for each side of a row that it can pass.
    sides, owners = np.nonzero(np.stack([most > rows.ceiling, least < rows.floor]) & is_soft)
    signs, limits = 1 - 2 * sides, np.where(sides, rows.lower[owners], rows.upper[owners])
    ranges = np.rint(signs * (np.where(sides, least[owners], most[owners]) - limits) / steps[owners])
    encoding = Encoding.of(ranges)

    numbers = defaultdict[int, Iterator[int]](itertools.count)
    labels = [("excess", rows.names[k], next(numbers[k])) for k in owners[encoding.owners].tolist()]
    wider = with_variables(problem, labels, Bounds.of_bits(len(labels)))
    assert wider.constraints is not None
    before = sp.csr_array((len(owners), problem.n))
    excess = sp.diags_array(steps[owners]) @ sp.hstack([before, encoding.matrix], "csr")
    moves = sp.csr_array((signs, (owners, np.arange(len(owners)))), (len(rows), len(owners))) @ excess
    give = is_rounded * steps + is_soft * wider.constraints.rounding
    limits_of_hard = {"floor": rows.floor - give, "ceiling": rows.ceiling + give}
    hard = dataclasses.replace(rows, matrix=wider.constraints.matrix - moves, prices=None, **limits_of_hard)
    pairs = excess.T @ sp.diags_array(weights[owners] * is_squared[owners]) @ excess
    priced = with_costs(wider, (weights[owners] * ~is_squared[owners]) @ excess, pairs, 0.0)

    def extend(x: np.ndarray) -> np.ndarray:
        counts = signs[:, None] * (rows.values(x)[owners] - limits[:, None]) / steps[owners, None]
        counts = np.floor(counts + np.where(is_rounded[owners, None], 0, 0.5))
        return np.vstack([x, encoding.bits(np.clip(counts, 0, ranges[:, None]))])

    return Extended(constrained(priced, hard), extend, is_exact=not is_rounded.any())
