"""The cell that most experiments are made of: one solve."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from typing import Any

import hydra
import numpy as np

import dem_jax
from dem_jax import runs
from dem_jax.api.result import Result
from dem_jax.api.solve import Gain
from dem_jax.experiment import schema, targets
from dem_jax.families.inverse import LeastSquares
from dem_jax.families.kinematics import Arm
from dem_jax.model.problem import Problem, is_plain
from dem_jax.transforms.model import model_of

_SAVED = (
    *("objective", "sense", "bound", "optimal", "feasible", "infeasible", "unbounded", "stop_reason", "stage"),
    *("seconds", "compile_seconds", "options", "diagnostics", "notes"),
    *("x", "trace", "bound_trace", "expected", "history", "values"),
)
_STARTS = ("initial", "factor")


def solve_cell(
    folder: str | os.PathLike[str],
    config: dict[str, Any],
    cell: Callable[..., runs.Run] = runs.cell,
    *,
    reuse_old: bool = False,
    home: str = ".",
) -> runs.Run:
    """`config` has a `problem` and a `solver`, each with a `name` or a target, and any of `solve`'s own arguments.

    Relative paths in it start from the folder `home`.
    """
    saved = functools.partial(
        cell, reuse_old=reuse_old, defaults=schema.defaults_for(config), packages=targets.packages_in(config)
    )
    try:
        with contextlib.chdir(home):
            instance = targets.make_instance(config["problem"])
            method, options = targets.make_solver(config["solver"])
    except Exception as error:
        failure = error

        def fail() -> dict[str, Any]:
            raise failure

        return saved(folder, config, fail)

    def compute() -> dict[str, Any]:
        problem = instance.constrained if config.get("constrained") else targets.problem_of(instance)
        result = _solved(problem, method, options, config)
        offset = targets.problem_of(instance).offset
        return _numbers(result, problem, config) | _decoded(instance, result) | {"offset": offset}

    return saved(folder, config | _loaded_starts(config["solver"], options), compute, targets.problem_of(instance))


def _loaded_starts(solver: dict[str, Any], options: dict[str, Any]) -> dict[str, str]:
    """A start that a target gives may come from a file, so its content joins the config."""
    hashes = {}
    for key in _STARTS:
        if targets.is_target(solver.get(key)) and key in options:
            start = options[key].samples if isinstance(options[key], Result) else options[key]
            text = repr(start.tolist() if hasattr(start, "tolist") else start)
            hashes[f"{key}_sha256"] = hashlib.sha256(text.encode()).hexdigest()
    return hashes


def _solved(problem: Problem, method: Any, options: dict[str, Any], config: dict[str, Any]) -> Result:
    arguments = {key: config[key] for key in schema.SOLVE_ARGUMENTS if config.get(key) is not None}
    stops = []
    if "callback" in arguments:
        callback = hydra.utils.get_method(arguments["callback"])

        def noting_a_stop(gain: Gain) -> bool:
            stops.append(bool(callback(gain)))
            return stops[-1]

        arguments["callback"] = noting_a_stop
    with contextlib.ExitStack() as stack:
        if "executor" in arguments:
            arguments["executor"] = stack.enter_context(targets.make_executor(arguments["executor"]))
        result = dem_jax.solve(problem, method, **arguments, **options)
    if result.stop_reason == "interrupted" and not any(stops):
        raise KeyboardInterrupt  # Half a run must not be saved as a whole one.
    return result


def _numbers(result: Result, problem: Problem, config: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: getattr(result, name) for name in _SAVED}
    objects = {key: it for key, it in config["solver"].items() if key in result.options and targets.is_target(it)}
    numbers["options"] = result.options | objects
    if len(result.samples) > 1:
        numbers |= {"samples": result.samples, "objectives": result.objectives}
    if result.continuous:
        numbers["continuous"] = [[str(label), value] for label, value in result.continuous.items()]
    if result.expected is None and result.factor is not None and is_plain(problem) and not problem.constraints:
        numbers["expected"] = expected_objective(problem, result.factor)
    return numbers


def _decoded(instance: Any, result: Result) -> dict[str, Any]:
    if isinstance(instance, Arm):
        pose = instance.decode(result.x)
        return {"feasible": pose.feasible, "end_effector_error": pose.error}
    if isinstance(instance, LeastSquares):
        return {"planted_residual": instance.planted_residual, "errors": instance.decode(result.x).errors}
    return {}


def expected_objective(problem: Problem, factor: Any) -> float:
    """Φ in the problem's own terms, in float64."""
    model = model_of(problem)
    return model.objective(model.expectation(np.asarray(factor)))
