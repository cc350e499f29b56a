"""The cell that most experiments are made of: one solve."""

from collections.abc import Callable
from typing import Any

import numpy as np

import dem_jax
from dem_jax import runs
from dem_jax.experiment.schema import SOLVE_OPTIONS, TARGET
from dem_jax.experiment.targets import is_target, make_instance, make_solver, problem_of
from dem_jax.families.inverse import LeastSquares
from dem_jax.families.kinematics import Arm
from dem_jax.model.problem import is_plain
from dem_jax.transforms.model import model_of

_NUMBERS = (
    "objective",
    "bound",
    "stop_reason",
    "stage",
    "seconds",
    "compile_seconds",
    "options",
    "diagnostics",
    "notes",
)
_ARRAYS = ("x", "trace", "expected", "history", "values")


def expected_objective(problem: dem_jax.Problem, factor: Any) -> float:
    """Φ in the problem's own terms, in float64."""
    model = model_of(problem)
    return model.objective(model.expectation(np.asarray(factor)))


def solve_cell(folder: str, config: dict[str, Any], cell: Callable[..., runs.Run] = runs.cell) -> runs.Run:
    """`config` has a `problem` and a `solver`, each with a `name` or a target, and any of `solve`'s own arguments.

    With `constrained`, an arm is solved with its constraints in place of its penalties.
    """
    if TARGET in (solver := config["solver"]):  # So that a later option of `solve` renames no saved run.
        given = {key: value for key, value in solver.items() if value is not None or key not in SOLVE_OPTIONS}
        config = config | {"solver": given}
    if config.get("device") is None:  # A run on the default device has one name, whether its config has the key or not.
        config = {key: value for key, value in config.items() if key != "device"}
    try:
        instance = make_instance(config["problem"])
    except Exception as error:
        failure = error

        def fail() -> dict[str, Any]:
            raise failure

        return runs.cell(folder, config, fail)
    problem = problem_of(instance)

    def compute() -> dict[str, Any]:
        method, options = make_solver(config["solver"])
        arguments = {key: config[key] for key in ("seed", "time_limit", "target", "bound", "device") if key in config}
        solved = instance.constrained if config.get("constrained") else problem
        result = dem_jax.solve(solved, method, **arguments, **options)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt  # Half a run must not be saved as a whole one.
        numbers = {name: getattr(result, name) for name in _NUMBERS + _ARRAYS} | {"offset": problem.offset}
        objects = {key: value for key, value in solver.items() if key in result.options and is_target(value)}
        numbers |= {"options": result.options | objects, "feasible": result.feasible}
        if result.expected is None and result.factor is not None and is_plain(solved) and not solved.constraints:
            numbers["expected"] = expected_objective(problem, result.factor)
        if isinstance(instance, Arm):
            pose = instance.decode(result.x)
            numbers |= {"feasible": pose.feasible, "end_effector_error": pose.error}
        if isinstance(instance, LeastSquares):
            numbers |= {"planted_residual": instance.planted_residual, "errors": instance.decode(result.x).errors}
        return numbers

    return cell(folder, config, compute, problem)
