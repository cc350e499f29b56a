"""One search over an executor: threads for its logic, and real processes for what can go wrong between them."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from mixed import random_model
from own_algorithms import plain_dem

import dem_jax
from dem_jax import families
from dem_jax.search.remote import coordinator, messages, worker
from dem_jax.search.subsolvers.recombination import Recombination

TORUS = families.toroidal_maxcut((70, 70), seed=1).problem
DENSE = families.gaussian(60, seed=1).problem
on_two_processes = pytest.mark.xdist_group("two processes")
"""Side by side, two such tests would starve each other's workers, which would then be reported as late."""


class Watched(Executor):
    """Records the orders and replies that pass through another executor. `fault` may replace a round's future."""

    def __init__(self, executor, fault=lambda order: None):
        self.executor, self.fault, self.orders, self.replies = executor, fault, [], []

    def submit(self, function, message):
        self.orders.append(order := pickle.loads(message))
        future = self.fault(order) or self.executor.submit(function, message)
        future.add_done_callback(self.record)
        return future

    def record(self, future):
        if not future.cancelled() and not future.exception() and (reply := pickle.loads(future.result())):
            self.replies.append((time.perf_counter(), reply))

    def best_reported(self, problem, before):
        found = (x for at, reply in self.replies if at < before for x, _ in reply.answers)
        return max(problem.evaluate(messages.unpacked(problem, x)) for x in found)


def failed(order):
    (future := Future()).set_exception(ConnectionError("no route"))
    return future


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture
def long_grace(monkeypatch):
    """On a busy machine, a worker's last reply may take longer than a solve would usually wait for it."""
    monkeypatch.setattr("dem_jax.runtime.session.LEAST_GRACE", 3.0)


def notes_on_workers(result):
    return [note for note in result.notes if "remote worker" in note]


def searches_under_way():
    return [thread for thread in threading.enumerate() if thread.name == "dem_jax-remote"]


def check_a_timed_solve(executor, on_gain=lambda gain: None):
    """After a first solve, which lets each process import and compile."""
    usual = dem_jax.solve(TORUS, executor=executor, workers=2)
    watched, gains, began = Watched(executor), [], time.perf_counter()
    result = dem_jax.solve(
        TORUS, time_limit=5, executor=watched, workers=2, callback=lambda gain: gains.append(gain) or on_gain(watched)
    )
    assert result.stop_reason == "time_limit" and result.seconds < 20  # Wide enough for a busy machine.
    assert result.objective == TORUS.evaluate(result.x) == gains[-1].objective > 0.997 * usual.objective
    assert result.objective >= watched.best_reported(TORUS, before=began + 5)
    assert len({reply.search for _, reply in watched.replies}) >= 2
    assert 2 <= sum(order.brief is not None for order in watched.orders) <= 6 < len(watched.orders) / 2
    return result


@pytest.mark.thorough
@on_two_processes
def test_a_spawned_process_pool_answers_on_time_and_loses_no_gain(long_grace):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        result = check_a_timed_solve(executor)
    assert not notes_on_workers(result) and result.options["workers"] == 2 and result.plan


@pytest.mark.thorough
@on_two_processes
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_worker_that_ends_midway_costs_only_its_share(long_grace):
    from distributed import Client, LocalCluster

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victim, timers = min(client.run(os.getpid).values()), []

        def kill_soon(_):
            if not timers:
                timers.append(threading.Timer(2, os.kill, [victim, signal.SIGKILL]))
                timers[0].start()

        result = check_a_timed_solve(client.get_executor(), kill_soon)
        assert victim not in client.run(os.getpid).values()
        assert coordinator.Cluster.of(client.get_executor(), None, None).workers in (1, 2)  # It may have restarted.
        with pytest.raises(TypeError, match=r"pass its get_executor\(\)"):
            dem_jax.solve(DENSE, executor=client)
    assert notes_on_workers(result) == ["1 of the 2 remote workers were lost or late. What they had reported is kept."]


def test_workers_recombine_each_others_answers(threads, monkeypatch):
    counts, exchange = [], Recombination._from_other_machines
    monkeypatch.setattr(
        Recombination, "_from_other_machines", lambda *given: counts.append(len(found := exchange(*given))) or found
    )
    dem_jax.solve(TORUS, workers=1)
    assert not any(counts)
    dem_jax.solve(TORUS, time_limit=2, executor=(watched := Watched(threads)), workers=2)
    assert any(counts) and any(order.incumbent for order in watched.orders)


def test_without_a_limit_the_seed_decides_and_the_answer_is_that_of_a_local_solve(threads):
    first, second = (dem_jax.solve(DENSE, executor=threads, keep=3, seed=4) for _ in range(2))
    assert np.array_equal(first.samples, second.samples) and first.stop_reason == "converged"
    assert first.objectives == pytest.approx(dem_jax.solve(DENSE, keep=3).objectives)


