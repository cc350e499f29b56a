"""CP-SAT on a problem with whole coefficients. It runs in a process of its own, since it brings its own HiGHS."""

import numpy as np

from dem_jax import Problem

WORKERS = 8
"""With fewer, it leaves out the searches that find most of its answers, even on a machine with fewer cores."""


def solve(problem: Problem, seconds: float) -> np.ndarray | None:
    """Its best assignment, if it has one. Building the model is not charged."""
    return solve_or_prove(problem, seconds)[0]


def solve_or_prove(problem: Problem, seconds: float, workers: int = WORKERS) -> tuple[np.ndarray | None, bool]:
    """Also whether it has proven that assignment the best, or that there is none."""
    from ortools.sat.python import cp_model

    model, pairs, rows = cp_model.CpModel(), problem.quadratic.tocoo(), problem.constraints
    assert rows is not None and (rows.matrix.data % 1 == 0).all()
    x = [model.new_bool_var("") for _ in range(problem.n)]
    terms, weights = list(x), (problem.sign * problem.linear).tolist()
    for i, j, weight in zip(pairs.row.tolist(), pairs.col.tolist(), (problem.sign * pairs.data).tolist(), strict=True):
        terms.append(both := model.new_bool_var(""))
        weights.append(weight)
        if weight > 0:  # The objective itself pushes the product the other way.
            model.add_bool_or([~x[i], ~x[j], both])
        else:
            model.add_bool_and([x[i], x[j]]).only_enforce_if(both)
    model.minimize(cp_model.LinearExpr.weighted_sum(terms, weights))
    for k, (low, high) in enumerate(zip(rows.lower.clip(-1e15), rows.upper.clip(None, 1e15), strict=True)):
        row = slice(*rows.matrix.indptr[k : k + 2])
        members, whole = [x[j] for j in rows.matrix.indices[row]], rows.matrix.data[row].astype(int).tolist()
        model.add_linear_constraint(cp_model.LinearExpr.weighted_sum(members, whole), int(low), int(high))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = seconds, workers
    if (status := solver.solve(model)) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None, status == cp_model.INFEASIBLE
    return np.array([solver.value(variable) for variable in x]), status == cp_model.OPTIMAL
