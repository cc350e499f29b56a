"""Remove the spins whose best values follow from their neighbours'. The search and the proofs share this loop."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import row_of_each_entry
from dem_jax.model.dense import is_vast
from dem_jax.model.problem import Problem, from_terms, spin_columns
from dem_jax.model.recent import remembered, spin_form
from dem_jax.transforms.base import Context, Transform
from dem_jax.transforms.reductions import Merger, Reduction, merged_into
from dem_jax.transforms.roof_duality import can_afford, roof_duality

Rule = Callable[[sp.csr_array], Reduction | None]

HEADWAY = 0.005
"""A pass over the matrix is followed by another only if it removed this share of the spins."""
LEAST_MERGES, LEAST_STARS = 0.002, 0.01
"""Shares of the spins that are worth rebuilding the matrix for. Stars also halve the unit of whole weights."""


def presolve(problem: Problem, context: Context) -> Transform | None:
    """For a problem without constraints. It keeps an optimum but loses runners-up."""
    if problem.constraints:
        return None
    if context.keeps_runners_up or is_vast(problem.quadratic):  # Such a matrix seldom shrinks.
        return Transform.none(problem)
    key = ("presolve", can_afford(spin_form(problem)[0].nnz, context.seconds_left()))
    reduction, smaller = remembered(problem, key, lambda: _as_problem(problem, context), context.must_stop)
    if smaller is None:
        return Transform.none(problem)
    return Transform(
        smaller,
        lambda spins: problem.from_spins(reduction.lift(spins.astype(np.int8))),
        lambda columns: spin_columns(problem, columns)[reduction.origin],
    )


def _as_problem(problem: Problem, context: Context) -> tuple[Reduction, Problem | None]:
    (matrix, constant), sign = spin_form(problem), problem.sign
    reduction = presolved(matrix, context)
    if reduction.matrix is matrix:
        return reduction, None
    n, constant = reduction.n, constant + reduction.constant
    upper = sp.triu(reduction.matrix, 1, format="csr") * (2 * sign)
    smaller = from_terms("ising", problem.sense, np.zeros(n), upper, sign * constant, range(n))
    spin_form(smaller, known=(reduction.matrix, constant))
    return reduction, smaller


def presolved(matrix: sp.csr_array, context: Context = Context(), further: Sequence[Rule] = ()) -> Reduction:  # noqa: B008
    """Apply the quick rules while they make headway, and then each of the slow ones, until none finds anything."""
    reduction, slow = Reduction.none(matrix), [lambda matrix: roof_duality(matrix, context.seconds_left()), *further]
    untried = list(slow)
    while reduction.n > 1 and not context.must_stop():
        before = reduction.n
        for quick in (without_decided, without_stars):
            reduction = reduction.then(quick(reduction.matrix))
        if reduction.n < (1 - HEADWAY) * before:
            untried = list(slow)
        elif not untried:
            break
        elif (found := (rule := untried.pop(0))(reduction.matrix)) is not None:
            reduction = reduction.then(found)
        else:
            slow.remove(rule)
            if not untried:
                break
    return reduction


def without_stars(matrix: sp.csr_array) -> Reduction | None:
    """Replace spins of degree three by triangles.

    Such a spin adds -|a s + b t + c u| at best, which is a constant plus a sum over the pairs of s, t and u.
    """
    n, is_star = matrix.shape[0], np.diff(matrix.indptr) == 3
    if is_star.sum() <= LEAST_STARS * n:
        return None
    priority, centres = np.where(is_star, 1 + np.random.default_rng(0).permutation(n), 0), np.flatnonzero(is_star)
    entries = matrix.indptr[centres, None] + np.arange(3)
    is_first = (priority[centres, None] > priority[matrix.indices[entries]]).all(axis=1)  # No two are neighbours.
    centres, entries = centres[is_first], entries[is_first]
    is_kept = np.bincount(centres, minlength=n) == 0
    kept, tips, rays = np.flatnonzero(is_kept), (np.cumsum(is_kept) - 1)[matrix.indices[entries]], matrix.data[entries]

    def lift(spins: np.ndarray) -> np.ndarray:
        """Each centre points against its field."""
        lifted, fields = (
            np.empty((n, spins.shape[1]), spins.dtype),
            sum(rays[:, [k]] * spins[tips[:, k]] for k in range(3)),
        )
        lifted[kept], lifted[centres] = spins, np.where(fields > 0, -1, 1)
        return lifted

    sums = rays.sum(axis=1, keepdims=True)
    aligned, one_turned = np.abs(sums), np.abs(sums - 2 * rays)
    opposite_sides = (one_turned.sum(axis=1, keepdims=True) - aligned - 2 * one_turned) / 4
    ends = (tips[:, [1, 2, 0]].ravel(), tips[:, [2, 0, 1]].ravel())
    sides = sp.csr_array((opposite_sides.ravel(), ends), shape=(len(kept), len(kept)))
    smaller = sp.csr_array(matrix[kept][:, kept] + (sides + sides.T))
    return Reduction(smaller, -float(aligned.sum() + one_turned.sum()) / 2, kept, (lift,))


def without_decided(matrix: sp.csr_array) -> Reduction | None:
    """Merge each spin into a neighbour whose coupling outweighs all its others together.

    Whatever the other spins do, such a spin does best to satisfy that coupling. A field is a coupling to the extra
    spin, so this fixes variables with a dominant field. It also removes every vertex of degree 0, 1 or 2.
    """
    whole, merger, rng = Reduction.none(matrix), Merger.none(matrix.shape[0]), np.random.default_rng(0)
    while whole.n > 1 and (found := _deciding_neighbours(whole.matrix, rng)):
        step, further = merged_into(whole.matrix, *found)
        whole, merger = whole.then(step), merger.then(further)
    return None if whole.matrix is matrix else whole._replace(lifts=(merger.lifted,))


def _deciding_neighbours(matrix: sp.csr_array, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
    """The arguments of `merged_into`, or None if too few spins have one."""
    n, degrees, sizes, firsts = matrix.shape[0], np.diff(matrix.indptr), np.abs(matrix.data), matrix.indptr[:-1]
    if degrees.all() and (2 * np.maximum.reduceat(sizes, firsts) < np.add.reduceat(sizes, firsts)).all():
        return None  # As it would below, but far sooner on a dense matrix.
    rows = row_of_each_entry(matrix)
    deciding = np.flatnonzero(2 * sizes >= np.bincount(rows, sizes, n)[rows])
    parent, relation = np.arange(n), np.ones(n, np.int8)
    parent[rows[deciding]] = matrix.indices[deciding]
    deciding = deciding[parent[rows[deciding]] == matrix.indices[deciding]]
    relation[rows[deciding]] = -np.sign(matrix.data[deciding])
    parent[degrees == 0] = np.argmax(degrees)
    # A spin merges only into one that stays, so that no chain of merges closes into a cycle.
    priority = np.where(parent != np.arange(n), rng.random(n), -1.0)
    merges = priority > priority[parent]
    merges &= ~merges[parent]
    return (np.where(merges, parent, np.arange(n)), relation) if merges.sum() > LEAST_MERGES * n else None
