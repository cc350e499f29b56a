"""Whether a device computes what the CPU does. Each check gives what it saw in words, and whether that is right."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

import dem_jax
from dem_jax import algorithms, families, maths
from dem_jax.kernels import forms
from dem_jax.runtime import compiler, devices, solvers
from dem_jax.system import cache

SEEDS = 6
STANDARD_ERRORS, LEAST_MARGIN = 4, 0.002
"""Two means count as equal within so many standard errors of their difference, and that share of their size."""
SLOW_STEPS = {"dem_exact": 5, "dem_angle": 5, "protes": 20, "tabu": 10}
STEPS, REPLICAS = 100, 4
CHECKS_AT_ONCE = 4
"""Most of their time goes to compiling."""


class Verdict(NamedTuple):
    seen: str
    passed: bool


def _sparse_graph() -> dem_jax.Problem:
    return families.random_maxcut(500, 1500, "signs").problem


def _dense_matrix() -> dem_jax.Problem:
    return families.gaussian(100).problem


def _on(device: devices.DeviceChoice, function: Callable[..., Any], *arguments: Any) -> Any:
    """In array form, so that the CPU draws the same numbers and takes the spins in the same order."""
    with forms.only("array"):
        return jax.device_get(jax.jit(function)(*jax.device_put(arguments, devices.choose(device).chosen[0])))


def _layouts() -> Iterator[tuple[str, Any]]:
    """Of one matrix, whose weights are whole so that sums are exact in any order."""
    matrix = _sparse_graph().spin_form()[0].astype(np.float32)
    yield "dense", matrix.toarray()
    yield "dense in bytes", maths.as_couplings(matrix, sparse=False)
    yield "sparse in blocks", maths.as_couplings(matrix, sparse=True)
    yield "BCOO", BCOO.from_scipy_sparse(matrix)


def same_spins(device: devices.DeviceChoice, method: algorithms.Algorithm[Any], Q: Any) -> Verdict:
    """A threshold may round otherwise in its last digit, and lead a rare replica another way."""

    def samples(key: Array, Q: Any) -> Array:
        return method.sample(key, Q, algorithms.run(method, key, Q, steps=3).state)

    ours, theirs = (_on(each, samples, jax.random.key(0), Q) for each in (device, None))
    equal = (ours == theirs).all(axis=0)
    return Verdict(f"{equal.sum()} of {len(equal)} samples are the CPU's", equal.mean() >= 0.95)


def full_precision(device: devices.DeviceChoice) -> Verdict:
    """TF32 would leave an error of about 3e-4."""
    Q = families.gaussian(512).problem.spin_form()[0].toarray()
    factor = np.asarray(maths.random_factor(jax.random.key(0), len(Q), 16), np.float64)
    exact = 4 / np.pi * (Q / np.sqrt(1 - np.clip(factor @ factor.T, -0.9, 0.9) ** 2)) @ factor
    found = _on(device, partial(maths.gradient, clip=0.1), Q.astype(np.float32), factor.astype(np.float32))
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    return Verdict(f"the gradient is {error:.1e} from float64's", bool(error < 1e-5))


def recoveries(device: devices.DeviceChoice) -> Verdict:
    channels = [families.channel(200, 0.995, 0.01, seed=seed) for seed in range(SEEDS)]
    answers = [dem_jax.solve(each.problem, "dem_path", device=device).x for each in channels]
    count = sum(each.decode(x).errors == 0 for each, x in zip(channels, answers, strict=True))
    return Verdict(f"{count} of {SEEDS} signals are recovered", count == SEEDS)


def _as_good(ours: Any, theirs: Any, problem: dem_jax.Problem) -> Verdict:
    noise = np.sqrt((np.var(ours, ddof=1) + np.var(theirs, ddof=1)) / np.size(ours))
    margin = STANDARD_ERRORS * noise + LEAST_MARGIN * abs(np.mean(theirs))
    seen = f"mean objective {np.mean(ours):.6g}, and {np.mean(theirs):.6g} on the CPU"
    return Verdict(seen, bool(problem.sign * (np.mean(ours) - np.mean(theirs)) <= margin))


def same_quality(device: devices.DeviceChoice, solver: str, problem: dem_jax.Problem) -> Verdict:
    """At equal steps and replicas, beside the CPU's own kernels. `auto` has its defaults on each."""
    effort: dict[str, Any] = {} if solver == "auto" else {"steps": SLOW_STEPS.get(solver, STEPS), "replicas": REPLICAS}
    ours, theirs = (
        [dem_jax.solve(problem, solver, seed, device=each, progress=False, **effort) for seed in range(SEEDS)]
        for each in (device, None)
    )
    if not all(result.feasible and not result.diagnostics.get("clarabel_failures") for result in ours):
        return Verdict("an answer breaks a row, or Clarabel failed", False)
    return _as_good([result.objective for result in ours], [result.objective for result in theirs], problem)


def same_sweep(device: devices.DeviceChoice) -> Verdict:
    problem = _dense_matrix()
    sweep = partial(dem_jax.rank_sweep, problem, "dem_rc", [2, 8], range(SEEDS), steps=STEPS, rounds=32)
    return _as_good(sweep(device=device).expected, sweep().expected, problem)


def programs_load_again(device: devices.DeviceChoice) -> Verdict:
    """As in a new process. This check must run alone."""
    solve = partial(dem_jax.solve, _sparse_graph(), "sa", steps=STEPS, replicas=REPLICAS, device=device)
    first = solve()
    compiler.wait()
    compiler.forget()
    with mock.patch.object(compiler, "compile_now", wraps=compiler.compile_now) as compiling:
        again = solve()
    seen = f"ready in {again.compile_seconds:.2f} s, with {compiling.call_count} compilations"
    return Verdict(seen, again.x.tolist() == first.x.tolist() and (cache.folder() is None or not compiling.called))


def _all(device: devices.DeviceChoice, names: tuple[str, ...]) -> Iterator[tuple[str, Callable[[], Verdict]]]:
    for layout, Q in _layouts():
        for method in (algorithms.sa(replicas=64), algorithms.tabu(replicas=64, moves=30)):
            if method.name in names:
                yield f"{method.name}, {layout}: the same flips", partial(same_spins, device, method, Q)
    for solver in names:
        yield f"{solver}, dense", partial(same_quality, device, solver, _dense_matrix())
        yield f"{solver}, sparse", partial(same_quality, device, solver, _sparse_graph())
    if "dem_path" in names:
        yield (
            "dem_path, a balanced cut",
            partial(same_quality, device, "dem_path", families.mesh_partition(500).problem),
        )
        yield "dem_path, ill-conditioned channels", partial(recoveries, device)
    yield "precision of products", partial(full_precision, device)
    yield "rank_sweep", partial(same_sweep, device)


def _verdict_of(check: Callable[[], Verdict]) -> Verdict:
    """One that fails to run must not hide what the others find."""
    try:
        return check()
    except Exception as error:
        return Verdict(f"{type(error).__name__}: {str(error)[:300]}", False)


def verdicts(device: devices.DeviceChoice, names: tuple[str, ...] = solvers.NAMES) -> Iterator[tuple[str, Verdict]]:
    """For the solvers of these names."""
    checks = dict(_all(device, names))
    with ThreadPoolExecutor(CHECKS_AT_ONCE) as pool:
        yield from zip(checks, pool.map(_verdict_of, checks.values()), strict=True)
    yield "the cache of programs", _verdict_of(partial(programs_load_again, device))
