"""The bound that `solve(bound=True)` returns."""

import time

from dem_jax.driver import runner, solvers
from dem_jax.driver.layout import layout_of
from dem_jax.driver.plans import Stage, resolved, wishes_of
from dem_jax.driver.session import OutOfTime, Session
from dem_jax.driver.starts import Start
from dem_jax.driver.stations import stations_of
from dem_jax.proofs.certificate import EPSILON, Band, certify


def _relaxation_bound(session: Session) -> float | str:
    """The SDP's bound on `sign * objective`, or why there is none."""
    request = solvers.request("gw_sdp", {"rounds": 1, "workers": 1})
    layout = session.before_deadline(lambda: layout_of(session.archive.problem, wishes_of(request)))
    model = layout.model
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


def dual_bound(session: Session) -> float:
    """A value that no assignment can beat. Where the SDP's certificate is out of reach, a looser one, with a note."""
    problem = session.archive.problem
    if problem.constraints:
        session.notes.append("The bound is valid but may be loose: it holds without the constraints too.")
    ising = problem.to_ising()
    weight = float(abs(ising.quadratic).sum() + abs(ising.linear).sum())
    bound = problem.sign * ising.offset - weight  # Every term at its best at once.
    if weight:
        try:
            tight = "the solve was interrupted" if session.interrupted else _relaxation_bound(session)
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
