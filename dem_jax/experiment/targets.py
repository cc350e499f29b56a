"""From the `problem` and `solver` of a config to the objects that they stand for, which may be a user's own."""

import inspect
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import hydra

from dem_jax.algorithms import Algorithm
from dem_jax.experiment.schema import FAMILIES, SOLVE_OPTIONS, TARGET
from dem_jax.model.options import suggestion
from dem_jax.model.problem import Problem
from dem_jax.runs.files import flat


def make_instance(config: dict[str, Any]) -> Any:
    """A family's instance, or a problem."""
    arguments = _arguments(config)
    if TARGET not in config:
        return FAMILIES[config["name"]](**arguments)
    instance = _made(config[TARGET], arguments)
    if not isinstance(getattr(instance, "problem", instance), Problem):
        raise TypeError(f"{config[TARGET]} must give a dem_jax.Problem, not a {type(instance).__name__}")
    return instance


def problem_of(instance: Any) -> Problem:
    return instance if isinstance(instance, Problem) else instance.problem


def make_solver(config: dict[str, Any]) -> tuple[str | Algorithm[Any], dict[str, Any]]:
    """What `solve` takes as its solver, and its options. A target gets the keys that it names, and `solve` its own."""
    options = _arguments(config)
    if TARGET not in config:
        return config["name"], options
    options = {key: value for key, value in options.items() if value is not None or key not in SOLVE_OPTIONS}
    target = hydra.utils.get_object(config[TARGET])
    named = _parameters(target)
    own = {key: options.pop(key) for key in list(options) if key in named or key not in SOLVE_OPTIONS}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in named.values())
    if not takes_any and (unknown := next((key for key in own if key not in named), None)):
        raise TypeError(f"{config[TARGET]} has no option {unknown!r}.{suggestion(unknown, [*named, *SOLVE_OPTIONS])}")
    if not isinstance(method := _made(config[TARGET], own), Algorithm):
        raise TypeError(f"{config[TARGET]} must give a dem_jax.algorithms.Algorithm, not a {type(method).__name__}")
    return method, options


def make_executor(config: object) -> Executor:
    if not is_target(config):
        raise TypeError(f"executor needs a {TARGET}, such as concurrent.futures.ProcessPoolExecutor")
    return hydra.utils.instantiate(config, _convert_="all")


def packages_in(config: dict[str, Any]) -> set[str]:
    """Those of the functions that it names. They are the user's code, wherever they are installed."""
    named = (value for key, value in flat(config).items() if key.endswith(TARGET) or key == "callback")
    return {value.partition(".")[0] for value in named if isinstance(value, str)}


def is_target(value: object) -> bool:
    return isinstance(value, dict) and TARGET in value


def _arguments(config: dict[str, Any]) -> dict[str, Any]:
    """An argument may have a target of its own, as an optimizer does."""
    given = {key: value for key, value in config.items() if key not in ("name", TARGET)}
    return {key: hydra.utils.instantiate(it, _convert_="all") if is_target(it) else it for key, it in given.items()}


def _parameters(target: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(target).parameters
    except (TypeError, ValueError):  # It is no function, or has no signature.
        return {}


def _made(path: str, arguments: dict[str, Any]) -> Any:
    """A target is a function, or if there are no arguments it may be the object itself."""
    target = hydra.utils.get_object(path)
    return target(**arguments) if callable(target) or arguments else target
