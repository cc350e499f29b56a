"""Constraints as penalties, for the solvers that know of none."""

from dem_jax.core.penalties import squares_of
from dem_jax.core.problem import Problem
from dem_jax.transforms.base import Guarantee, Transform


def with_penalties(qubo: Problem, weight: float) -> Transform:
    """A feasible answer pays nothing, unless one of its rows has no common step and had to be rounded."""
    assert qubo.constraints is not None
    squares, _ = squares_of(qubo.constraints)
    return Transform(qubo.with_penalties(weight), lambda bits: bits[: qubo.n], squares.with_slack, Guarantee.RELAXATION)
