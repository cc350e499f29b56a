"""The front of the search: from integers, products in rows and soft rows towards bits with linear, hard rows.

`simplified` goes as far as it can without a new variable. Often that is all the way. `as_bits` goes the rest.
"""

import dataclasses
from functools import partial

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds, propagated
from dem_jax.model.grids import bits_that_sum_to
from dem_jax.model.problem import Problem, constrained, is_plain, rows_of
from dem_jax.system.memory import check_memory
from dem_jax.transforms.base import Context, Guarantee, Transform, as_qubo
from dem_jax.transforms.encoding import Encoding
from dem_jax.transforms.followers import without_followers
from dem_jax.transforms.rewrites.disguises import without_disguises
from dem_jax.transforms.rewrites.edits import Extended, mapped
from dem_jax.transforms.rewrites.product_variables import with_product_variables
from dem_jax.transforms.rewrites.soft_rows import with_excess_bits, with_prices_as_terms

UNARY_UP_TO, CHEAP = (15, 7, 3), 2_000_000
"""Each step of a narrow integer has a bit of its own. That is so up to the first of these ranges that leaves so few
terms. A linear objective gains nothing from the wider ones."""
MOST_TERMS = 30_000_000
"""Bits are searched beside the integers themselves only if they have no more than this."""
BYTES_A_TERM = 40


def simplified(problem: Problem, context: Context | None = None) -> Transform:
    """A QUBO, or integers that go up from 0. Each feasible assignment of the original is one of this problem."""
    if is_plain(problem):
        return Transform.none(problem)
    form = without_spins(problem)
    form = form.then(without_followers(form.problem))
    form = form.then(from_zero(form.problem, _tightest_bounds(form.problem)))
    return form.then(Transform.none(_breakable(without_disguises(with_prices_as_terms(form.problem)))))


def without_spins(problem: Problem) -> Transform:
    return Transform.none(problem) if problem.kind == "integer" else as_qubo(problem)


def from_zero(problem: Problem, bounds: Bounds) -> Transform:
    """Within these bounds, each variable counts from its lower one. Those with one value are left out."""
    free = np.flatnonzero(bounds.ranges)
    if len(free) == problem.n and not bounds.lower.any() and np.array_equal(bounds.upper, problem.bounds.upper):
        return Transform.none(problem)
    onto, lower = sp.eye_array(problem.n, format="csr")[:, free], bounds.lower.astype(np.int64)[:, None]
    return Transform(
        mapped(problem, onto, bounds.lower, Bounds(np.zeros(len(free)), bounds.ranges[free])),
        lambda y: (onto @ y).astype(np.int64) + lower,
        lambda x: (bounds.clipped(x) - lower)[free],
    )


def _tightest_bounds(problem: Problem) -> Bounds:
    """If the rows contradict each other, the bounds stay, so that the nearest answer can still be found."""
    if not (rows := problem.constraints and problem.constraints.hard):
        return problem.bounds
    bounds, is_contradictory = propagated(problem.bounds, rows.terms, Bounds(rows.floor, rows.ceiling))
    return problem.bounds if is_contradictory else bounds


def _breakable(problem: Problem) -> Problem:
    if not (rows := problem.constraints):
        return problem
    least, most = rows.terms.reach(problem.bounds, len(rows))
    return constrained(problem, rows.only(np.flatnonzero((least < rows.floor) | (most > rows.ceiling))))


def as_bits(problem: Problem, context: Context | None = None) -> Transform:
    """For a simplified problem. What is left of its soft rows and products needs bits that stand for nothing else."""
    if is_plain(problem):
        return Transform.none(problem)
    check_memory(int(BYTES_A_TERM * terms_on_bits(problem)), "writing the integers as bits")
    form = _encoded(problem)
    for rewrite in (with_excess_bits, lambda each: with_product_variables(without_disguises(each))):
        form = form.then(_extension(form.problem, rewrite(form.problem)))
    return form


def as_bits_to_search(problem: Problem, context: Context) -> Transform | None:
    """As `as_bits`, but with no bit besides the integers' own. Soft rows are taken for hard, which is a guess."""
    rows = problem.constraints
    if is_plain(problem) or (rows and rows.products) or terms_on_bits(problem) > MOST_TERMS:
        return None
    if not (rows and rows.prices):
        return _encoded(problem)
    held = constrained(problem, dataclasses.replace(rows, prices=None))
    return dataclasses.replace(_encoded(held), guarantee=Guarantee.GUESS)


def terms_on_bits(problem: Problem) -> float:
    return _encoding(problem)[1]


def _encoding(problem: Problem) -> tuple[Encoding, float]:
    """And about how many terms its bits are in. With a bit for each step, a step of one is always a single flip."""
    terms = rows_of(problem).terms
    for widest in UNARY_UP_TO if problem.quadratic.nnz else UNARY_UP_TO[-1:]:
        encoding = Encoding.of(problem.bounds.ranges, partial(_weights, unary_up_to=widest))
        lengths = np.count_nonzero(encoding.table, axis=1).astype(np.float64)
        in_rows = lengths[terms.first] @ np.append(lengths, 1)[terms.second]
        if (count := lengths @ ((problem.quadratic != 0) @ lengths) + in_rows) <= CHEAP:
            break
    return encoding, count


def _weights(span: int, unary_up_to: int) -> list[int]:
    return [1] * span if span <= unary_up_to else bits_that_sum_to(span)


def _encoded(problem: Problem) -> Transform:
    if problem.kind != "integer":
        return Transform.none(problem)
    encoding, _ = _encoding(problem)
    onto = encoding.matrix
    on_bits = mapped(problem, onto, np.zeros(problem.n), Bounds.of_bits(onto.shape[1]))
    return Transform(on_bits, lambda bits: (onto @ (bits > 0)).astype(np.int64), encoding.bits)


def _extension(problem: Problem, extended: Extended) -> Transform:
    guarantee = Guarantee.EXACT if extended.is_exact else Guarantee.RELAXATION
    return Transform(extended.problem, lambda x: x[: problem.n], extended.extend, guarantee)


def if_plain(problem: Problem, context: Context) -> Transform | None:
    """Changes nothing, like the two below."""
    return Transform.none(problem) if is_plain(problem) else None


def if_not_plain(problem: Problem, context: Context) -> Transform | None:
    return None if is_plain(problem) else Transform.none(problem)


def without_rows(problem: Problem, context: Context) -> Transform | None:
    return None if problem.constraints else Transform.none(problem)
