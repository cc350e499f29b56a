"""The ways in which K-best search can look at a least squares problem.

The search decides one variable at a time, so it must guess what the others will cost. Each way to
guess is an *outlook*: a convex form of the objective, in some basis, with its optimum in the box.

| problem | outlooks |
|---|---|
| integers whose bounds do not bind | the objective in a reduced basis of its lattice |
| any integers | the objective, and the same with a few sizes of ridge |
| bits | the objective with a falling diagonal, which on bits changes no value |
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dem_jax.heuristics.k_best import Triangle
from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem
from dem_jax.search.budget import Budget
from dem_jax.transforms import convex, lattice
from dem_jax.transforms.base import Transform
from dem_jax.transforms.convex import Quadratic

SLIGHT = 1e-9
"""Of the diagonal: a ridge that only keeps a singular matrix definite."""
RIDGES = (0.0, 0.003, 0.03, 0.3, 3.0)
"""As shares of a typical pivot."""
LEAST_PIVOT = 0.003
"""Of the mean diagonal: what counts as typical in a singular matrix."""
NARROW_RANGE = 16
"""In a range up to this, the values are taken to spread over all of it, as a signal's levels do."""
MOST_REDUCED = 200
"""With more variables, reducing the lattice would take many seconds."""
SECONDS_TO_REDUCE = 1e-7
"""One sweep of the reduction, for each entry of the matrix."""


class Outlook(NamedTuple):
    """Its assignments are those of the problem that `form` leads to."""

    quadratic: Quadratic
    triangle: Triangle
    centre: np.ndarray
    form: Transform


def outlooks(problem: Problem, budget: Callable[[], Budget]) -> Iterator[Outlook]:
    """Each is worked out when it is asked for, within the budget of that moment."""
    centres: dict[Problem, np.ndarray] = {}
    for quadratic, form in _convex_forms(problem, budget):
        try:
            triangle = Triangle.of(quadratic.matrix)
        except np.linalg.LinAlgError:  # It is singular, or only looked convex.
            continue
        centre = triangle.solved(-quadratic.linear / 2)
        bounds = form.problem.bounds
        if not _is_within(bounds, centre):
            start = centres.get(form.problem, centre)
            centre = convex.box_optimum(quadratic, bounds, start, budget().must_stop)
        centres[form.problem] = centre
        yield Outlook(quadratic, triangle, centre, form)


def _convex_forms(
    problem: Problem, budget: Callable[[], Budget]
) -> Iterator[tuple[Quadratic, Transform]]:
    bounds = problem.bounds
    itself = Transform.none(problem)
    given = Quadratic.of(problem).as_array()
    slight = SLIGHT * given.matrix.diagonal()
    definite = given.with_squares(slight, np.clip(0.0, *bounds))
    if bounds.is_bit.any():
        yield from ((each, itself) for each in convex.convexified(definite, bounds.is_bit))
        return

    optimum = np.linalg.solve(definite.matrix, -definite.linear / 2)
    is_definite = np.linalg.eigvalsh(definite.matrix)[0] > 0 if problem.n <= MOST_REDUCED else False
    if is_definite and _is_within(bounds, optimum):
        form = _reduced(problem, definite.matrix, optimum, budget())
        yield Quadratic.of(form.problem).as_array(), form

    # A ridge draws each variable towards the middle of a narrow range, or else to the optimum.
    near = np.clip(optimum, *bounds)
    middle = np.mean(np.where(bounds.ranges > NARROW_RANGE, near, bounds), axis=0)
    mean_pivot = math.exp(np.linalg.slogdet(definite.matrix)[1] / problem.n)
    pivot = max(mean_pivot, LEAST_PIVOT * given.matrix.diagonal().mean())
    for ridge in RIDGES:
        yield given.with_squares(slight, near).with_squares(ridge * pivot, middle), itself


def _reduced(problem: Problem, matrix: np.ndarray, centre: np.ndarray, budget: Budget) -> Transform:
    """As far as half of the budget goes."""
    half = budget.part(budget.left / 2)

    def must_stop() -> bool:
        half.spend(SECONDS_TO_REDUCE * matrix.size)
        return half.must_stop()

    return lattice.reduced(problem, matrix, centre, must_stop)


def _is_within(bounds: Bounds, point: np.ndarray) -> bool:
    return bool(((bounds.lower <= point) & (point <= bounds.upper)).all())
