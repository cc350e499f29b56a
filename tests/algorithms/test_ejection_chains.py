"""Ejection chains: the algorithm by itself, and as the only search of a solve."""

import dataclasses
import time

import jax
import numpy as np
import pytest
from mixed import random_model

import dem_jax
from dem_jax.algorithms.ejection_chains import SCHEDULES, ejection_chains
from dem_jax.model.problem import gradient_at, rows_of
from dem_jax.model.touches import Touches
from dem_jax.runtime import compiler, programs, solvers
from dem_jax.runtime.integer_layout import integer_layout
from dem_jax.runtime.placement import for_device
from dem_jax.runtime.schedule import Schedule
from dem_jax.runtime.session import Session
from dem_jax.search import auto
from dem_jax.search.answers import scored
from dem_jax.search.budget import Budget, WallClock
from dem_jax.search.subsolver import Job
from dem_jax.search.subsolvers.ejection import if_general
from dem_jax.search.view import View
from dem_jax.transforms import general

pytestmark = pytest.mark.xdist_group("ejection_chains")

ALONE = dataclasses.replace(
    solvers.AUTO,
    portfolio=tuple(member for member in auto.AUTO if member.name == "ejection_chains"),
)


def called(function, *arguments):
    program = compiler.executable(function, arguments, jax.devices("cpu")[0]).result()
    return compiler.call(program, *arguments)


def started(problem, x, seed=0, **options):
    """A search and its first state, from the programs that `solve` runs."""
    layout = integer_layout(problem)
    cpu = jax.devices("cpu")[0]
    method = for_device(ejection_chains(**options), 1.0).replaced(**layout.data(cpu))
    search = programs.Search(method, np.array([seed, 1], np.uint32), layout.couplings(cpu))
    return search, called(programs.init, search, layout.padded(1.0 * x[:, None]))


def annealed(search, state, steps=1):
    return called(programs.advance, search, state, Schedule.of(steps).chunk(steps)).state


def check_sums(problem, walk):
    walk = jax.device_get(walk)
    x = walk.x[: problem.n]
    rows = rows_of(problem)
    assert (x >= 0).all() and (x <= problem.bounds.upper).all()
    fields = problem.sign * (gradient_at(problem, x) - 2 * problem.quadratic.diagonal() * x)
    sums = {"fields": fields, "slopes": Touches.of(rows).slopes(x), "values": rows.values(x)}
    for name, wanted in sums.items():
        assert getattr(walk, name)[: len(wanted)] == pytest.approx(wanted, abs=1e-6), name
    energy = problem.sign * (scored(problem, x).objective - problem.offset)
    assert walk.energy == pytest.approx(energy, abs=1e-2)  # It prices from the tolerance on.


def test_a_walk_keeps_its_sums_true():
    for seed in range(40):
        problem = general.simplified(random_model(seed, size=(8, 14)).problem()).problem
        x = np.random.default_rng(seed).integers(problem.bounds.upper + 1)
        search, state = started(problem, x, seed)
        assert np.array_equal(np.asarray(state.walk.x)[: problem.n], x)
        check_sums(problem, state.walk)
        walk = annealed(search, state).walk
        check_sums(problem, walk)
        violation = scored(problem, np.asarray(walk.best)[: problem.n]).violation
        assert float(walk.best_miss) == pytest.approx(violation, abs=1e-3), seed


def shares(n=40):
    rng = np.random.default_rng(1)
    problem = dem_jax.from_integers(rng.integers(-3, 4, (n, n)), upper=9)
    problem = problem.subject_to(np.ones(n), 100, 100)
    return problem.subject_to_quadratic(np.eye(n), upper=500)


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_run_inherits_the_weights_and_perhaps_the_place_of_the_one_before(goes_on):
    problem = shares()
    search, fresh = started(problem, np.zeros(problem.n), heat=0.1, goes_on=goes_on)
    earlier = annealed(search, fresh, 5)
    assert not np.array_equal(earlier.walk.weights, fresh.walk.weights)

    state = ejection_chains(goes_on=goes_on).inheriting(fresh, earlier)
    assert np.array_equal(state.walk.weights, earlier.walk.weights)
    assert float(state.walk.temperature) == float(earlier.walk.temperature)
    assert np.array_equal(state.walk.best, (earlier if goes_on else fresh).walk.x)
    assert float(state.heat) == pytest.approx(1 if goes_on else 0.1)
    check_sums(problem, annealed(search, state).walk)


def test_each_schedule_is_taken_and_one_that_gains_becomes_the_champion():
    problem = shares()
    taken = set()
    for seed in range(20):
        search, state = started(problem, np.zeros(problem.n), seed)
        schedule = 0 if bool(state.is_loyal) else int(state.drawn)
        taken.add(schedule)
        assert int(annealed(search, state, 10).champion.schedule) == schedule
    assert len(taken) == len(SCHEDULES)


def test_a_solve_hands_each_run_the_states_of_the_one_before(monkeypatch):
    inheriting = ejection_chains.inheriting
    seen = []

    def watched(method, state, earlier):
        seen.append((method.goes_on, int(earlier.steps) > 0))
        return inheriting(method, state, earlier)

    monkeypatch.setattr(ejection_chains, "inheriting", watched)
    result = dem_jax.solve(shares(), ALONE, workers=1, polish=False)
    assert result.feasible and result.stage == "ejection_chains"
    assert seen[:3] == [(False, True), (True, True), (False, True)]


def test_it_begins_at_the_users_start_and_keeps_every_digit_of_it(monkeypatch):
    inheriting = ejection_chains.inheriting
    places = []

    def watched(method, state, earlier):
        places.append(np.asarray(earlier.walk.x)[:40])
        return inheriting(method, state, earlier)

    monkeypatch.setattr(ejection_chains, "inheriting", watched)
    problem = dem_jax.from_integers(np.eye(40) - np.eye(40, k=1), np.full(40, -1e7), upper=2**26 - 1)
    start = 2**25 + 1 + 2 * np.arange(40)  # Float32 holds none of these.
    dem_jax.solve(problem, ALONE, initial=start, steps=0, workers=1, polish=False)
    assert places[0].tolist() == start.tolist()


def test_a_seed_repeats_the_answer_however_the_run_is_cut(monkeypatch):
    first = dem_jax.solve(shares(), ALONE, seed=3, steps=500, workers=2)
    monkeypatch.setattr("dem_jax.runtime.runner.CHUNK_SECONDS", 1e-9)
    again = dem_jax.solve(shares(), ALONE, seed=3, steps=500, workers=2)
    assert first.x.tolist() == again.x.tolist()


def test_a_slice_that_begins_after_its_time_still_answers():
    view = View.apart(shares())
    request = solvers.request("auto", {"workers": 1})
    with Session(time.perf_counter(), 0, None, 60, 1, False) as session:
        search = if_general(Job(view.on(view.findings.forms.simplified()), session, request))
        for _ in range(2):
            search.run(Budget(WallClock(), end=time.perf_counter() - 1))
    assert view.pool.answers
