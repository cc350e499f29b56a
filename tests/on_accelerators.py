"""Checks of `device=`, in a process with three CPU devices. The last two pose as accelerators with little memory."""

import contextlib
import copy
import io
import json
import os
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from own_algorithms import iterated_descent, plain_dem
from truth import phi, symmetric

import dem_jax
from dem_jax import cli, families, runs
from dem_jax.runtime import compiler, devices, runner, shards

MEMORY = 2**24
GRAPH = families.random_maxcut(500, 1500).problem


def set_up():
    jax.config.update("jax_num_cpu_devices", 3)
    devices.is_cpu = lambda device: device.id == 0
    devices.memory_of = lambda device: MEMORY
    devices._of_platform = lambda platform: jax.devices()[1:2]


def passes(check, *arguments):
    """What `pytest.raises` fails with cannot be sent to another process."""
    try:
        check(*arguments)
    except pytest.fail.Exception as failure:
        raise AssertionError(str(failure)) from None


@contextlib.contextmanager
def watched():
    """Gives a list of (the type of a program's result, its device's number, the shape of its first array)."""
    calls, call = [], compiler.call

    def watched_call(program, *arguments):
        out = call(program, *arguments)
        first = jax.tree.leaves(out)[0]
        calls.append((type(out).__name__, next(iter(first.devices())).id, first.shape))
        return out

    with mock.patch.object(shards, "call", watched_call), mock.patch.object(compiler, "call", watched_call):
        yield calls


def used(calls):
    return sorted({device for _, device, _ in calls})


def solved(problem, *arguments, device="gpu", **options):
    with watched() as calls:
        return dem_jax.solve(problem, *arguments, device=device, **options), calls


KINDS = {
    "small sparse": (lambda: families.random_maxcut(300, 900).problem, ["sa"]),
    "sparse": (lambda: GRAPH, ["sa"]),
    "small dense glass": (lambda: families.gaussian(150).problem, ["sb", "tabu"]),
    "dense": (lambda: dem_jax.from_ising(None, np.abs(symmetric(150))), ["sb", "sa", "tabu"]),
}


def auto_runs_its_chain_there_and_is_as_good(kind):
    make, chain = KINDS[kind]
    problem = make()
    result, calls = solved(problem)
    assert used(calls) == [1] and [name for name, _ in result.plan] == chain and not result.notes
    assert all(options["replicas"] >= 128 and options["workers"] == 1 for _, options in result.plan)
    assert result.objective == pytest.approx(dem_jax.solve(problem).objective, rel=0.002)


def a_lattice_breeds_there_and_recombines_on_the_cpu():
    torus = families.toroidal_maxcut((50, 50), "gaussian").problem
    result, calls = solved(torus, keep=2)
    stepped = [(device, shape) for kind, device, shape in calls if kind == "Stepped"]
    assert stepped[0][0] == 1 and 0 in dict(stepped)
    assert result.objective == pytest.approx(dem_jax.solve(torus, keep=2).objective, rel=0.001)


def only_the_best_distinct_samples_cross_to_the_host():
    fetched, status = [], runner._status
    with mock.patch.object(runner, "_status", lambda *given: fetched.append(status(*given)) or fetched[-1]):
        result, calls = solved(GRAPH, "sa", steps=30, replicas=512, keep=100)
    assert [shape[1] for kind, _, shape in calls if kind == "Scored"] == [512, 128]
    assert fetched[0].samples.spins.shape[1] == 128 and len({tuple(x) for x in result.samples}) == 100
    assert result.stage == "sa" and result.objectives.tolist() == [GRAPH.evaluate(x) for x in result.samples]


def several_devices_share_the_replicas():
    alone, _ = solved(GRAPH, "sa", steps=5)
    shared, calls = solved(GRAPH, "sa", steps=5, device=jax.devices()[1:])
    assert used(calls) == [1, 2] and shared.options["replicas"] == 2 * alone.options["replicas"]
    assert solved(GRAPH, "sa", device=jax.devices()[1:], **shared.options)[0].x.tolist() == shared.x.tolist()


