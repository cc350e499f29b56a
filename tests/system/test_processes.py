"""Child processes: how they end, which of HiGHS's stay, and what their messages carry."""

import contextlib
import json
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from truth import python, symmetric

import dem_jax
from dem_jax.kernels import backend
from dem_jax.linear import highs, server
from dem_jax.linear.building import program_of
from dem_jax.system import processes, servers

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="they use signals and forks")

PATIENCE = 60
"""In seconds. It tells what happens from what never would, however busy the machine is."""
MODELS = """
import os, sys, threading, time, numpy as np, dem_jax
from dem_jax.linear import highs
from dem_jax.linear.building import program_of

rng = np.random.default_rng(0)
A = rng.integers(0, 100, (7, 60))
halves = A.sum(axis=1) // 2
endless = program_of(dem_jax.from_qubo(np.eye(60)).subject_to(A, halves, halves))
bag = dem_jax.from_qubo(np.diag(rng.integers(10, 100, 30)), sense="max")
bag = bag.subject_to(rng.integers(10, 100, (3, 30)), upper=500)

def solve_bag():
    return highs.branch_and_bound(program_of(bag), highs.Limits(), {})

def call_off_a_run():
    bounds = []
    limits = highs.Limits(lambda: bool(bounds))
    return highs.branch_and_bound(endless, limits, {"bound": bounds.append})
"""
exec(MODELS, MADE := {})
solve_bag = MADE["solve_bag"]
call_off_a_run = MADE["call_off_a_run"]

ULIMIT = "import resource; resource.setrlimit(resource.RLIMIT_AS, [2**40] * 2)\n"
COMMAND = "\nimport sys; from dem_jax.cli import main; sys.exit(main())"
SOLVE = ("solve", "a.coo", "--solver", "sa", "--json", "--out", "a.json")


def eventually(condition):
    give_up_at = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < give_up_at
        time.sleep(0.01)


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def launched(script, *arguments):
    line = [sys.executable, "-c", script, *arguments]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(line, text=True, **pipes) as program:
        try:
            yield program
        finally:
            program.kill()


def assert_sigkill_ends_the_children(program, but=None):
    children = psutil.Process(program.pid).children(recursive=True)
    doomed = [each for each in children if each.pid != but]
    try:
        assert doomed
        program.kill()
        eventually(lambda: not any(map(is_running, doomed)))
    finally:
        for each in children:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()


@pytest.fixture
def started(monkeypatch):
    """HiGHS has no process yet. Gives the list of those that are started for it."""
    found = []

    class Watched(processes.Child):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            found.append(psutil.Process(self._process.pid))

    eventually(lambda: not highs._servers._stopping)  # An earlier test's could be replaced.
    monkeypatch.setattr(processes, "Child", Watched)
    monkeypatch.setattr(highs, "_servers", own := servers.Servers(server, {}))
    yield found
    eventually(lambda: not own._stopping)
    for each in own._idle:
        each.kill()


@pytest.fixture
def glass_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dem_jax.write(dem_jax.from_ising(None, symmetric(30)), "a.coo")


# No child outlives the program.


@pytest.mark.parametrize("forks", [False, True])
def test_highs_ends_with_a_killed_program_even_if_a_fork_lives_on(forks):
    script = f"""
def announce(bound):
    fork = os.fork() if {forks} else -1
    if fork:
        print(fork, flush=True)
    time.sleep(600)
highs.branch_and_bound(endless, highs.Limits(), {{"bound": announce}})
"""
    with launched(MODELS + script) as program:
        assert_sigkill_ends_the_children(program, but=int(program.stdout.readline()))


def test_a_module_that_is_run_ends_with_a_killed_program(tmp_path):
    mark = tmp_path / "has begun"
    (tmp_path / "spin.py").write_text(f"open({str(mark)!r}, 'w').close()\nwhile True: pass")
    script = f"""
import sys
from dem_jax.system import processes
sys.path.append({str(tmp_path)!r})
processes.run_module("spin", {{}}, 600)
"""
    with launched(script) as program:
        eventually(mark.exists)
        assert_sigkill_ends_the_children(program)


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_fork_under_ulimit_ends_with_a_killed_command(glass_file, limit):
    script = ULIMIT.replace("RLIMIT_AS", limit) + COMMAND
    with launched(script, *SOLVE, "--set", "steps=1000000000") as program:
        assert program.stderr.readline().startswith("Read ")
        assert_sigkill_ends_the_children(program)


