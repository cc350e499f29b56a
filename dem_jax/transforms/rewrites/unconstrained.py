"""`Problem.with_penalties`."""

from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem, constrained, penalty_that_suffices
from dem_jax.transforms.rewrites.disguises import without_disguises
from dem_jax.transforms.rewrites.edits import with_costs, with_variables
from dem_jax.transforms.rewrites.product_variables import with_product_variables
from dem_jax.transforms.rewrites.soft_rows import with_excess_bits, with_prices_as_terms
from dem_jax.transforms.rewrites.squares import squares_of


def unconstrained(given: Problem, weight: float | None) -> Problem:
    problem = without_disguises(with_prices_as_terms(given if given.kind == "integer" else given.to_qubo()))
    problem = with_product_variables(with_excess_bits(problem).problem).problem
    if not problem.constraints:
        return problem
    weight = weight or penalty_that_suffices(problem)
    squares, slack = squares_of(problem.constraints, problem.bounds)
    wider = with_variables(constrained(problem, None), slack, Bounds.of_bits(len(slack)))
    linear, pairs, offset = squares.polynomial()
    return with_costs(wider, weight * linear, weight * pairs, weight * offset)
