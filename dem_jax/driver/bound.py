"""The bound that `solve(bound=True)` returns."""

import time

from dem_jax import solvers
from dem_jax.core.problem import Problem
from dem_jax.driver.certificate import EPSILON, Band, certify
from dem_jax.driver.loop import Pace, Run
from dem_jax.driver.session import OutOfTime, Session
from dem_jax.solvers.base import Stage
from dem_jax.solvers.model import model_of


def _relaxation_bound(session: Session, problem: Problem, seed: int) -> float | str:
    """The SDP's bound on `sign * objective`, or why there is none."""
    model = session.build(lambda: model_of(problem))
    band = session.build(lambda: Band(model.matrix))
    if not band.affordable(session.seconds_left / 2):
        return f"its factorisation would take {band.bytes / 2**30:.2g} GiB and {band.flops:.1e} operations"
    solver = solvers.get("gw_sdp")
    options = solver.resolve(model, solver.options.parse({"rounds": 1, "workers": 1}, solver.name))
    run = Run(session, model, Stage(solver, options), seed, 0)
    run.advance(options.steps, time.perf_counter() + session.seconds_left / 2, Pace())
    factor = run.samples().factor
    assert factor is not None
    if session.interrupted:
        return "the solve was interrupted"
    value = session.build(lambda: certify(model.matrix, band, factor, session.deadline))
    return "time ran out" if value is None else value * model.scale + model.constant


def dual_bound(session: Session, problem: Problem, seed: int) -> float:
    """A value that no assignment can beat. Where the SDP's certificate is out of reach, a looser one, with a note."""
    ising = problem.to_ising()
    weight = float(abs(ising.quadratic).sum() + abs(ising.linear).sum())
    bound = problem.sign * ising.offset - weight  # Every term at its best at once.
    if weight:
        try:
            tight = "the solve was interrupted" if session.interrupted else _relaxation_bound(session, problem, seed)
        except OutOfTime:
            tight = "time ran out"
        except KeyboardInterrupt:
            tight, session.interrupted = "the solve was interrupted", True
        if isinstance(tight, str):
            session.notes.append(f"The bound is valid but loose: it is not the SDP's, because {tight}.")
        else:
            bound = max(bound, tight)
        # Changing variables and adding up the bound both round.
        size = float(abs(problem.quadratic).sum() + abs(problem.linear).sum()) + abs(problem.offset)
        bound -= (problem.n + 64) * EPSILON * size
    return problem.sign * bound
