"""Read back the constraints that were folded into a QUBO as penalties.

What is found only steers a search. It is a guess, and the answers are always scored on the problem as it was given.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dem_jax.core.constraints import Constraints
from dem_jax.core.penalties import Squares
from dem_jax.core.problem import Problem, constrained, from_terms
from dem_jax.core.recent import remembered, spin_form
from dem_jax.transforms.base import Context, Guarantee, Transform
from dem_jax.transforms.recovery.limits import limits_of
from dem_jax.transforms.recovery.residual import ROUNDING, Residual, Square
from dem_jax.transforms.recovery.squares import LONG, find_squares, outweighs_the_rest, stands_out
from dem_jax.transforms.recovery.wording import in_words
from dem_jax.transforms.slack import WithoutSlack, find_slack


def hidden_constraints(problem: Problem, context: Context) -> Transform | None:
    """For a problem without constraints: those that its penalties stand for, without their slack."""
    if problem.constraints:
        return None
    found = remembered(problem, "hidden constraints", lambda: _without_slack(problem, context), context.must_stop)
    if found is None:
        return None
    note = f"Found constraints among the penalties: {in_words(found)}."
    to_bits = Transform(found.original, problem.from_bits, lambda x: (x > 0).astype(np.int8), Guarantee.GUESS, note)
    return to_bits.then(found.as_transform())


def _without_slack(problem: Problem, context: Context) -> WithoutSlack | None:
    recovered = recover(problem, spin_form(problem)[0], context.must_stop)
    return None if recovered is None else find_slack(recovered, is_recovered=True)


def recover(problem: Problem, spin_matrix: sp.csr_array, must_stop: Callable[[], bool] = bool) -> Problem | None:
    """A QUBO with constraints that has the objective of `problem` wherever they hold; or None if none show.

    Args:
        problem: one without constraints.
        spin_matrix: the matrix of its `spin_form`.
        must_stop: asked now and then. Once it says so, what has been found so far is all.
    """
    if not spin_matrix.nnz:
        return None
    residual, has_fields = Residual(spin_matrix, problem.n, unit=8), spin_matrix.shape[0] > problem.n
    squares = _not_by_chance(find_squares(residual, has_fields, must_stop), residual)
    if not squares:
        return None
    qubo = problem.to_qubo()
    rows = _plausible_rows(qubo, squares)
    lengths = np.diff(rows.matrix.indptr)[rows.low == rows.high]
    is_firm = (len(square.members) < LONG and stands_out(square, residual) for square in squares)
    if not len(lengths) or not (lengths.max() >= LONG or lengths.sum() > 0.8 * problem.n or any(is_firm)):
        return None
    return _without(qubo, rows)


def _not_by_chance(squares: list[Square], residual: Residual) -> list[Square]:
    """A short square must outweigh the couplings around it, or be one of enough to hold most of the variables."""
    short = [square.members for square in squares if len(square.members) < LONG]
    if short and len(np.unique(np.concatenate(short))) > 0.8 * residual.n:
        return squares
    kept = [square for square in squares if len(square.members) >= LONG or outweighs_the_rest(square, residual)]
    return kept if any(len(square.members) > 2 for square in kept) else []


def _plausible_rows(qubo: Problem, squares: list[Square]) -> Squares:
    """Those whose limits leave a choice. Dropping one changes the limits of those that it overlaps."""
    pointers = np.cumsum([0, *(len(square.members) for square in squares)])
    members, coefficients = (np.concatenate([square[part] for square in squares]) for part in (0, 1))
    matrix = sp.csr_array((coefficients, members, pointers), shape=(len(squares), qubo.n))
    penalties = np.array([square.weight / 2 for square in squares])
    for _ in range(4):
        lower, upper = limits_of(matrix, penalties, qubo.sign * qubo.linear)
        least, most = matrix.minimum(0).sum(axis=1), matrix.maximum(0).sum(axis=1)
        plausible = ((lower > least) | (upper < most)) & (upper > least) & (lower < most)
        plausible &= ~_are_only_costs(matrix, lower < upper)
        matrix, penalties, lower, upper = (each[plausible] for each in (matrix, penalties, lower, upper))
        if plausible.all() or not plausible.any():
            break
    return Squares(matrix, lower, upper, penalties)


def _are_only_costs(matrix: sp.csr_array, is_loose: np.ndarray) -> np.ndarray:
    """Cliques with no reward for being filled, under other rows, are constraints only if they partition those rows.

    Otherwise they are the conflicts of a colouring or a timetable, which an answer may have to put up with.
    """
    pattern = matrix.astype(bool).astype(float)
    in_firm_row = pattern.T @ ~is_loose > 0
    is_covered = is_loose & (pattern @ ~in_firm_row == 0)
    counts = (pattern.T @ is_covered)[in_firm_row]
    return is_covered & bool(len(counts) and not (counts.max() == 1 and counts.mean() > 0.75))


def _without(qubo: Problem, rows: Squares) -> Problem:
    """The QUBO less these penalties, with their rows as constraints."""
    penalty, sign = rows.terms(), qubo.sign
    sizes = rows._replace(matrix=abs(rows.matrix), low=-np.abs(rows.low), high=-np.abs(rows.high)).terms()
    linear = qubo.linear - sign * penalty.linear
    linear[np.abs(linear) <= ROUNDING / 100 * (sizes.linear + sizes.quadratic.sum(axis=0))] = 0
    pairs = qubo.quadratic - sign * penalty.quadratic
    pairs = pairs.multiply(abs(pairs) > ROUNDING * sizes.quadratic)
    objective = from_terms("qubo", qubo.sense, linear, pairs, qubo.offset - sign * penalty.offset, range(qubo.n))
    return constrained(objective, Constraints.of(rows.matrix, rows.low, rows.high))
