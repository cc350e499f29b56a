"""The front of the search: from integers, products in rows and soft rows towards bits with linear, hard rows.

`simplified` goes as far as it can without a new variable. Often that is all the way. `as_bits` goes the rest.
"""

import dataclasses
from functools import partial

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.grids import bits_that_sum_to
from dem_jax.model.problem import (
    Problem,
    column_bounds,
    constrained,
    implied_bounds,
    is_discrete,
    is_plain,
    needs_a_program,
    rows_of,
)
from dem_jax.system.memory import check_memory
from dem_jax.transforms.base import Context, Guarantee, Transform
from dem_jax.transforms.discrete import on_a_grid, towards_discrete, without_spins
from dem_jax.transforms.encoding import Encoding
from dem_jax.transforms.followers import without_followers
from dem_jax.transforms.rewrites.disguises import without_disguises
from dem_jax.transforms.rewrites.edits import Extended, mapped
from dem_jax.transforms.rewrites.product_variables import with_product_variables
from dem_jax.transforms.rewrites.soft_rows import with_excess_bits, with_prices_as_terms
from dem_jax.transforms.row_presolve import presolve_rows

UNARY_UP_TO, CHEAP = (15, 7, 3), 2_000_000
"""Each step of a narrow integer has a bit of its own. That is so up to the first of these ranges that leaves so few
terms. A linear objective gains nothing from the wider ones."""
MOST_TERMS = 30_000_000
"""Bits are searched beside the integers themselves only if they have no more than this."""
BYTES_A_TERM = 40


def simplified(problem: Problem, context: Context | None = None) -> Transform:
    """A QUBO, or integers that go up from 0. Each feasible assignment of the original is one of this problem.

    It is *mixed* if continuous variables are left, or integers that are too wide to search.
    """
    if is_plain(problem):
        return Transform.none(problem)
    form = towards_discrete(problem)
    if not is_discrete(form.problem):
        return form.then(from_zero(form.problem, form.problem.bounds))
    form = form.then(without_followers(form.problem))
    form = form.then(from_zero(form.problem, implied_bounds(form.problem)[0]))
    return form.then(Transform.none(_breakable(without_disguises(with_prices_as_terms(form.problem)))))


def as_stated(problem: Problem) -> Transform:
    """With every row and variable that is not fixed, in the form that HiGHS takes."""
    form = without_spins(problem)
    return form.then(from_zero(form.problem, form.problem.bounds))


def from_zero(problem: Problem, bounds: Bounds) -> Transform:
    """Within these bounds, each discrete variable counts from its lower one, unless it is too wide.

    Those with one value are left out.
    """
    free, origins = np.flatnonzero(bounds.ranges), np.where(bounds.is_too_wide & (bounds.ranges > 0), 0, bounds.lower)
    if len(free) == problem.n and not origins.any() and np.array_equal(bounds, problem.bounds):
        return Transform.none(problem)
    width, moved = len(problem.linear), Bounds(*(np.array(bounds) - origins)).at(free)
    onto = sp.eye_array(width, format="csr")[:, np.append(free, np.arange(problem.n, width))]
    smaller = mapped(problem, onto, np.pad(origins, (0, width - problem.n)), moved, problem._continuous)
    shift = origins.astype(np.int64)[:, None]

    def lift(y: np.ndarray) -> np.ndarray:
        x = np.repeat(shift, y.shape[1], axis=1)
        x[free] += y.astype(np.int64)
        return x

    return Transform(smaller, lift, lambda x: (bounds.clipped(x) - shift)[free])


def neighbourhood(problem: Problem, bounds: Bounds) -> Transform:
    """What is left of a simplified problem within narrower bounds."""
    form = from_zero(problem, bounds)
    return Transform(_breakable(form.problem), form.lift, form.restrict, Guarantee.GUESS)


def guessed_discrete(problem: Problem, context: Context | None = None) -> Transform:
    """A simplified problem that stands for a mixed one. Any other stays as it is."""
    if is_discrete(problem):
        return Transform.none(problem)
    form = on_a_grid(problem)
    return form.then(simplified(form.problem))


def if_all_follow(problem: Problem, context: Context) -> Transform | None:
    """`guessed_discrete`, unless a linear program is needed, whose equalities few points of a grid would keep."""
    return None if needs_a_program(problem) else guessed_discrete(problem)


def _breakable(problem: Problem) -> Problem:
    if not (rows := problem.constraints):
        return problem
    least, most = rows.terms.reach(column_bounds(problem), len(rows))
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
    """As `as_bits`, but with no bit besides the integers' own. Soft rows are taken for hard, which is a guess.

    A mixed problem has such a form only if its grid needs no more than bits.
    """
    if is_plain(problem):
        return Transform.none(problem)
    form = _own_bits(problem) if is_discrete(problem) else if_all_follow(problem, context)
    if form is None or not is_plain(form.problem):
        return None
    return form.then(presolve_rows(form.problem, context))


def _own_bits(problem: Problem) -> Transform | None:
    rows = problem.constraints
    if (rows and rows.products) or terms_on_bits(problem) > MOST_TERMS:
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
    """Changes nothing, like those below."""
    return Transform.none(problem) if is_plain(problem) else None


def if_not_plain(problem: Problem, context: Context) -> Transform | None:
    return None if is_plain(problem) or not is_discrete(problem) else Transform.none(problem)


def if_mixed(problem: Problem, context: Context) -> Transform | None:
    return None if is_discrete(problem) else Transform.none(problem)


def without_rows(problem: Problem, context: Context) -> Transform | None:
    return None if problem.constraints else Transform.none(problem)
