"""The focused walk, which searches a core: its layout and its plan.

The walk reads the rows and the couplings as lists, in float64. Each of its rounds begins from the
incumbent, so it improves on what the other searches have found.
"""

from dataclasses import dataclass

import numpy as np

from dem_jax.algorithms.focused_walk import focused_walk
from dem_jax.kernels import build
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.forms import Form
from dem_jax.kernels.rows import ListedRows, listed_rows
from dem_jax.model.problem import Problem
from dem_jax.model.recent import remembered
from dem_jax.runtime import sizes, solvers
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.stages import Plan, stage_of
from dem_jax.search.recipes_within_rows import rounds_with_rows
from dem_jax.search.subsolver import Job
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.subsolvers.construction import has_rows_to_search
from dem_jax.transforms.model import model_of

STEPS = 20
"""Of the first round."""
MOST_GROWTH = 27
"""Later rounds stay short, so that each begins from what the others have found meanwhile."""
MOST_PRODUCTS = 2_000_000
"""The walk is left out if the objective has more."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LayoutOfLists(Layout):
    rows: ListedRows

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def sees_every_term(self) -> bool:
        return True

    def _data_on_host(self) -> dict[str, object]:
        return {"rows": self.rows}

    def _on_host(self, form: Form) -> Couplings:
        return build.listed(self.model.matrix, self.shape.spins, self.shape.entries, np.float64)


def if_rows(job: Job) -> Chain | None:
    qubo = job.view.problem
    options = job.request.options
    if not has_rows_to_search(job) or qubo.quadratic.nnz > MOST_PRODUCTS:
        return None
    layout = remembered(qubo, "lists", lambda: _laid_out(qubo))

    given = {"steps": STEPS if options.steps is None else options.steps, "workers": options.workers}
    walk = solvers.request(solvers.Solver("focused_walk", focused_walk()), given)
    stage = stage_of(walk, layout, "incumbent")

    round_count = rounds_with_rows(options, layout, has_company=True)
    plan = Plan((stage,), round_count, MOST_GROWTH)
    request = job.request._replace(options=options.filled(fuse=False))
    return Chain(job._replace(request=request), layout, plan)


def _laid_out(qubo: Problem) -> LayoutOfLists:
    assert qubo.constraints is not None
    model = model_of(qubo)
    shape = sizes.shape_with_rows(model.n, model.matrix.nnz, dense=False)
    rows = listed_rows(qubo.constraints, shape.spins or 0, np.float64)
    return LayoutOfLists(model, "sparse", shape, rows=rows)
