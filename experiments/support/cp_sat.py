"""CP-SAT on rows with a few decimals at most. It runs in a process of its own, since it brings its own HiGHS."""

import itertools

import numpy as np

from dem_jax import Problem
from support.anytime import Found

MOST_DECIMALS = 9
WORKERS = 8
"""With fewer, it leaves out the searches that find most of its answers, even on a machine with fewer cores."""


def solve(problem: Problem, seconds: float) -> np.ndarray | None:
    """Its best assignment, if it has one. Building the model is not charged."""
    return search(problem, seconds).best


def search(
    problem: Problem, seconds: float, workers: int = WORKERS, seed: int = 0, target: float | None = None
) -> Found:
    """It stops at the `target`. What it proves is its last answer the best, or that there is none."""
    from ortools.sat.python import cp_model

    qubo = problem.to_qubo()
    model, pairs, rows = cp_model.CpModel(), qubo.quadratic.tocoo(), qubo.constraints
    assert rows is not None
    x = [model.new_bool_var("") for _ in range(qubo.n)]
    terms, weights = list(x), (qubo.sign * qubo.linear).tolist()
    for i, j, weight in zip(pairs.row.tolist(), pairs.col.tolist(), (qubo.sign * pairs.data).tolist(), strict=True):
        terms.append(both := model.new_bool_var(""))
        weights.append(weight)
        if weight > 0:  # The objective itself pushes the product the other way.
            model.add_bool_or([~x[i], ~x[j], both])
        else:
            model.add_bool_and([x[i], x[j]]).only_enforce_if(both)
    model.minimize(cp_model.LinearExpr.weighted_sum(terms, weights))
    for k, (low, high) in enumerate(zip(rows.lower, rows.upper, strict=True)):
        row = slice(*rows.matrix.indptr[k : k + 2])
        members, values = [x[j] for j in rows.matrix.indices[row]], rows.matrix.data[row]
        scale = next(10**d for d in range(MOST_DECIMALS + 1) if np.allclose(values, values.round(d), 1e-13, 0))
        total = cp_model.LinearExpr.weighted_sum(members, np.rint(scale * values).astype(int).tolist())
        limits = np.clip([np.ceil(scale * low - 1e-6), np.floor(scale * high + 1e-6)], -1e15, 1e15)
        model.add_linear_constraint(total, *limits.astype(int).tolist())
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = seconds, workers
    solver.parameters.random_seed += seed

    class Keeper(cp_model.CpSolverSolutionCallback):
        def on_solution_callback(self) -> None:
            found.add(itertools.islice(self.response_proto.solution, len(x)))
            if target is not None and self.objective_value <= qubo.sign * (target - qubo.offset):
                self.stop_search()

    found = Found.from_now()
    status = solver.solve(model, Keeper())
    return found.lifted(problem)._replace(is_proven=status in (cp_model.OPTIMAL, cp_model.INFEASIBLE))
