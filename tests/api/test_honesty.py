"""Runners-up, the word `exact`, the limits of float32, callbacks, and running out of memory."""

import itertools
import sys
import threading
import time

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from marks import thorough
from truth import assignments, python, symmetric, table_rows

import dem_jax
from dem_jax import algorithms, cli, families, from_qubo
from dem_jax.search import answers
from dem_jax.system import memory

GLASS = dem_jax.from_ising(None, symmetric(30))


def lowest_values(matrix, count):
    """Brute force, by halves. Float32 is exact for small whole numbers."""
    n, matrix, lowest = len(matrix), matrix.astype(np.float32), np.full(count, np.inf)
    left, right = (assignments(size, "qubo").astype(np.float32) for size in (n // 2, n - n // 2))
    own = (
        np.sum(left @ matrix[: n // 2, : n // 2] * left, axis=1),
        np.sum(right @ matrix[n // 2 :, n // 2 :] * right, axis=1),
    )
    left = np.column_stack([left @ (matrix + matrix.T)[: n // 2, n // 2 :], own[0], np.ones_like(own[0])])
    right = np.vstack([right.T, np.ones_like(own[1]), own[1]])
    for start in range(0, len(left), 32):
        if (values := left[start : start + 32] @ right).min() < lowest[-1]:
            lowest = np.sort(np.append(lowest, values[values < lowest[-1]]))[:count]
    return lowest.tolist()


@pytest.mark.parametrize(("cases", "most"), [(20, 25), thorough(100, 28, id="long run")])
def test_keep_gives_the_ten_best(cases, most):
    right = 0
    for seed in range(cases):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(24, most + 1))
        matrix = rng.integers(-9, 10, (n, n)) * (rng.random((n, n)) < rng.choice([0.1, 0.5, 1]))
        result = dem_jax.solve(from_qubo(matrix), seed=seed, keep=10)
        right += (
            result.objectives.tolist() == lowest_values(matrix, 10) and len(np.unique(result.samples, axis=0)) == 10
        )
    assert right >= 0.95 * cases


@pytest.mark.thorough
def test_keep_is_filled_at_any_size_and_by_any_solver():
    ring = dem_jax.from_maxcut({(i, (i + 1) % 3000): 1 + i % 1000 for i in range(3000)})
    result = dem_jax.solve(ring, keep=7, initial=np.tile([1, -1], 1500), steps=0)
    assert len(result.objectives) == 7 and result.objectives[1] >= result.objective - 3
    assert len(dem_jax.solve(GLASS, "sa", keep=200).samples) == 200


def test_runners_up_are_not_scored_past_the_limit(monkeypatch):
    """As on millions of terms, where scoring all 100 would take twice the limit."""
    dem_jax.solve(GLASS, keep=2)
    scorings, score = [], answers.objective_at
    monkeypatch.setattr(answers, "objective_at", lambda *given: scorings.append(time.sleep(0.04)) or score(*given))
    result = dem_jax.solve(GLASS, "tabu", keep=100, time_limit=2)
    assert 0 < len(scorings) < 80 and f"Only {len(result.samples)} of the 100" in result.notes[-1]


@pytest.mark.parametrize("as_penalties", [False, thorough(True)])
def test_runners_up_among_permutations(as_penalties):
    costs = np.random.default_rng(0).integers(100, size=(6, 6))
    problem = from_qubo(np.diag(costs.ravel())).subject_to(np.vstack(table_rows(6, 6)), 1, 1)
    best = sorted(costs[np.arange(6), order].sum() for order in itertools.permutations(range(6)))[:8]
    assert dem_jax.solve(problem.with_penalties(1000) if as_penalties else problem, keep=8).objectives.tolist() == best


@pytest.mark.parametrize(("small", "large"), [(1, 1e17), (1e-5, 1e12)])
def test_exact_is_said_only_when_it_is_true(small, large):
    result = dem_jax.solve(from_qubo({(0, 0): -small, (1, 1): -2 * small, (0, 1): large}))
    assert (result.objective, result.stage, result.notes) == (-2 * small, "exact", ())
    pairs = sp.block_diag([[[-small, large], [0, -2 * small]]] * 30)
    result = dem_jax.solve(from_qubo(pairs))
    assert result.stage != "exact" and "more than the search can see" in result.notes[-1]


def test_ordinary_ranges_get_no_note():
    wide = np.sign(symmetric(40)) * np.exp(4 * symmetric(40, seed=1))
    for problem in (GLASS, families.gaussian(200).problem, from_qubo(wide), from_qubo(np.rint(1e5 * symmetric(40)))):
        assert not any("can see" in note for note in dem_jax.solve(problem, steps=0).notes)


def test_a_callback_sees_each_gain_and_can_stop_the_search():
    gains = []
    result = dem_jax.solve(GLASS, initial=np.ones(30), callback=gains.append)
    assert [(gain.seconds, gain.objective) for gain in gains] == list(result.trace) and len(gains) > 1
    assert (gains[0].stage, gains[-1].assignment, gains[-1].feasible) == ("initial", result.assignment, True)
    stopped = dem_jax.solve(GLASS, time_limit=600, callback=lambda gain: gain.objective < 0)
    assert stopped.stop_reason == "interrupted" and stopped.objective < 0
    with pytest.raises(ZeroDivisionError):
        dem_jax.solve(GLASS, callback=lambda gain: 1 / 0)
    with pytest.raises(TypeError, match="callback must be a function"):
        dem_jax.solve(GLASS, callback=True)


def test_the_memory_of_sa_is_linear_in_its_replicas():
    def bytes_for(replicas):
        method, Q = algorithms.sa(replicas=replicas, resample=10), np.ones((8, 8), np.float32)
        state = jax.eval_shape(method.init, jax.random.key(0), Q)
        return (
            jax.jit(method.step).lower(jax.random.key(0), Q, state, 0.5).compile().memory_analysis().temp_size_in_bytes
        )

    assert bytes_for(200_000) < 40 * 4 * 8 * 200_000


def test_a_limit_holds_when_the_set_up_outlasts_it(monkeypatch):
    """As on millions of edges. The layout never arrives, so any answer at all shows that it was not waited for."""
    over = threading.Event()
    monkeypatch.setattr("dem_jax.search.subsolvers.chains.layout_of", lambda *arguments: over.wait(600))
    result = dem_jax.solve(families.random_maxcut(10_000, 30_000).problem, time_limit=0.3)
    over.set()
    assert (result.stop_reason, result.stage) == ("time_limit", "fallback") and result.objective > 20_000


def test_the_guard_knows_the_limits_of_control_groups(tmp_path):
    files = {"proc/self/cgroup": "4:memory:/job\n0::/a/b", "sys/fs/cgroup/a/b/memory.max": "max"}
    files |= {"sys/fs/cgroup/a/memory.max": "700", "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "900"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert sorted(memory._group_limits(tmp_path)) == [700, 900]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 5 bytes")])
def test_running_out_of_memory_is_one_line(error, monkeypatch, capsys):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("dem_jax.formats.reading.read", fail)
    assert cli.main(["solve", "anything"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("dem-jax: out of memory")


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
@pytest.mark.parametrize(
    ("megabytes", "keep", "message"), [(8000, 10**8, "of memory that this process may use"), (600, 1, "out of memory")]
)
def test_under_ulimit_the_command_ends_with_one_line(tmp_path, megabytes, keep, message):
    dem_jax.write(GLASS, tmp_path / "a.coo")
    command = f"from resource import *; setrlimit(RLIMIT_AS, [{megabytes} * 10**6] * 2); import dem_jax.__main__"
    done = python("-c", command, "solve", tmp_path / "a.coo", "--set", f"keep={keep}", "--solver", "sa", check=False)
    (line,) = [line for line in done.stderr.splitlines() if not line.startswith("Read ")]
    assert done.returncode == 2 and message in line
