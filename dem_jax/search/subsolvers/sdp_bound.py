"""The bound of the plain SDP relaxation, for problems of any size whose certificate fits.

`gw_sdp` looks for the relaxation's factor, in at most half of the time. `certify` then turns that
factor into a proven bound, by a factorisation on the host. All of this is skipped if a few cheap
steps show that the relaxation cannot beat the bound that is already known.
"""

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

PROBE_RANK = 8
"""The columns of the factor on which the cheap steps are taken."""
PROBE_NOISE = 0.25
"""The deviation of the noise by which that factor begins away from the answer."""
PROBE_STEP = 0.6
"""How far each step moves a row of the factor, whose length is 1."""
MOST_PROBE_STEPS = 100
"""How many are taken, unless the problem is large."""
MOST_PROBE_ENTRIES = 30_000_000
"""The most entries of the matrix that they visit between them."""
TINY = 1e-300
"""It keeps a row that nothing pulls from being divided by zero."""


def sdp_bound(job: Job, budget: Budget, x: np.ndarray, known: float) -> float | str:
    """A value that `sign * objective` cannot be below, or why there is none.

    `known` is another such value, and `x` is an answer.
    """
    problem = job.view.problem
    if _is_weaker(problem, x, known):
        return known
    try:
        bound = _certified(job, budget)
    except OutOfTime:
        return "time ran out"
    return bound if isinstance(bound, str) else bound - rounding_of_sums(problem)


def _certified(job: Job, budget: Budget) -> float | str:
    session = job.session
    request = solvers.request("gw_sdp", {"rounds": 1, "workers": 1})
    layout = layout_of(job.view.problem, layout_spec(request, session.devices.accelerators))
    model = layout.model
    if not model.matrix.nnz:
        return model.constant
    band = Band(model.matrix)
    if not band.affordable(budget.seconds_left / 2):
        gibibytes = band.bytes / 2**30
        return f"its factorisation would take {gibibytes:.2g} GiB and {band.flops:.1e} operations"

    stage = stage_of(request, layout)
    placements = placements_of(session, layout, stage, Start())
    session.compiled([placement.programs for placement in placements])
    halfway = time.perf_counter() + budget.seconds_left / 2
    run = runner.Run(session, layout, stage, placements, Start(), 0, budget.is_called_off)
    (status,) = runner.advance(run, stage.options.steps, stops=iter(()), deadline=lambda: halfway)
    factor = status.samples.factor
    assert factor is not None

    if budget.is_called_off():
        return "time ran out"
    value = certify(model.matrix, band, factor, budget.deadline)
    return "time ran out" if value is None else value * model.scale + model.constant


def _is_weaker(problem: Problem, x: np.ndarray, bound: float) -> bool:
    """Whether a few steps from `x` reach a factor below `bound`. The SDP then proves less."""
    matrix, constant = problem.spin_form()
    factor = PROBE_NOISE * np.random.default_rng(0).normal(size=(matrix.shape[0], PROBE_RANK))
    factor[:, 0] += problem.to_spins(x)
    steps = min(MOST_PROBE_STEPS, MOST_PROBE_ENTRIES // (matrix.nnz + 1))
    for _ in range(steps):
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        pulls = matrix @ factor
        value = np.sum(factor * pulls) + constant
        if value < bound:
            return True
        factor -= PROBE_STEP * pulls / (np.linalg.norm(pulls, axis=1, keepdims=True) + TINY)
    return False
