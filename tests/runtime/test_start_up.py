"""Size classes, the cache of compiled programs, the search on the host, and solves side by side."""

import gc
import os
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from truth import optimum, python, random_problem, symmetric

import dem_jax
from dem_jax import cli, families
from dem_jax.heuristics.bifurcation import Bifurcation
from dem_jax.kernels import backend
from dem_jax.model import recent
from dem_jax.runtime import compiler, layout, sizes
from dem_jax.search.parameters import Parameters

GLASS = dem_jax.from_ising(None, symmetric(30))
SMALL = families.random_maxcut(100, 300).problem


def forbid_compiling(monkeypatch):
    def fail(function, *rest):
        raise AssertionError(f"{function.__name__} was compiled")

    monkeypatch.setattr(compiler, "compile_now", fail)


def with_hub(n):
    Q = symmetric(n, density=6 / n)
    return dem_jax.from_ising(np.ones(n), np.sign(Q))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "problems",
    [
        [GLASS, dem_jax.from_qubo(np.round(9 * symmetric(300))), families.random_arm(100).problem],
        [SMALL, with_hub(380), families.toroidal_maxcut((7, 7, 7)).problem],
        [families.random_maxcut(510, 5000).problem, with_hub(500), families.toroidal_maxcut((22, 22)).problem],
    ],
    ids=["small dense", "small sparse", "sparse"],
)
def test_problems_of_a_class_share_their_programs_and_show_no_padding(problems, monkeypatch):
    assert cli.main(["warm", "--sparse-up-to", "512", "--dense-up-to", "0"]) == 0
    forbid_compiling(monkeypatch)
    for problem in problems:
        result = dem_jax.solve(problem, keep=2, steps=20)
        assert result.samples.shape == (2, problem.n) and len(np.unique(result.samples, axis=0)) == 2
        assert result.objectives.tolist() == [problem.evaluate(x) for x in result.samples]


def test_classes_are_few_and_hold_their_problems():
    sparse = {sizes.sparse_shape(n, 10 * n, sizes.Needs()) for n in range(1, 20_000)}
    assert len(sparse) < 25
    for n in np.unique(np.geomspace(1, 10**7, 500).astype(int)).tolist():
        for needs in (sizes.Needs(), sizes.Needs(True, True)):
            dense, sparse = sizes.dense_shape(n, needs), sizes.sparse_shape(n, 7 * n, needs)
            assert n <= dense.spins <= max(sizes.SMALL, 1.2 * n) and n <= sparse.spins <= max(sizes.SMALL, 1.25 * n)
            assert sparse.entries >= 7 * n


def test_stored_programs_load_without_tracing_heal_and_leave_the_answer_as_it_is(own_cache, monkeypatch):
    def solve_in_a_new_memory():
        compiler._held.clear()
        return dem_jax.solve(GLASS, "sb", steps=5, keep=4).samples.tolist()

    first = solve_in_a_new_memory()
    cut_short, *_ = entries = sorted(own_cache.iterdir(), key=os.path.getsize)
    assert len(entries) == 4 and own_cache.stat().st_mode & 0o077 == 0
    cut_short.write_bytes(cut_short.read_bytes()[:1000])
    assert solve_in_a_new_memory() == first and cut_short.stat().st_size > 1000
    forbid_compiling(monkeypatch)
    assert solve_in_a_new_memory() == first