def test_a_fork_has_its_own_highs_and_leaves_its_parents_alone():
    script = """
import psutil
assert solve_bag().is_optimal
before = psutil.Process().children()
if os.fork() == 0:
    sys.exit(0 if solve_bag().is_optimal and psutil.Process().children() else 1)
assert os.wait()[1] == 0
assert solve_bag().is_optimal and psutil.Process().children() == before
"""
    python("-c", MODELS + script, timeout=PATIENCE)


# The command finishes compiling by itself.

GATED_COMPILER = """
import sys, threading
from dem_jax.cli import commands
read, gate = commands._read, threading.Lock()

def read_and_gate(arguments):
    from dem_jax.runtime import compiler
    default_device = compiler.jax.default_device
    def once_the_input_ends(device):
        with gate:
            sys.stdin.buffer.raw.read()
        return default_device(device)
    compiler.jax.default_device = once_the_input_ends
    return read(arguments)

commands._read = read_and_gate
"""
with_and_without_ulimit = pytest.mark.parametrize("limit", ["", ULIMIT], ids=["plain", "ulimit"])


@contextlib.contextmanager
def command_that_has_answered(set_up):
    """Nothing is compiled until its standard input is closed."""
    with launched(set_up + GATED_COMPILER + COMMAND, *SOLVE, "--time-limit", "2") as program:
        printed = json.loads(program.stdout.readline())
        assert dem_jax.load_result("a.json").objective == printed["objective"]
        yield program


@pytest.mark.thorough
@with_and_without_ulimit
def test_the_command_answers_and_fills_the_cache_before_it_exits(glass_file, own_cache, limit):
    with command_that_has_answered(limit) as program:
        assert any("Finishing a compilation" in line for line in program.stderr)
        program.stdin.close()
        assert program.wait(PATIENCE) == 0
    only_loading = "from dem_jax.runtime import compiler; compiler.compile_now = None"
    python("-c", only_loading + COMMAND, *SOLVE)


@pytest.mark.thorough
@with_and_without_ulimit
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_signal_after_the_answer_ends_the_command_with_its_status(
    glass_file,
    own_cache,
    limit,
    number,
):
    set_up = """
import signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
shutdown = threading._shutdown
threading._shutdown = lambda: (print("exiting", file=sys.stderr), shutdown())
"""
    with command_that_has_answered(limit + set_up) as program:
        assert "exiting\n" in program.stderr
        program.send_signal(number)
        assert program.wait(PATIENCE) == 0


@pytest.mark.thorough
def test_without_a_cache_the_command_does_not_wait_for_a_compilation(glass_file, monkeypatch):
    monkeypatch.setenv("DEM_JAX_CACHE_DIR", "off")
    with command_that_has_answered("") as program:
        assert program.wait(PATIENCE) == 0


# One of HiGHS's processes stays.


def solve_side_by_side(count):
    all_are_running = threading.Barrier(count)

    def solve(_):
        has_met = []

        def meet(answer):
            if not has_met:
                has_met.append(all_are_running.wait(PATIENCE))

        return highs.branch_and_bound(program_of(MADE["bag"]), highs.Limits(), {"answer": meet})

    with ThreadPoolExecutor(count) as threads:
        assert all(outcome.is_optimal for outcome in threads.map(solve, range(count)))


def test_spare_processes_are_used_again_at_first(started, monkeypatch):
    monkeypatch.setattr(servers, "IDLE_SECONDS", PATIENCE)
    for _ in range(3):
        solve_side_by_side(3)
    assert len(started) == 3


