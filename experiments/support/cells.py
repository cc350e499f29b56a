"""The cell that most experiments are made of: one solve."""

from collections.abc import Callable
from typing import Any

import dem_jax
from dem_jax import runs
from dem_jax.families.kinematics import Arm
from support.schema import make_instance, problem_of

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


def solve_cell(folder: str, config: dict[str, Any], cell: Callable[..., runs.Run] = runs.cell) -> runs.Run:
    """`config` has a `problem` and a `solver`, each with a `name`, and any of `solve`'s own arguments."""
    try:
        instance = make_instance(config["problem"])
    except (ValueError, TypeError) as error:
        failure = error

        def fail() -> dict[str, Any]:
            raise failure

        return runs.cell(folder, config, fail)
    problem = problem_of(instance)

    def compute() -> dict[str, Any]:
        options = {key: value for key, value in config["solver"].items() if key != "name"}
        arguments = {key: config[key] for key in ("seed", "time_limit", "target", "bound") if key in config}
        result = dem_jax.solve(problem, config["solver"]["name"], **arguments, **options)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt  # Half a run must not be saved as a whole one.
        numbers = {name: getattr(result, name) for name in _NUMBERS + _ARRAYS} | {"offset": problem.offset}
        if isinstance(instance, Arm):
            pose = instance.decode(result.x)
            numbers |= {"feasible": pose.feasible, "end_effector_error": pose.error}
        return numbers

    return cell(folder, config, compute, problem)
