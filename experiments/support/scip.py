"""SCIP, with its default settings."""

from pathlib import Path
from typing import Any

import numpy as np

from dem_jax import Problem
from dem_jax.model.problem import rows_of
from support.anytime import Found


def prove(problem: Problem, seconds: float, seed: int = 0) -> dict[str, Any]:
    """For a problem without constraints. Building the model is not charged.

    Where an answer's mirror image is as good, one variable is fixed.
    """
    from pyscipopt import Model, quicksum

    qubo, model = problem.to_qubo(), Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "randomization/randomseedshift": seed})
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


def search(problem: Problem, file: Path | None, seconds: float, seed: int = 0) -> Found:
    """For a QUBO or integers, with any rows. SCIP reads an LP or MPS file itself."""
    from pyscipopt import Model

    model = Model()
    model.hideOutput()
    if file is not None and {".lp", ".mps"} & set(file.suffixes):
        model.readProblem(str(file))
        by_name = {variable.name: variable for variable in model.getVars()}
        x = [by_name[label] for label in problem.labels]
    else:
        x = _stated(model, problem)
    model.setParams({"limits/time": seconds, "randomization/randomseedshift": seed})
    found = Found.from_now()
    model.optimize()
    for answer in reversed(model.getSols()):
        found.answers.append((model.getSolTime(answer), np.array([round(answer[each]) for each in x])))
    return found._replace(is_proven=model.getStatus() == "optimal")


def _stated(model: Any, problem: Problem) -> list[Any]:
    from pyscipopt import quicksum

    bounds = zip(*problem.bounds, problem.bounds.is_bit, strict=True)
    x = [model.addVar(vtype="B" if is_bit else "I", lb=low, ub=high) for low, high, is_bit in bounds]
    rows, pairs = rows_of(problem), problem.quadratic.tocoo()

    def products(first: np.ndarray, second: np.ndarray, values: np.ndarray) -> Any:
        return quicksum(value * x[i] * x[j] for i, j, value in zip(first, second, values.tolist(), strict=True))

    linear = quicksum(problem.sign * cost * each for cost, each in zip(problem.linear.tolist(), x, strict=True))
    quadratic = products(pairs.row, pairs.col, problem.sign * pairs.data)
    for k, (weight, is_squared) in enumerate(zip(*rows.all_prices, strict=True)):
        own, entries = rows.products.in_row(k), rows.matrix[[k]]
        value = quicksum(
            coefficient * x[j] for j, coefficient in zip(entries.indices, entries.data.tolist(), strict=True)
        )
        value += products(own.first, own.second, own.values)
        excess = model.addVar() if weight < np.inf else 0
        if weight == np.inf and rows.lower[k] == rows.upper[k]:
            model.addCons(value == rows.upper[k])
            continue
        if rows.upper[k] < np.inf:
            model.addCons(value - excess <= rows.upper[k])
        if rows.lower[k] > -np.inf:
            model.addCons(value + excess >= rows.lower[k])
        if is_squared:
            quadratic += float(weight) * excess * excess
        elif weight < np.inf:
            linear += float(weight) * excess
    if quadratic.degree():
        linear += (bound := model.addVar(lb=None))
        model.addCons(quadratic <= bound)
    model.setObjective(linear)
    return x