def test_spare_processes_retire_and_one_stays(started, monkeypatch):
    monkeypatch.setattr(servers, "IDLE_SECONDS", 0.05)
    for starts in (3, 5):
        solve_side_by_side(3)
        eventually(lambda: not highs._servers._is_retiring)
        eventually(lambda: sum(map(is_running, started)) == 1)
        assert solve_bag().is_optimal and len(started) == starts


@pytest.fixture
def patient_servers(monkeypatch):
    monkeypatch.setattr(servers, "STOP_SECONDS", PATIENCE)
    monkeypatch.setattr(servers, "START_SECONDS", PATIENCE)


def test_a_run_that_is_called_off_leaves_its_process_to_the_next(started, patient_servers):
    expected = solve_bag()
    for _ in range(3):
        assert call_off_a_run().status == "killed"
        assert solve_bag() == expected
    assert len(started) == 1


def test_a_process_that_does_not_stop_is_killed_and_another_is_made_ready(started):
    suspended = []
    handlers = {"bound": lambda bound: suspended.append(started[0].suspend())}
    highs.branch_and_bound(MADE["endless"], highs.Limits(lambda: bool(suspended)), handlers)
    eventually(lambda: len(started) == 2 and not is_running(started[0]))
    assert solve_bag().is_optimal and len(started) == 2


def test_a_process_that_dies_fails_only_its_own_run(started):
    with pytest.raises(highs.HighsFailed, match="ended with status -9"):
        handlers = {"bound": lambda bound: started[0].kill()}
        highs.branch_and_bound(MADE["endless"], highs.Limits(), handlers)
    assert solve_bag().is_optimal


# Programs that cannot start Python, and Pythons that print.


@pytest.mark.parametrize("kind", ["frozen", "none", "empty"])
def test_a_program_without_a_python_is_not_launched_and_still_has_highs(
    kind,
    started,
    own_cache,
    tmp_path,
    monkeypatch,
):
    app = tmp_path / "app"
    app.write_text(f"#!/bin/sh\ntouch '{tmp_path}/launched'\n")
    app.chmod(0o700)
    monkeypatch.setattr(sys, "frozen", kind == "frozen", raising=False)
    monkeypatch.setattr(sys, "executable", {"frozen": str(app), "none": None, "empty": ""}[kind])
    assert call_off_a_run().status == "killed"
    assert solve_bag().is_optimal
    assert not backend.probe()
    assert not started and not (tmp_path / "launched").exists()


def test_a_frozen_program_proves_its_answer_and_exits_cleanly_while_highs_runs():
    script = """
sys.frozen = True
assert dem_jax.solve(bag, prove=True).optimal
is_running = threading.Event()
arguments = endless, highs.Limits(), {"bound": lambda bound: is_running.set()}
threading.Thread(target=highs.branch_and_bound, args=arguments, daemon=True).start()
is_running.wait()
"""
    assert not python("-c", MODELS + script, timeout=PATIENCE).stderr


CHATTER = """
import os, threading, time
print("Loading site settings", flush=True)
print("This stays in a buffer for now")
def chatter(copies=(os.dup(1), os.dup(2))):
    while True:
        for descriptor in (1, 2, *copies):
            os.write(descriptor, b"still here" * 1000)
        time.sleep(0.001)
threading.Thread(target=chatter, daemon=True).start()
open(__file__ + ".ran", "w").close()
"""


@pytest.mark.parametrize("hook", ["sitecustomize", "pth"])
def test_what_python_prints_by_itself_is_no_message(hook, started, tmp_path, monkeypatch):
    (tmp_path / "chatter.py").write_text(CHATTER)
    (tmp_path / "chatter.pth").write_text("import chatter\n")
    by_pth = f"import site; site.addsitedir({str(tmp_path)!r})"
    (tmp_path / "sitecustomize.py").write_text(by_pth if hook == "pth" else "import chatter")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    give_up_at = time.monotonic() + PATIENCE
    limits = highs.Limits(lambda: time.monotonic() > give_up_at)
    for _ in range(3):
        assert highs.branch_and_bound(program_of(MADE["bag"]), limits, {}).is_optimal
    assert (tmp_path / "chatter.py.ran").exists()


