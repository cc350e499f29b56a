"""HiGHS by itself, with its default settings but for a gap of zero. It runs in a process of its own."""

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from dem_jax import Problem

MOST_PRODUCTS = 2_000_000


def solve(problem: Problem, seconds: float) -> dict[str, Any]:
    """Its best assignment within the limit, and when it had a proof. Products get the standard linearisation.

    Building the model is not charged. HiGHS often overruns its limit, and what it finds then does not count.
    """
    import highspy

    rows, pairs, n = problem.constraints, problem.quadratic.tocoo(), problem.n
    assert rows is not None
    if pairs.nnz > MOST_PRODUCTS:
        return {"x": None, "proven_after": None}
    costs, picking = problem.sign * np.append(problem.linear, pairs.data), sp.eye_array(n + pairs.nnz, format="csr")
    first, second, both, is_dear = picking[pairs.row], picking[pairs.col], picking[n:], costs[n:] > 0
    blocks = [(first + second - both)[is_dear], (both - first)[~is_dear], (both - second)[~is_dear]]
    matrix = sp.vstack([rows.matrix @ picking[:n], *blocks], "csr")
    upper = np.concatenate([rows.upper, np.ones(is_dear.sum()), np.zeros(2 * (~is_dear).sum())])
    lower = np.append(rows.lower, np.full(len(upper) - len(rows), -np.inf))

    highs, columns, found = highspy.Highs(), np.arange(len(costs)), list[np.ndarray]()
    for name, value in {"output_flag": False, "time_limit": float(seconds), "mip_rel_gap": 0.0}.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(costs), 0 * costs, 0 * costs + 1)
    highs.changeColsCost(len(costs), columns, costs)
    highs.changeColsIntegrality(len(costs), columns, np.ones(len(costs), np.uint8))
    highs.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)

    def keep(values: Any) -> None:
        if time.perf_counter() - began < 1.05 * seconds:
            found.append(np.rint(values[:n]).astype(int))

    highs.cbMipImprovingSolution.subscribe(lambda event: keep(event.data_out.mip_solution))
    began = time.perf_counter()
    highs.run()
    if highs.getSolution().value_valid:
        keep(highs.getSolution().col_value)
    is_proven = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return {"x": found[-1] if found else None, "proven_after": time.perf_counter() - began if is_proven else None}