@pytest.mark.parametrize("seed", range(4))
def test_models_with_rows_and_integers_keep_their_optimum_and_their_proof(threads, seed, monkeypatch):
    monkeypatch.setattr(
        "dem_jax.search.auto.on_the_coordinator", lambda _, remote: [coordinator.auto.Member("remote", (), remote)]
    )
    problem = random_model(seed).problem()
    here, there = dem_jax.solve(problem), dem_jax.solve(problem, time_limit=600, executor=threads)
    assert (there.optimal, there.infeasible, there.stop_reason) == (here.optimal, here.infeasible, "converged")
    assert there.infeasible or there.objective == pytest.approx(here.objective)


def test_a_failed_round_is_sent_again_as_other_bytes(threads):
    """Dask remembers what a task gave, by its bytes."""
    results, failures = {}, [failed(None)]

    class Remembering(Executor):
        def submit(self, function, message):
            if message not in results:
                results[message] = failures.pop() if failures else threads.submit(function, message)
            return results[message]

    result = dem_jax.solve(DENSE, executor=Remembering(), workers=1)
    assert len(results) == 2 and "another took its place" in result.notes[-1]


def test_a_solve_that_waits_for_its_first_worker_says_so(threads, caplog):
    class Queued(Executor):
        _max_workers = 0

        def submit(self, function, message):
            def once_it_has_spoken():
                for _ in range(6000):
                    time.sleep(0 if caplog.messages else 0.01)
                return function(message)

            return threads.submit(once_it_has_spoken)

    assert dem_jax.solve(DENSE, executor=Queued(), workers=1).stop_reason == "converged"
    assert [message[:25] for message in caplog.messages] == ["No worker of the executor"]


def test_the_caller_proves_what_the_workers_find(threads):
    torus = families.toroidal_maxcut((12, 12)).problem
    result = dem_jax.solve(torus, prove=True, executor=threads)
    assert result.optimal and result.objective == dem_jax.solve(torus, prove=True).objective


def test_a_users_algorithm_and_its_fields_travel(threads):
    result = dem_jax.solve(DENSE, plain_dem, steps=20, rank=3, executor=threads)
    assert result.solver == "plain_dem" and result.factor.shape == (60, 3) and result.options["steps"] == 20


def test_a_target_or_a_callback_stops_the_workers(threads):
    target = dem_jax.solve(TORUS, workers=1).objective - 50
    assert dem_jax.solve(TORUS, time_limit=600, target=target, executor=threads).stop_reason == "target"
    result = dem_jax.solve(TORUS, time_limit=600, callback=lambda gain: gain.stage != "fallback", executor=threads)
    assert result.stop_reason == "interrupted" and not notes_on_workers(result)
    for search in searches_under_way():
        search.join(120)  # Left to itself, it would go on to the limit.
    assert not searches_under_way()


def test_a_worker_that_never_replies_is_not_waited_for(threads, monkeypatch):
    """Its future never ends, so any answer at all shows that."""
    monkeypatch.setattr(coordinator, "LEAST_PATIENCE", 0.1)
    best = dem_jax.solve(DENSE, workers=1).objective
    for limit in (None, 1):
        hanging = Watched(threads, lambda order: Future() if order.number == 1 else None)
        result = dem_jax.solve(DENSE, time_limit=limit, executor=hanging, workers=2)
        assert result.objective == pytest.approx(best)
        assert notes_on_workers(result)[0].startswith("1 of the 2 remote workers were lost or late")


def test_a_failed_round_is_sent_again_and_without_any_worker_the_search_runs_here(threads):
    best = dem_jax.solve(DENSE).objective
    flaky = Watched(threads, lambda order: failed(order) if order.number == 3 else None)
    assert (
        "another took its place" in notes_on_workers(dem_jax.solve(DENSE, time_limit=1.5, executor=flaky, workers=2))[0]
    )
    result = dem_jax.solve(DENSE, executor=Watched(threads, failed), workers=2)
    assert (
        result.objective == pytest.approx(best) and "ran here. The last: ConnectionError: no route" in result.notes[0]
    )
    threads.shutdown()
    assert "after shutdown" in dem_jax.solve(DENSE, time_limit=0.5, executor=threads).notes[0]


def test_a_process_that_lacks_the_problem_is_sent_it_again(threads):
    watched = Watched(threads, lambda order: worker._solves.clear() if order.number == 3 else None)
    result = dem_jax.solve(DENSE, time_limit=1.5, executor=watched, workers=1)
    assert [order.number for order in watched.orders if order.brief] == [0, 4] and result.plan


def test_a_search_whose_first_order_was_held_up_still_ends_on_time(threads):
    def held_up(order):
        if order.number == 0:
            return threads.submit(lambda: time.sleep(1) or worker.serve(pickle.dumps(order)))

    dem_jax.solve(DENSE, time_limit=1, workers=1)
    result = dem_jax.solve(DENSE, time_limit=2.5, executor=Watched(threads, held_up), workers=1)
    assert not notes_on_workers(result) and result.plan


def test_a_device_cannot_be_sent(threads):
    with pytest.raises(TypeError, match="name of a platform"):
        dem_jax.solve(DENSE, executor=threads, device=[object()])
