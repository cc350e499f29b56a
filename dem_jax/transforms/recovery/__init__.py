"""Read back the constraints that were folded into a QUBO as penalties.

What is found only steers a search. It is a guess, and the answers are always scored on the problem as it was given.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import Constraints, row_of_each_entry
from dem_jax.model.dense import is_vast
from dem_jax.model.problem import Problem, constrained, from_terms, ising_terms_of, symmetric_form
from dem_jax.model.recent import remembered, spin_form
from dem_jax.transforms.base import Context, Guarantee, Transform
from dem_jax.transforms.recovery.implications import MARGIN, could_be_among, implications
from dem_jax.transforms.recovery.limits import limits_of
from dem_jax.transforms.recovery.residual import ROUNDING, Residual, Square
from dem_jax.transforms.recovery.squares import LONG, find_squares, outweighs_the_rest, stands_out
from dem_jax.transforms.recovery.wording import in_words
from dem_jax.transforms.rewrites.squares import Squares
from dem_jax.transforms.slack import WithoutSlack, find_slack

SAMPLE = 2000
"""Of the variables of a vast problem, those that are examined before the whole is."""
LEAST_SHARE = 0.2
"""Of the variables, what long squares must hold if they are no heavier than the other couplings."""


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
    if is_vast(problem.quadratic) and not _has_squares_in_a_sample(problem, context):
        return None
    recovered = recover(problem, spin_form(problem)[0], context.must_stop)
    return None if recovered is None else find_slack(recovered, is_recovered=True)


def _has_squares_in_a_sample(problem: Problem, context: Context) -> bool:
    """The couplings among some of a square's variables are still a square."""
    factor, sample = problem.sign * ising_terms_of(problem)[0] / 2, problem.quadratic[-SAMPLE:, -SAMPLE:]
    residual = Residual(symmetric_form(sample, factor, np.zeros(sample.shape[0])), sample.shape[0], unit=8)
    return bool(_not_by_chance(find_squares(residual, False, context.must_stop), residual))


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
    found = find_squares(residual, has_fields, must_stop)
    squares = _not_by_chance(found, residual)
    if not squares:
        # With no other couplings, the problem is a minimum cut, and presolve takes care of it.
        couplings = problem.sign * problem.quadratic.data
        if not (has_fields and could_be_among(couplings) and MARGIN * couplings.max() > couplings.min()):
            return None
    qubo, pairs = problem.to_qubo(), residual.matrix() if squares else 8 * spin_matrix[: problem.n, : problem.n]
    if (implied := _implied(qubo, squares, pairs)) is not None:
        qubo, pairs = _less_implications(qubo, implied), pairs + implied + implied.T
    rows = _plausible_rows(qubo, squares, pairs) if squares else None
    if rows is None or not _is_convincing(rows, squares, residual):
        return None if implied is None else constrained(qubo, _as_rows(implied))
    if len(rows.weights) < len(found):  # What was dropped is part of the objective after all.
        pairs = _less(Residual(spin_matrix, problem.n, unit=8), rows)
        pairs = pairs if implied is None else pairs + implied + implied.T
    recovered = _without(qubo, rows, pairs)
    return recovered if implied is None else constrained(recovered, _as_rows(implied, after=recovered.constraints))


def _is_convincing(rows: Squares, squares: list[Square], residual: Residual) -> bool:
    lengths = np.diff(rows.matrix.indptr)[(rows.low == rows.high) | (rows.low > 1)]
    is_firm = (len(square.members) < LONG and stands_out(square, residual) for square in squares)
    return bool(len(lengths) and (lengths.max() >= LONG or lengths.sum() > 0.8 * residual.n or any(is_firm)))


def _implied(qubo: Problem, squares: list[Square], pairs: sp.csr_array) -> sp.csr_array | None:
    """What the squares put on the linear terms is taken off first. A row of ones that seems nearly empty is one-hot."""
    if not could_be_among(pairs.data, lightest=min((square.weight for square in squares), default=0) / 16):
        return None
    if not squares:
        return implications(pairs, qubo.sign * qubo.linear)
    matrix, penalties = _stacked(squares, qubo.n)
    twice = np.add(*limits_of(matrix, penalties, qubo.sign * qubo.linear, 0 * pairs))
    twice[(matrix.sum(axis=1) == np.diff(matrix.indptr)) & (twice < 3)] = 2
    found = implications(
        pairs, qubo.sign * qubo.linear - matrix.power(2).T @ penalties + matrix.T @ (penalties * twice)
    )
    if found is None:
        return None
    # Within one square they put the bits of a unary slack in order, which `find_slack` knows as couplings.
    (tails, heads), members = found.tocoo().coords, abs(matrix).tocsc()
    found.data[(members[:, tails] * members[:, heads]).sum(axis=0) > 0] = 0
    found.eliminate_zeros()
    return found if found.nnz else None


