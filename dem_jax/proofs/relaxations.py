"""Problems without constraints whose least value is at most that of a given problem, which may have some.

The first just drops the rows. The others add them as penalties, which feasible answers do not pay, so a bound holds at
any weight. The weights grow, since a light one is easier to prove, up to one at which nothing infeasible can win.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import Problem, constrained, most_that_a_flip_gains, penalty_that_suffices
from dem_jax.transforms.integer_form import IntegerForm
from dem_jax.transforms.rewrites.squares import squares_of, step_of_row

MOST_PENALTY_TERMS = 4_000_000


class Relaxed(NamedTuple):
    """A problem that stands for the given one in whole numbers.

    Attributes:
        integers: its own form in whole numbers.
        extend: from an assignment of the given problem to one of this.
        restrict: the other way.
        least: from a bound on `integers.problem` to one on the given whole numbers, both turned to minimise.
        rounding: how much that can lose to rounding.
        is_last: whether no tighter one follows.
    """

    integers: IntegerForm
    extend: Callable[[np.ndarray], np.ndarray] = np.asarray
    restrict: Callable[[np.ndarray], np.ndarray] = np.asarray
    least: Callable[[float], float] = float
    rounding: float = 0.0
    is_last: bool = True


def relaxations(integers: IntegerForm) -> Iterator[Relaxed]:
    qubo = _with_exact_rows(integers)
    yield Relaxed(integers, is_last=qubo is None)
    if qubo is None:
        return
    enough = penalty_that_suffices(qubo)
    weight = 2.0 ** np.ceil(np.log2(max(most_that_a_flip_gains(qubo) / 16, 1)))
    while weight < enough:
        yield _penalised(integers.problem, qubo, weight)._replace(is_last=False)
        weight *= 4
    yield _penalised(integers.problem, qubo, enough)


def _with_exact_rows(integers: IntegerForm) -> Problem | None:
    """The QUBO with the rows that have a common step. The penalty of any other could charge a feasible answer."""
    rows = integers.given.constraints
    if rows is None or np.sum(np.diff(rows.matrix.indptr).astype(float) ** 2) > MOST_PENALTY_TERMS:
        return None
    exact = [step_of_row(values) is not None for values in np.split(rows.matrix.data, rows.matrix.indptr[1:-1])]
    return constrained(integers.problem, rows.only(np.flatnonzero(exact))).to_qubo() if any(exact) else None


def _penalised(given: Problem, qubo: Problem, weight: float) -> Relaxed:
    assert qubo.constraints is not None
    squares, _ = squares_of(qubo.constraints)
    integers = IntegerForm.of(qubo.with_penalties(weight))
    spans = abs(squares.matrix).sum(axis=1) + np.abs(squares.high) + np.abs(squares.low)
    size = 4 * penalty_that_suffices(qubo) + abs(qubo.offset) + weight * np.sum(spans**2)
    rounding = 0.0 if size < 2**52 else (len(spans) + 8) * EPSILON * size
    return Relaxed(
        integers,
        extend=lambda x: squares.with_slack((x > 0)[:, None])[:, 0],
        restrict=lambda bits: given.from_bits(bits[: given.n]),
        least=lambda bound: integers.unit * bound + given.sign * integers.given.offset - integers.error - rounding,
        rounding=integers.tolerance + 2 * rounding,
    )
