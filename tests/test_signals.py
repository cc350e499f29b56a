"""Ctrl-C and SIGTERM at each stage of the command, which runs as a process of its own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import pytest
from truth import python, symmetric

import dem_jax
from dem_jax import cli

pytestmark = [pytest.mark.thorough, pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")]

GLASS = dem_jax.from_ising(None, symmetric(30))
SOLVE = ("solve", "a.coo", "--solver", "sa", "--out", "a.json")
ENDLESS = (*SOLVE, "--set", "steps=1000000000")
PATIENCE = 60
"""In seconds. It tells a command that ends from one that never would, however busy the machine is."""
ULIMIT = "import resource; resource.setrlimit(resource.RLIMIT_AS, [2**40] * 2)\n"
PREAMBLE = """
import os, signal, sys, time
from dem_jax.cli import main

def terminate(*_):
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.01)

def before(owner, name, action):
    real = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **keywords: (action(), real(*arguments, **keywords))[1])
"""

each_signal = pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
with_and_without_ulimit = pytest.mark.parametrize("limit", ["", ULIMIT], ids=["plain", "ulimit"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dem_jax.write(GLASS, "a.coo")


def script(set_up):
    return f"{PREAMBLE}\n{set_up}\nsys.exit(main())"


def command(set_up, *arguments):
    return python("-c", script(set_up), *arguments, check=False, timeout=PATIENCE)


@contextlib.contextmanager
def started(set_up, *arguments):
    """The command in a process group of its own, which Ctrl-C reaches even if the tests run in the background."""
    text = script(f"signal.signal(signal.SIGINT, signal.default_int_handler)\n{set_up}")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", text, *arguments], text=True, process_group=0, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(process, words):
    assert any(words in line for line in process.stderr)


def assert_answered(status, out):
    with open("a.json") as file:
        saved = json.load(file)
    assert status == 0 and out.startswith("objective") and saved["objective"] == GLASS.evaluate(saved["x"])
    return saved


@each_signal
@pytest.mark.parametrize(
    ("limit", "delays"), [("", (0, 0.1, 0.4, 1.2)), (ULIMIT, (0, 0.03, 0.6))], ids=["plain", "ulimit"]
)
def test_one_signal_at_any_moment_of_the_start_ends_the_command_cleanly(number, limit, delays):
    announce = "import argparse; before(argparse.ArgumentParser, 'parse_args', lambda: print('go', file=sys.stderr))"
    for delay in delays:
        with started(limit + announce, *ENDLESS) as process:
            wait_for(process, "go")
            time.sleep(delay)
            process.send_signal(number)
            out, err = process.communicate(timeout=PATIENCE)
        assert all(line.startswith(("Read ", "The answer was found")) for line in err.splitlines()), err
        if process.returncode == 130:
            assert not out and os.listdir() == ["a.coo"]
        else:
            assert assert_answered(process.returncode, out)["stop_reason"] == "interrupted"
            os.remove("a.json")


@with_and_without_ulimit
def test_a_signal_is_not_lost_in_an_import_that_swallows_errors(limit):
    swallowing = """
class Finder:
    def find_spec(name, *rest):
        if name == "jax":
            try:
                terminate()
            except BaseException:
                pass
sys.meta_path.insert(0, Finder)
"""
    done = command(limit + swallowing, *ENDLESS)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "")


@each_signal
@with_and_without_ulimit
def test_a_signal_ends_the_wait_for_input(number, limit):
    announce = "import dem_jax.formats.reading as r; before(r, 'read', lambda: print('go', file=sys.stderr))"
    with started(limit + announce, "convert", "-", "b.coo") as process:
        wait_for(process, "go")
        process.send_signal(number)
        assert (process.wait(PATIENCE), process.stderr.read()) == (130, "")


def test_a_signal_does_not_cut_a_long_answer_short_when_python_is_unbuffered(monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    dem_jax.write(dem_jax.from_qubo({(i, i): -1 for i in range(100_000)}), "long.coo")
    with started("signal.signal(signal.SIGUSR2, lambda *_: None)", "solve", "long.coo", "--json") as process:
        first = os.read(process.stdout.fileno(), 1).decode()  # The rest is more than the pipe holds.
        process.send_signal(signal.SIGUSR2)
        time.sleep(0.1)
        assert json.loads(first + process.stdout.read())["x"] == [1] * 100_000


def test_a_signal_during_a_conversion_leaves_no_partial_file():
    done = command("before(os, 'fsync', terminate)", "convert", "a.coo", "b.coo")
    assert done.returncode == 130 and os.listdir() == ["a.coo"]


@with_and_without_ulimit
def test_ctrl_c_from_a_terminal_during_a_search_gives_its_best_answer(limit):
    with started(limit, *ENDLESS, "--set", "progress=true") as process:
        wait_for(process, "sa ")
        os.killpg(process.pid, signal.SIGINT)
        out, _ = process.communicate(timeout=PATIENCE)
    saved = assert_answered(process.returncode, out)
    assert (saved["stop_reason"], saved["stage"]) == ("interrupted", "sa")


def test_a_signal_breaks_into_a_long_set_up():
    slow = """
from dem_jax.search.subsolvers import named
before(named, "layout_of", lambda: (terminate(), [time.sleep(0.01) for _ in range(60_000)]))
"""
    done = command(slow, *ENDLESS)
    assert assert_answered(done.returncode, done.stdout)["stop_reason"] == "interrupted"


def test_signals_while_the_answer_is_saved_lose_nothing():
    done = command("before(os, 'fsync', terminate); before(os, 'replace', terminate)", *SOLVE, "--time-limit", "0")
    assert assert_answered(done.returncode, done.stdout)["stop_reason"] == "time_limit"


def test_a_program_that_calls_the_command_keeps_its_process_and_its_handlers(monkeypatch):
    monkeypatch.setattr("dem_jax.formats.reading.read", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    assert cli.main(SOLVE) == 130
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers
