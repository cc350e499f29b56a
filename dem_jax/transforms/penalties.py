"""Constraints as penalties, for the solvers that know of none."""

from dem_jax.model.problem import Problem
from dem_jax.transforms.base import Guarantee, Transform
from dem_jax.transforms.rewrites.squares import squares_of


def with_penalties(qubo: Problem, weight: float) -> Transform:
    """A feasible answer pays nothing, unless one of its rows has no common step and had to be rounded."""
    assert qubo.constraints is not None
    squares, _ = squares_of(qubo.constraints)
    return Transform(qubo.with_penalties(weight), lambda bits: bits[: qubo.n], squares.with_slack, Guarantee.RELAXATION)