@pytest.mark.thorough
def test_jaxs_own_disk_cache_does_not_spoil_the_stored_programs(tmp_path):
    script = """
import os, dem_jax
from dem_jax.runtime import compiler
for folder in "abb":  # The second time JAX's cache has every program, and the third time this package's has.
    os.environ["DEM_JAX_CACHE_DIR"] = folder
    compiler.forget()
    print(dem_jax.polish(dem_jax.from_qubo([[-2, 1], [0, -3]]), [[0, 0]]).tolist())
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert python("-c", script, cwd=tmp_path, env=os.environ | settings).stdout == "[[1, 1]]\n" * 3


def test_programs_with_a_users_code_or_a_callback_are_not_stored():
    import optax
    from own_algorithms import plain_dem

    methods = [plain_dem, dem_jax.algorithms.dem_rc(optimizer=optax.sgd(0.1)), dem_jax.algorithms.dem_exact()]
    for method in (compiler.shapes_of(jax.tree.map(np.asarray, each)) for each in methods):
        assert compiler._key_on_disk(print, (method,), jax.devices()[0]) is None


@pytest.mark.thorough
def test_warm_fills_the_cache_for_problems_that_it_has_not_seen(monkeypatch, capsys):
    assert cli.main(["warm", "--sparse-up-to", "512", "--dense-up-to", "0"]) == 0
    assert "programs" in capsys.readouterr().out
    monkeypatch.setattr(compiler, "_held", type(compiler._held)())
    forbid_compiling(monkeypatch)
    for problem in (GLASS, SMALL, with_hub(440), families.random_maxcut(500, 4000, "gaussian").problem):
        assert dem_jax.solve(problem, steps=1).stage != "fallback"
    monkeypatch.setenv("DEM_JAX_CACHE_DIR", "off")
    assert cli.main(["warm"]) == 2 and "turned off" in capsys.readouterr().err


def test_the_host_finds_a_good_answer_while_programs_compile(slow_compiler):
    """No program ever arrives, so any answer at all shows that none was waited for."""
    edges = families.toroidal_maxcut((30, 30), "unit").problem.quadratic.todok()  # Every edge can be cut,
    edges[0, 62] = edges[100, 162] = 0.5  # but for these, which keep the presolve from seeing it.
    lattice = dem_jax.from_maxcut(edges)
    for solver in ("auto", "tabu"):
        result = dem_jax.solve(lattice, solver, time_limit=1.5)
        assert result.objective >= 0.95 * 1800
        assert (result.stage, result.stop_reason) == ("fallback", "time_limit") and "on the host" in result.notes[0]
    assert dem_jax.solve(lattice, time_limit=3, target=1600).stop_reason == "target"


@pytest.mark.parametrize("seed", range(20))
def test_the_hosts_descent_ends_at_local_minima_that_include_the_optimum(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    bifurcation, spins = Bifurcation.of(problem), rng.choice(np.float32([-1, 1]), (problem.n, 200))
    assert bifurcation.descend(rng, spins, 200)
    values = [problem.sign * problem.evaluate(x) for x in bifurcation.assignments(spins).T]
    assert min(values) == pytest.approx(problem.sign * optimum(problem))


@pytest.mark.parametrize("fill_time", [False, True])
def test_a_solver_asked_for_by_name_gives_its_own_answer(own_cache, monkeypatch, fill_time):
    """The host searches throughout the compilation, and so has an answer first. The solve stops at its first answer."""
    anneals, anneal = [], Bifurcation.anneal
    monkeypatch.setattr(Bifurcation, "anneal", lambda *given, **named: anneals.append(1) or anneal(*given, **named))
    monkeypatch.setattr("dem_jax.search.search.Parameters", lambda: Parameters(cold_start=1e6))
    result = dem_jax.solve(GLASS, "sb", steps=0, time_limit=100, fill_time=fill_time, callback=lambda gain: True)
    assert anneals and result.stage == "sb"
    assert result.objective > -120  # These are random spins. The host finds about -200.


def test_with_no_time_at_all_the_note_says_that_the_answer_may_be_no_local_optimum(slow_compiler):
    n = 200_000
    chain = dem_jax.from_qubo({(i, i): -1.0 for i in range(n)} | {(i, i + 1): 2.0 for i in range(n - 1)})
    assert "may not be a local optimum" in dem_jax.solve(chain, "sa", time_limit=0).notes[0]


def test_auto_stops_once_rounds_agree_and_only_then():
    easy, hard = dem_jax.solve(GLASS), dem_jax.solve(families.random_subset_sum(60, bits=40).problem)
    assert easy.stop_reason == "converged" and easy.diagnostics["runs"] < hard.diagnostics["runs"] / 4
    assert hard.stop_reason == "steps"
    assert (
        dem_jax.solve(GLASS, initial=easy, replicas=8).stop_reason == "steps"
    )  # Rounds from one start are not independent.


def test_problems_that_are_still_alive_do_not_keep_their_couplings():
    problems = [families.gaussian(30, seed).problem for seed in range(6)]
    dem_jax.solve(problems[0], steps=1)
    (first,) = (weakref.ref(each) for each in recent._recent[problems[0]].values() if isinstance(each, layout.Layout))
    for problem in problems[1:]:
        dem_jax.solve(problem, steps=1)
    gc.collect()
    assert first() is None


def test_threads_give_the_answers_of_a_loop():
    def answer(seed):
        return dem_jax.solve(families.gaussian(40 + seed, seed).problem, steps=3, keep=3).samples.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, range(8))) == list(map(answer, range(8)))


@pytest.mark.thorough
def test_spawned_pools_and_joblib_work_and_a_forked_child_says_why_it_cannot(tmp_path):
    (tmp_path / "script.py").write_text("""
import multiprocessing, joblib

def answer(seed):
    import dem_jax
    try:
        return dem_jax.solve(dem_jax.families.gaussian(30).problem, seed=seed, steps=3).objective
    except RuntimeError as error:
        return str(error)

def in_pool(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(answer, (0,)).get(120)

if __name__ == "__main__":
    import jax
    before_jax_starts = in_pool("fork")
    jax.numpy.ones(3).block_until_ready()
    assert "spawn" in in_pool("fork"), "where the package is first imported in the child"
    expected = answer(0)
    assert "spawn" in in_pool("fork")
    assert expected == before_jax_starts == in_pool("spawn") == joblib.Parallel(2)([joblib.delayed(answer)(0)])[0]
""")
    python(tmp_path / "script.py")


@pytest.mark.thorough
def test_without_native_loops_the_array_form_answers_and_no_setting_of_jax_changes():
    script = """
import jax
before = dict(jax.config.values)
import dem_jax
result = dem_jax.solve(dem_jax.families.random_maxcut(100, 300).problem, steps=200)
print(result.objective, result.notes, {name for name, value in before.items() if jax.config.values[name] != value})
"""
    out = python("-c", script, env=os.environ | {"DEM_JAX_NATIVE_LOOPS": "0"}).stdout
    assert out.startswith(str(dem_jax.solve(SMALL, steps=200).objective)) and "slower" in out and "set()" in out


@pytest.mark.thorough
def test_the_trial_of_native_loops_passes_here_and_runs_once(own_cache, monkeypatch):
    assert backend.probe()
    monkeypatch.setattr("sys.executable", "/no/such/python")
    assert backend.probe()


def test_the_host_searches_within_constraints_that_were_hidden(slow_compiler):
    costs = np.random.default_rng(0).integers(1, 100, (12, 12))
    rows = np.vstack([np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))])
    hidden = dem_jax.from_qubo(np.diag(costs.ravel())).subject_to(rows, 1, 1).with_penalties(10_000)
    result = dem_jax.solve(hidden, time_limit=1)
    assert not result.diagnostics.get("runs") and result.objective < 1.5 * costs[linear_sum_assignment(costs)].sum()
