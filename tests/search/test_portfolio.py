"""A transform and a subsolver of one's own, and what the scheduler does with them."""

import dataclasses
import math
import threading

import numpy as np
import pytest
from truth import counts, symmetric

import dem_jax
from dem_jax import cli, families
from dem_jax.runtime import solvers
from dem_jax.runtime.session import Session
from dem_jax.search.auto import AUTO
from dem_jax.search.budget import WallClock
from dem_jax.search.parameters import Parameters
from dem_jax.search.portfolio import Member, Portfolio
from dem_jax.search.scheduler import Scheduler
from dem_jax.search.subsolver import Job, Resource, Role, Status, Subsolver
from dem_jax.search.subsolvers.fallback import Fallback
from dem_jax.search.view import View
from dem_jax.transforms.base import Guarantee, Transform

LINE = dem_jax.from_qubo(np.diag(-np.arange(1.0, 401)))


def with_members(*members):
    return dataclasses.replace(solvers.AUTO, portfolio=members)


def folded(guarantee):
    """The two halves of the variables are made equal."""

    def transformer(problem, context):
        half = problem.n // 2
        both = np.vstack([np.eye(half, dtype=int)] * 2)
        matrix = both.T @ (problem.quadratic + np.diag(problem.linear)) @ both
        return Transform(dem_jax.from_qubo(matrix), both.dot, lambda x: x[:half], guarantee, note="Folded it.")

    return transformer


class Signs(Subsolver):
    """Solves a problem without couplings."""

    role = Role.SEARCH

    def run(self, budget):
        self.view.offer_optimum((self.view.problem.linear < 0)[:, None].astype(int), is_complete=False)
        return Status.FINISHED


def if_linear(job):
    return None if job.view.problem.quadratic.nnz else Signs(job)


@pytest.mark.parametrize(("guarantee", "stage"), [(Guarantee.EXACT, "exact"), (Guarantee.GUESS, "enumeration")])
def test_a_transform_and_a_subsolver_of_ones_own_join_auto(guarantee, stage):
    solver = with_members(Member("signs", (folded(guarantee),), if_linear), *AUTO)
    gains = []
    result = dem_jax.solve(LINE, solver, callback=gains.append)
    assert (result.x.tolist(), gains[0].stage, result.notes) == ([1] * 400, stage, ("Folded it.",))
    assert result.diagnostics["signs gains"] == 1 and result.optimal
    assert ("enumeration seconds" in result.diagnostics) == (guarantee == Guarantee.GUESS)  # A guess ends nothing.
    coupled = dem_jax.from_qubo(symmetric(12))
    assert dem_jax.solve(coupled, solver).objective == dem_jax.solve(coupled).objective


def test_a_subsolver_needs_only_a_role_and_run_and_one_line_in_auto():
    class Lucky(Subsolver):
        role = Role.SEARCH

        def run(self, budget):
            self.view.offer(self.view.problem.from_bits(best.x[:, None]))
            return Status.SETTLED

    problem = dem_jax.from_qubo(symmetric(40))
    best = dem_jax.solve(problem, prove=True)
    for limit in (None, 60):
        solver = with_members(Member("lucky", (), Lucky), *AUTO)
        result = dem_jax.solve(problem, solver, time_limit=limit, target=best.objective + 1e-9)
        assert (result.stage, result.diagnostics["lucky gains"]) == ("lucky", 1)


def test_the_same_subsolver_is_given_seconds_or_work_and_cannot_tell():
    sweeps = []

    class Sweeper(Subsolver):
        role = Role.SEARCH

        def run(self, budget):
            budget = budget.part(0.1)
            sweeps.append(0)
            while not budget.must_stop():
                sweeps[-1] += 1
                moment[0] += 0.025
                budget.spend(2**-7)
            self.view.offer(np.zeros((400, 1), int))
            return Status.SETTLED

    for limit, fills_time, first, slices in ((1000, True, 4, 10_000), (math.inf, False, 13, 5)):
        moment, sweeps[:] = [0.0], []
        with Session(0.0, 0, None, None, 1, False) as session:
            job = Job(View.apart(LINE), session, solvers.request("auto", {"workers": 1}))
            portfolio = Portfolio([Member("sweeper", (), Sweeper)], job, fills_time)
            clock = WallClock(lambda: moment[0], lambda: moment[0])  # noqa: B023
            Scheduler(portfolio, job, Fallback(job, True), limit, fills_time, clock, Parameters()).run()
        assert sweeps[0] == first and len(sweeps) == pytest.approx(slices, rel=0.25)


def meeting(name, barrier, ones, **attributes):
    """It has an answer only if the other such subsolver runs at the same time."""

    def run(self, budget):
        barrier.wait(60)
        self.view.offer((np.arange(400) < ones)[:, None].astype(int))
        barrier.wait(60)
        return Status.FINISHED

    return Member(name, (), type(name, (Subsolver,), {"run": run, "role": Role.SEARCH} | attributes))


@pytest.mark.parametrize(
    "beside", [{"role": Role.PROVE, "resource": Resource.ONE_CORE}, {"resource": Resource.ACCELERATOR}]
)
def test_a_subsolver_beside_the_search_shares_its_pool_and_reaches_the_callback_in_the_callers_thread(beside):
    threads, barrier = set(), threading.Barrier(2)
    solver = with_members(meeting("beside", barrier, 300, **beside), meeting("favourite", barrier, 100))
    result = dem_jax.solve(
        LINE, solver, time_limit=600, workers=2, polish=False, callback=lambda gain: threads.add(threading.get_ident())
    )
    assert result.stage == "beside" and "favourite seconds" in result.diagnostics
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize("limit", [None, 600])
def test_a_default_solve_of_a_small_lattice_ends_with_a_proof(limit):
    for seed in range(3):
        lattice = families.toroidal_maxcut((20, 20), "gaussian", seed).problem
        result = dem_jax.solve(lattice, seed=seed, time_limit=limit)
        assert result.optimal and result.stop_reason == "converged" and 0 <= result.gap < 1e-6
        assert limit or counts(dem_jax.solve(lattice, seed=seed)) == counts(result)


def test_a_random_graph_is_not_held_up_by_a_proof():
    assert "proof seconds" not in dem_jax.solve(families.random_maxcut(200, 600).problem).diagnostics


def test_the_command_says_where_the_time_went(tmp_path, capsys):
    dem_jax.write(families.toroidal_maxcut((12, 12)).problem, tmp_path / "a.mc")
    assert cli.main(["solve", str(tmp_path / "a.mc"), "--verbose"]) == 0
    header, *rows = capsys.readouterr().err.splitlines()[1:]
    assert header.split() == ["subsolver", "seconds", "share", "gains"] and {row.split()[0] for row in rows[:2]} == {
        "sa",
        "proof",
    }
