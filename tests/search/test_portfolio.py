"""A transform and a subsolver of one's own, and what the scheduler does with them."""

import dataclasses
import threading
import time

import numpy as np
import pytest
from truth import counts, symmetric

import dem_jax
from dem_jax import cli, families
from dem_jax.runtime import solvers
from dem_jax.search.auto import AUTO
from dem_jax.search.portfolio import Member
from dem_jax.search.subsolver import Subsolver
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

    name = "signs"

    def run(self, budget):
        self.view.offer_optimum((self.view.problem.linear < 0)[:, None].astype(int), is_complete=False)
        self.is_finished = True


def if_linear(job):
    return None if job.view.problem.quadratic.nnz else Signs(job)


@pytest.mark.parametrize(("guarantee", "stage"), [(Guarantee.EXACT, "exact"), (Guarantee.GUESS, "enumeration")])
def test_a_transform_and_a_subsolver_of_ones_own_join_auto(guarantee, stage):
    solver = with_members(Member((folded(guarantee),), if_linear), *AUTO)
    gains = []
    result = dem_jax.solve(LINE, solver, callback=gains.append)
    assert (result.x.tolist(), gains[0].stage, result.notes) == ([1] * 400, stage, ("Folded it.",))
    assert result.diagnostics["signs gains"] == 1 and result.optimal
    assert ("enumeration seconds" in result.diagnostics) == (guarantee == Guarantee.GUESS)  # A guess ends nothing.
    coupled = dem_jax.from_qubo(symmetric(12))
    assert dem_jax.solve(coupled, solver).objective == dem_jax.solve(coupled).objective


def climber(name, share, ones_after, **attributes):
    """Its answer after so many seconds of work sets the first `ones_after(seconds)` variables."""

    class Climber(Subsolver):
        seconds = 0.0

        def run(self, budget):
            time.sleep(step := min(0.02, max(budget.seconds_left, 0)))
            self.seconds += step
            self.view.offer((np.arange(400) < ones_after(self.seconds))[:, None].astype(int), name)

    return Member((), type(name, (Climber,), {"name": name, "share": share} | attributes), is_challenger=share < 1)


def share_of(result, name):
    return result.diagnostics.get(f"{name} seconds", 0) / result.seconds


def test_time_moves_to_the_subsolver_that_does_best():
    favourite = climber("favourite", 1, lambda seconds: 100)
    loses, wins = (climber("challenger", 0.2, lambda seconds, r=r: r * (1 + seconds)) for r in (20, 150))
    lost, won = (dem_jax.solve(LINE, with_members(favourite, each), time_limit=1.5) for each in (loses, wins))
    assert 0 < share_of(lost, "challenger") < 0.15 and lost.diagnostics["challenger gains"] == 0
    assert share_of(won, "challenger") > 0.55 and won.stage == "challenger"


def test_one_that_is_ahead_at_equal_effort_gets_more_before_it_leads():
    favourite = climber("favourite", 1, lambda seconds: 200 * seconds)
    quick, slow = (climber(name, 0.1, lambda seconds, r=r: r * seconds) for name, r in (("quick", 600), ("slow", 60)))
    result = dem_jax.solve(LINE, with_members(favourite, quick, slow), time_limit=2)
    assert share_of(result, "quick") > 2 * share_of(result, "slow") > 0


@pytest.mark.parametrize(("cost", "is_tried"), [(0.0, True), (5.0, False)])
def test_a_short_run_does_not_compile_what_it_cannot_use(cost, is_tried):
    prepared = []
    hooks = {"compile_seconds": lambda self: cost, "prepare": lambda self: prepared.append(1) or []}
    members = climber("favourite", 1, lambda seconds: 100), climber("costly", 0.3, lambda seconds: 50, **hooks)
    result = dem_jax.solve(LINE, with_members(*members), time_limit=0.8)
    assert bool(prepared) == ("costly seconds" in result.diagnostics) == is_tried


def test_a_subsolver_beside_the_search_reaches_the_callback_in_the_callers_thread():
    threads, beside = set(), climber("beside", 1, lambda seconds: 300, proves=True, runs_beside=True)
    solver = with_members(beside, climber("favourite", 1, lambda seconds: 100))
    result = dem_jax.solve(
        LINE, solver, time_limit=0.5, callback=lambda gain: threads.add((gain.stage, threading.get_ident()))
    )
    assert result.stage == "beside" and threads == {(name, threading.get_ident()) for name in ("favourite", "beside")}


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


def test_a_search_on_a_guess_does_not_take_all_the_time_before_the_plain_one_has_run():
    class Greedy(Subsolver):
        name = "greedy"

        def run(self, budget):
            time.sleep(max(budget.seconds_left, 0))
            self.view.offer(np.zeros((self.view.problem.n, 1), int), self.name)

    members = Member((folded(Guarantee.GUESS),), Greedy), climber("plain", 1, lambda seconds: 100)
    assert dem_jax.solve(LINE, with_members(*members), time_limit=1.5).stage == "plain"


def test_a_challenger_that_leads_but_has_stopped_gaining_gives_time_back():
    favourite = climber("favourite", 1, lambda seconds: 100)
    stale, rising = (climber("challenger", 0.2, lambda seconds, r=r: 200 + r * seconds) for r in (0, 100))
    stale, rising = (dem_jax.solve(LINE, with_members(favourite, each), time_limit=1.5) for each in (stale, rising))
    assert 0.3 < share_of(stale, "challenger") < share_of(rising, "challenger") - 0.08