def several_cpu_devices_share_them_too_and_the_default_device_does_not_count():
    problem = copy.copy(GRAPH)
    with mock.patch.object(devices, "is_cpu", lambda device: True):
        everywhere, calls = solved(problem, "sa", steps=5, device=None)
        on_one, other_calls = solved(problem, "sa", steps=5, device=jax.devices()[1], workers=3)
    assert (used(calls), used(other_calls)) == ([0, 1, 2], [1]) and on_one.x.tolist() == everywhere.x.tolist()
    compiler.forget()
    with jax.default_device(jax.devices()[2]), jax.enable_x64():
        assert used(solved(GRAPH, "sa", steps=5, device=None)[1]) == [0]


def factors_run_side_by_side_and_the_best_one_is_returned():
    problem = dem_jax.from_ising(None, symmetric(60))
    result, calls = solved(problem, "dem_annealed", steps=300, replicas=16, noise=0.0, polish=False, fuse=False)
    assert {shape[0] for kind, _, shape in calls if kind == "Stepped"} == {16}
    assert phi(symmetric(60), result.factor) == pytest.approx(result.objective, rel=0.03)
    principal = np.sign(np.linalg.svd(result.factor)[0][:, 0])
    assert abs(principal @ result.x) >= 58
    assert solved(problem, "dem_path", steps=1)[0].options["replicas"] > 8
    assert solved(problem, "dem_rc", steps=1)[0].options["replicas"] == 1
    recorded, _ = solved(problem, "gw_sdp", steps=5, replicas=2, record=True)
    assert len(recorded.history) == 6 and len(recorded.values) == 1000


def counting_rows_run_there_and_other_rows_on_the_cpu():
    mesh = families.mesh_partition(300).problem
    path, calls = solved(mesh, "dem_path", steps=200)
    assert path.feasible and used(calls) == [1] and not path.notes
    walk, calls = solved(mesh, "exchange", steps=5)
    assert walk.feasible and used(calls) == [0] and "exchange used the CPU" in walk.notes[0]
    both, calls = solved(mesh)
    assert both.feasible and used(calls) == [0, 1] and both.objective <= walk.objective


def exact_dem_and_a_users_algorithms_run_there():
    problem = dem_jax.from_ising(None, symmetric(12))
    best = dem_jax.solve(problem).objective
    by_copy = mock.patch.dict(sys.modules, {"jax.experimental.buffer_callback": None})  # As a GPU calls back.
    with by_copy:
        exact, calls = solved(problem, "dem_exact", merge_rows=False, steps=30)
    assert exact.objective == best and exact.diagnostics["clarabel_calls"] and used(calls) == [1]
    for own in (iterated_descent, plain_dem):
        result, calls = solved(problem, own, steps=50, polish=True)
        assert result.objective == best and used(calls) == [1]


def a_warm_start_reaches_every_replica():
    good = dem_jax.solve(GRAPH)
    result, _ = solved(GRAPH, "sa", initial=good, steps=1, temperature=1e-3, keep=5)
    assert result.objectives.min() >= good.objective - 1 and len(result.objectives) == 5


def running_out_of_memory_gives_fewer_replicas_or_a_clear_error():
    call = shards.call

    def up_to(columns):
        def failing(program, *arguments):
            if jax.tree.leaves(program.out_info)[0].shape[-1] > columns:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1GiB.")
            return call(program, *arguments)

        return mock.patch.object(shards, "call", failing)

    with up_to(100):
        result = dem_jax.solve(GRAPH, "sa", steps=5, device="gpu")
        assert result.options["replicas"] == 64 and "went on with fewer replicas" in result.notes[0]
        with pytest.raises(ValueError, match="sa with 256 replicas would go over the limit of the accelerator's"):
            dem_jax.solve(GRAPH, "sa", steps=5, replicas=256, device="gpu")
    with up_to(0), pytest.raises(ValueError, match="dem_rc with 1 replicas would go over"):
        dem_jax.solve(GRAPH, "dem_rc", steps=5, device="gpu")
    with pytest.raises(ValueError, match="limit of the accelerator's memory"):
        dem_jax.solve(GRAPH, "sa", replicas=10**5, device="gpu")


