"""HiGHS by itself, with its default settings but for a gap of zero. It runs in a process of its own."""

import numpy as np
import scipy.sparse as sp

from dem_jax import Problem
from support.anytime import Found

MOST_PRODUCTS = 2_000_000
"""Past this, neither HiGHS nor CP-SAT gets through its presolve in seconds."""


def search(problem: Problem, seconds: float, seed: int = 0, target: float | None = None) -> Found:
    """It stops at the `target`. Products get the standard linearisation."""
    import highspy

    qubo = problem.to_qubo()
    rows, pairs, n = qubo.constraints, qubo.quadratic.tocoo(), qubo.n
    assert rows is not None
    costs, picking = qubo.sign * np.append(qubo.linear, pairs.data), sp.eye_array(n + pairs.nnz, format="csr")
    first, second, both, is_dear = picking[pairs.row], picking[pairs.col], picking[n:], costs[n:] > 0
    blocks = [(first + second - both)[is_dear], (both - first)[~is_dear], (both - second)[~is_dear]]
    matrix = sp.vstack([rows.matrix @ picking[:n], *blocks], "csr")
    upper = np.concatenate([rows.upper, np.ones(is_dear.sum()), np.zeros(2 * (~is_dear).sum())])
    lower = np.append(rows.lower, np.full(len(upper) - len(rows), -np.inf))

    highs, columns = highspy.Highs(), np.arange(len(costs))
    options = {"output_flag": False, "time_limit": float(seconds), "mip_rel_gap": 0.0, "random_seed": seed}
    options |= {} if target is None else {"objective_target": qubo.sign * (target - qubo.offset)}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(costs), 0 * costs, 0 * costs + 1)
    highs.changeColsCost(len(costs), columns, costs)
    highs.changeColsIntegrality(len(costs), columns, np.ones(len(costs), np.uint8))
    highs.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    found = Found.from_now()
    highs.cbMipImprovingSolution.subscribe(lambda event: found.add(event.data_out.mip_solution[:n]))
    highs.run()
    if highs.getSolution().value_valid:
        found.add(highs.getSolution().col_value[:n])
    return found.lifted(problem)._replace(is_proven=highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