def test_highs_works_in_a_program_whose_standard_streams_are_closed():
    script = "os.closerange(0, 3); os._exit(0 if solve_bag().is_optimal else 1)"
    python("-c", MODELS + script, timeout=PATIENCE)


# An LP that was cut off is resumed.


def covering(rows, columns):
    rng = np.random.default_rng(0)
    matrix = sp.random_array((rows, columns), density=12 / rows, rng=rng, format="csr")
    matrix.data = np.ceil(3 * matrix.data)
    costs = sp.diags_array(rng.integers(50, 100, columns), dtype=float)
    return program_of(dem_jax.from_qubo(costs).subject_to(matrix, lower=5))


def in_slices(program, limits, start=None, **options):
    """The outcome of each call, and the bound from the last duals."""
    relaxed, outcomes, resume = [], [], None
    while not outcomes or resume is not None:
        handlers = {"relaxed": relaxed.append}
        outcome = highs.relax(program, limits, handlers, start=start, resume=resume, **options)
        outcomes.append(outcome)
        resume = outcome.resume
        assert len(outcomes) < 1000
    return outcomes, program.dual_bound(relaxed[-1][1])


def whole_or_sifted(kind):
    if kind == "whole":
        return covering(400, 1500), None
    return covering(200, 6000), np.arange(6000) < 600


@pytest.mark.parametrize("kind", ["whole", "sifted"])
@pytest.mark.parametrize("limit", ["pivots", "seconds"])
def test_an_lp_in_slices_takes_about_the_pivots_of_one_call(kind, limit):
    program, start = whole_or_sifted(kind)
    (whole,), optimum = in_slices(program, highs.Limits(), start, presolve="off")
    limits = highs.Limits(pivots=whole.pivots // 6)
    if limit == "seconds":
        began = time.perf_counter()
        in_slices(program, highs.Limits(), start, presolve="off")
        limits = highs.Limits(seconds=(time.perf_counter() - began) / 6)
    slices, bound = in_slices(program, limits, start, presolve="off")
    assert slices[-1].is_optimal and bound == pytest.approx(optimum)
    assert len(slices) > 1 and not any(each.is_optimal or each.has_failed for each in slices[:-1])
    assert all(each.pivots <= limits.pivots for each in slices)
    assert sum(each.pivots for each in slices) < 1.5 * whole.pivots
    assert (slices[0].resume.taken is not None) == (kind == "sifted")


@pytest.mark.parametrize("kind", ["whole", "sifted"])
def test_a_slice_with_no_time_loses_nothing_and_a_new_start_changes_nothing(kind):
    program, start = whole_or_sifted(kind)
    first = highs.relax(program, highs.Limits(pivots=200), {}, start=start, presolve="off")
    empty = highs.relax(program, highs.Limits(seconds=0), {}, resume=first.resume)
    other_start = np.ones(program.n)
    directly = highs.relax(program, highs.Limits(), {}, resume=first.resume)
    later = highs.relax(program, highs.Limits(), {}, start=other_start, resume=empty.resume)
    assert directly.is_optimal and later == directly
    assert later.pivots < highs.relax(program, highs.Limits(), {}, start=start).pivots


def test_sifting_from_columns_that_cannot_keep_the_rows_goes_on_with_all():
    program, _ = whole_or_sifted("sifted")
    program = program._replace(lower=8 * program.lower)
    _, optimum = in_slices(program, highs.Limits(), presolve="off")
    slices, bound = in_slices(program, highs.Limits(pivots=300), np.zeros(6000), presolve="off")
    assert slices[-1].is_optimal and bound == pytest.approx(optimum)
    assert slices[-2].resume.taken is None


def test_an_lp_stops_at_the_order_to_do_so():
    program, _ = whole_or_sifted("whole")
    task = server.Task(highs._model_of(program), {}, np.inf, is_relaxed=True, start=None)
    orders = servers.Server().orders
    orders.put(servers.STOP)
    with ThreadPoolExecutor(1) as own:  # HiGHS fixes its number of threads once for each caller's thread.
        outcome = own.submit(server._relaxation, task, server._Caller(orders, lambda reply: None)).result()
    assert outcome["status"] == "kInterrupt"