def a_rank_sweep_shares_its_lanes():
    problem = dem_jax.from_ising(None, symmetric(20))
    usual = dem_jax.rank_sweep(problem, "dem_rc", [2, 3, 4], steps=20, device=jax.devices()[0])
    with watched() as calls:
        spread = dem_jax.rank_sweep(problem, "dem_rc", [2, 3, 4], steps=20, device=jax.devices()[1:])
    assert sorted(device for _, device, _ in calls) == [1, 1, 2]
    np.testing.assert_allclose(spread.expected, usual.expected, rtol=1e-4)
    with watched() as calls:
        by_seed = dem_jax.rank_sweep(problem, "dem_rc", [2], range(3), steps=20, device=jax.devices()[1:])
    assert [(device, shape[0]) for _, device, shape in calls] == [(1, 2), (2, 1)]
    np.testing.assert_allclose(by_seed.expected[0, 0], usual.expected[0, 0], rtol=1e-4)


def the_sampler_and_the_command_take_a_device(folder):
    with watched() as calls:
        reads = dem_jax.DEMSampler().sample(
            dem_jax.to_bqm(GRAPH), num_reads=200, independent=True, steps=5, device="gpu"
        )
    assert used(calls) == [1] and len(reads.aggregate()) == 200
    dem_jax.write(GRAPH, path := folder / "graph.mc")
    with watched() as calls, contextlib.redirect_stdout(printed := io.StringIO()):
        assert cli.main(["solve", str(path), "--device", "gpu", "--solver", "sa", "--set", "steps=5", "--json"]) == 0
    assert used(calls) == [1] and json.loads(printed.getvalue())["options"]["replicas"] >= 128


def hydra_and_the_papers_scripts_take_a_device(folder):
    import convergence
    import rank_effect
    from support import paper

    from dem_jax.experiment import application

    os.chdir(folder)
    for overrides, device in (([], 0), (["device=gpu"], 1)):
        with watched() as calls, mock.patch.object(sys, "argv", ["", "problem.n=24", "solver=sb", *overrides]):
            application.main()
        assert used(calls) == [device]
    assert [run.config["device"] for run in runs.load("outputs/solve")] == ["gpu", None]

    settings = {"store": "paper", "compute": True, "cap": 60, "n": 12, "instances": 1, "seeds": 1, "device": "gpu"}
    with watched() as calls:
        cells = list(rank_effect.ranks.compute(settings | {"solvers": ["dem_rc"], "ranks": [2], "steps": 5}))
    cells += convergence.compute(settings | {"steps": {"dem_rc": 3}, "timings": 2})
    places = {(cell.config["solver"]["name"], cell.config.get("device"), cell.error) for cell in cells}
    assert used(calls) == [0, 1] and places == {("tabu", None, None), ("gw_sdp", "gpu", None), ("dem_rc", "gpu", None)}
    where = paper.saved_cell(settings, {}, lambda: {"device": next(iter(jax.numpy.ones(1).devices())).id})
    assert where.numbers == {"device": 1}


def the_cache_tells_devices_apart_and_keeps_their_programs():
    def compilations(device):
        compiler.wait()
        compiler.forget()
        with mock.patch.object(compiler, "compile_now", wraps=compiler.compile_now) as compiling:
            dem_jax.solve(dem_jax.from_ising(None, symmetric(9)), "sb", replicas=3, workers=1, steps=1, device=device)
        return compiling.call_count

    assert [compilations(jax.devices()[k]) for k in (1, 1, 2)] == [4, 0, 4]
    first = jax.devices()[1]
    other = mock.Mock(client=first.client, id=1, device_kind="another make", __str__=lambda _: str(first))
    assert compiler._key_on_disk(print, (), first) != compiler._key_on_disk(print, (), other)


def the_gpu_command_checks_and_times(folder):
    import gpu

    arguments = ["", "--solvers", "sb", "--parts", "checks", "sweeps", "picture", "--out", str(folder)]
    with (
        mock.patch.object(sys, "argv", [*arguments, "--minutes", "0"]),
        contextlib.redirect_stdout(out := io.StringIO()),
    ):
        gpu.main()
    assert (folder / "checks.csv").read_text().count("passed") == 5 and "--parts sweeps picture" in out.getvalue()

    with mock.patch.object(gpu.timings, "SWEEP_REPLICAS", (64,)):
        _, (_, measure, rate, _) = gpu.timings.sweeps(gpu.timings.Bench("gpu", 1.0))
    assert "64 replicas" in measure and float(rate) > 0

    wrong = mock.patch.object(gpu.checks.maths, "gradient", lambda Q, factor, clip: Q @ factor)
    with mock.patch.object(sys, "argv", arguments), wrong, pytest.raises(SystemExit, match="nothing was timed"):
        gpu.main()
