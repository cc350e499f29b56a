"""The bound of the plain SDP relaxation, for problems of any size whose certificate fits."""

import time

import numpy as np

from dem_jax.model.problem import Problem, rounding_of_sums
from dem_jax.proofs.certificate import Band, certify
from dem_jax.runtime import runner, solvers
from dem_jax.runtime.layout import layout_of
from dem_jax.runtime.placement import placements_of
from dem_jax.runtime.session import OutOfTime
from dem_jax.runtime.stages import layout_spec, stage_of
from dem_jax.runtime.starts import Start
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job


def _certified(job: Job, budget: Budget) -> float | str:
    session, request = job.session, solvers.request("gw_sdp", {"rounds": 1, "workers": 1})
    layout = layout_of(job.view.problem, layout_spec(request, session.devices.accelerators))
    model = layout.model
    if not model.matrix.nnz:
        return model.constant
    band = Band(model.matrix)
    if not band.affordable(budget.seconds_left / 2):
        return f"its factorisation would take {band.bytes / 2**30:.2g} GiB and {band.flops:.1e} operations"
    stage = stage_of(request, layout)
    placements = placements_of(session, layout, stage, Start())
    session.compiled([placement.programs for placement in placements])
    halfway = time.perf_counter() + budget.seconds_left / 2
    run = runner.Run(session, layout, stage, placements, Start(), 0, budget.is_called_off)
    (status,) = runner.advance(run, stage.options.steps, iter(()), lambda: halfway)
    assert status.samples.factor is not None
    value = (
        None
        if budget.is_called_off()
        else certify(model.matrix, band, status.samples.factor, budget.deadline)
    )
    return "time ran out" if value is None else value * model.scale + model.constant


def sdp_bound(job: Job, budget: Budget, x: np.ndarray, known: float) -> float | str:
    """A value that `sign * objective` cannot be below, or why there is none. `known` is another, and `x` an answer."""
    problem = job.view.problem
    if _is_weaker(problem, x, known):
        return known
    try:
        bound = _certified(job, budget)
    except OutOfTime:
        return "time ran out"
    return bound if isinstance(bound, str) else bound - rounding_of_sums(problem)


def _is_weaker(problem: Problem, x: np.ndarray, bound: float) -> bool:
    """Whether a few steps from the assignment reach a factor below `bound`, so that the SDP cannot prove as much."""
    matrix, constant = problem.spin_form()
    factor = np.random.default_rng(0).normal(size=(matrix.shape[0], 8)) / 4
    factor[:, 0] += problem.to_spins(x)
    for _ in range(min(100, 30_000_000 // (matrix.nnz + 1))):
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        pulls = matrix @ factor
        if np.sum(factor * pulls) + constant < bound:
            return True
        factor -= 0.6 * pulls / (np.linalg.norm(pulls, axis=1, keepdims=True) + 1e-300)
    return False