def _less_implications(qubo: Problem, implied: sp.csr_array) -> Problem:
    linear, upper = qubo.linear - qubo.sign * implied.sum(axis=1), sp.triu(implied + implied.T, 1)
    return from_terms("qubo", qubo.sense, linear, qubo.quadratic + qubo.sign * upper, qubo.offset, range(qubo.n))


def _as_rows(implied: sp.csr_array, after: Constraints | None = None) -> Constraints:
    (tails, heads), first = implied.tocoo().coords, len(after or ())
    picking = sp.eye_array(implied.shape[0], format="csr")
    rows = Constraints.of(picking[tails] - picking[heads], -np.inf, 0, range(first, first + len(tails)))
    return after.joined(rows) if after else rows


def _stacked(squares: list[Square], n: int) -> tuple[sp.csr_array, np.ndarray]:
    """Their rows, and the P of each."""
    pointers = np.cumsum([0, *(len(square.members) for square in squares)])
    members, coefficients = (np.concatenate([square[part] for square in squares]) for part in (0, 1))
    matrix = sp.csr_array((coefficients, members, pointers), shape=(len(squares), n))
    return matrix, np.array([square.weight / 2 for square in squares])


def _not_by_chance(squares: list[Square], residual: Residual) -> list[Square]:
    """A square must outweigh the couplings around it, or be one of enough to hold many of the variables.

    Short ones must hold most. A few long ones show at the edge of any smooth kernel, such as a blur's.
    """

    def share_in(chosen: list[Square]) -> float:
        return len({member for square in chosen for member in square.members.tolist()}) / residual.n

    if share_in([square for square in squares if len(square.members) < LONG]) > 0.8:
        return squares
    long = LONG if share_in(squares) > LEAST_SHARE else residual.n
    kept = [square for square in squares if len(square.members) >= long or outweighs_the_rest(square, residual)]
    return kept if any(len(square.members) > 2 for square in kept) else []


def _plausible_rows(qubo: Problem, squares: list[Square], pairs: sp.csr_array) -> Squares:
    """Those whose limits leave a choice. Dropping one changes the limits of those that it overlaps."""
    matrix, penalties = _stacked(squares, qubo.n)
    for _ in range(4):
        lower, upper = limits_of(matrix, penalties, qubo.sign * qubo.linear, pairs)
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


def _less(couplings: Residual, rows: Squares) -> sp.csr_array:
    ends = rows.matrix.indptr[1:-1]
    members, coefficients = np.split(rows.matrix.indices, ends), np.split(rows.matrix.data, ends)
    for square in map(Square, members, coefficients, 2 * rows.weights):
        couplings.subtract(square)
    return couplings.matrix()


def _without(qubo: Problem, rows: Squares, pairs: sp.csr_array) -> Problem:
    """The QUBO less these penalties, which leave `pairs`, with their rows as constraints. No square is formed."""
    (matrix, low, high, weights), sign, sizes = rows, qubo.sign, abs(rows.matrix)
    linear = qubo.linear - sign * (matrix.power(2).T @ weights - matrix.T @ (weights * (low + high)))
    linear[np.abs(linear) <= ROUNDING / 100 * (sizes.T @ (weights * (sizes.sum(axis=1) + abs(low) + abs(high))))] = 0
    upper, offset = sign * sp.triu(pairs, 1, format="csr"), qubo.offset - sign * weights @ (low * high)
    if upper.nnz:
        upper.data[np.abs(upper.data) <= ROUNDING * np.abs(qubo.quadratic[row_of_each_entry(upper), upper.indices])] = 0
    objective = from_terms("qubo", qubo.sense, linear, upper, offset, range(qubo.n))
    return constrained(objective, Constraints.of(matrix, low, high))
