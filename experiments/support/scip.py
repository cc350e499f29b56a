"""SCIP, with its default settings, on a problem without constraints."""

from typing import Any

import numpy as np

from dem_jax import Problem


def prove(problem: Problem, seconds: float) -> dict[str, Any]:
    """Building the model is not charged. Where an answer's mirror image is as good, one variable is fixed."""
    from pyscipopt import Model, quicksum

    qubo, model = problem.to_qubo(), Model()
    model.hideOutput()
    model.setParam("limits/time", seconds)
    x, pairs = [model.addVar(vtype="B") for _ in range(qubo.n)], qubo.quadratic.tocoo()
    if not problem.to_ising().linear.any():
        model.fixVar(x[int(np.bincount(np.append(pairs.row, pairs.col)).argmax())], 0)
    terms = zip(pairs.row.tolist(), pairs.col.tolist(), (qubo.sign * pairs.data).tolist(), strict=True)
    quadratic = model.addVar(vtype="I" if (pairs.data == np.rint(pairs.data)).all() else "C", lb=None)
    model.addCons(quicksum(weight * x[i] * x[j] for i, j, weight in terms) <= quadratic)
    model.setObjective(
        quadratic + quicksum(c * each for c, each in zip((qubo.sign * qubo.linear).tolist(), x, strict=True))
    )
    model.optimize()
    return {
        "objective": qubo.evaluate([round(model.getVal(each)) for each in x]) if model.getNSols() else None,
        "bound": qubo.sign * model.getDualbound() + qubo.offset,
        "optimal": model.getStatus() == "optimal",
        "seconds": model.getSolvingTime(),
    }
