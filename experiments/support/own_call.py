"""One call of `solve`, as the benchmark makes it in its own process and in a new one."""

import time
from typing import Any

import dem_jax
from dem_jax import Problem
from support.instances import is_as_good


def solved(problem: Problem, goal: float | None = None, **arguments: Any) -> dict[str, Any]:
    """With a `goal`, the solve is stopped once it is as good. It is not told of that goal, unlike of a `target`."""

    def has_arrived(answer: Any) -> bool:
        return goal is not None and answer.feasible and is_as_good(problem.sign, answer.objective, goal)

    result = dem_jax.solve(problem, callback=None if goal is None else has_arrived, **arguments)
    called = time.time() - result.seconds
    if result.stop_reason == "interrupted" and not has_arrived(result):
        raise KeyboardInterrupt
    numbers = {key: getattr(result, key) for key in ("objective", "feasible", "optimal", "seconds", "trace", "stage")}
    has_compiled = bool(result.compile_seconds or "background_compilations" in result.diagnostics)
    return numbers | {"called": called, "x": result.x.tolist(), "has_compiled": has_compiled}
