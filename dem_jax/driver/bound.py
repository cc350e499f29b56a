"""The bound of the plain SDP relaxation, for problems of any size whose certificate fits."""

import time

import numpy as np

from dem_jax.core.problem import Problem
from dem_jax.driver import runner, solvers
from dem_jax.driver.layout import layout_of
from dem_jax.driver.plans import Stage, resolved, wishes_of
from dem_jax.driver.session import OutOfTime, Session
from dem_jax.driver.starts import Start
from dem_jax.driver.stations import stations_of
from dem_jax.proofs.certificate import EPSILON, Band, certify


def _certified(session: Session) -> float | str:
    request = solvers.request("gw_sdp", {"rounds": 1, "workers": 1})
    layout = session.before_deadline(lambda: layout_of(session.archive.problem, wishes_of(request)))
    model = layout.model
    if not model.matrix.nnz:
        return model.constant
    band = session.before_deadline(lambda: Band(model.matrix))
    if not band.affordable(session.seconds_left / 2):
        return f"its factorisation would take {band.bytes / 2**30:.2g} GiB and {band.flops:.1e} operations"
    stage = Stage(resolved(request, layout))
    stations = stations_of(session, layout, stage, Start())
    session.compiled([station.programs for station in stations])
    halfway = time.perf_counter() + session.seconds_left / 2
    run = runner.Run(session, layout, stage, stations, Start(), number=0)
    (status,) = runner.advance(run, stage.options.steps, iter(()), lambda: halfway)
    factor = status.samples.factor
    assert factor is not None
    if session.interrupted:
        return "the solve was interrupted"
    value = session.before_deadline(lambda: certify(model.matrix, band, factor, session.deadline))
    return "time ran out" if value is None else value * model.scale + model.constant


def sdp_bound(session: Session, known: float) -> float | str:
    """A value that `sign * objective` cannot be below, or why there is none. `known` is another such value."""
    problem, x = session.archive.problem, session.archive.best.x
    try:
        if session.before_deadline(lambda: _is_weaker(problem, x, known)):
            return known
        bound = _certified(session)
    except OutOfTime:
        return "time ran out"
    # Changing variables and adding up the bound both round.
    size = float(abs(problem.quadratic).sum() + abs(problem.linear).sum()) + abs(problem.offset)
    return bound if isinstance(bound, str) else bound - (problem.n + 64) * EPSILON * size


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
