"""Structured configs for the `problem` and `solver` groups, so that a mistyped key is an error.

They are generated from the option dataclasses and from the families' signatures, so defaults live only there.
"""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

import dem_jax
from dem_jax import families
from dem_jax.model.options import options_of
from dem_jax.runtime import solvers
from dem_jax.runtime.options import Options

FAMILIES: dict[str, Callable[..., Any]] = {
    "gaussian": families.gaussian,
    "random_maxcut": families.random_maxcut,
    "toroidal_maxcut": families.toroidal_maxcut,
    "subset_sum": families.random_subset_sum,
    "arm": families.random_arm,
    "deblurring": families.random_deblurring,
    "channel": families.channel,
    "quantisation": families.random_quantisation,
    "mesh": families.mesh_partition,
    "file": dem_jax.read,
}
GROUPS = ("problem", "solver")
TARGET = "_target_"
SOLVE_OPTIONS = tuple(options_of(Options))
"""Those that `solve` may take for an algorithm of the user's."""


@dataclass
class Arguments:
    """Those of `solve`, beside the problem, the solver and its options.

    Attributes:
        callback: the name of a function, such as `mine.report`.
        executor: has a `_target_` that makes one. It is shut down after the solve.
    """

    seed: int = 0
    time_limit: float | None = None
    target: float | None = None
    bound: bool = False
    prove: bool = False
    callback: str | None = None
    device: str | None = None
    executor: Any = None


@dataclass
class Solve(Arguments):
    """The whole config.

    Attributes:
        constrained: solve an arm with its constraints, in place of its penalties.
        store: the folder of the saved runs.
        reuse_old: take a saved run even if the code has changed since.
    """

    problem: Any = MISSING
    solver: Any = MISSING
    constrained: bool = False
    store: str = "outputs/solve"
    reuse_old: bool = False


SOLVE_ARGUMENTS = tuple(field.name for field in dataclasses.fields(Arguments))
TOP_KEYS = tuple(field.name for field in dataclasses.fields(Solve))


def _problem_config(name: str) -> type:
    fields: list[Any] = [("name", str, name)]
    for parameter in inspect.signature(FAMILIES[name]).parameters.values():
        kind = parameter.annotation if parameter.annotation in (int, str, int | None, str | None) else Any
        default = MISSING if parameter.default is parameter.empty else parameter.default
        fields.append((parameter.name, str if parameter.name == "path" else kind, default))
    return dataclasses.make_dataclass(f"{name}_problem", fields)


def _solver_config(name: str) -> type:
    fields: list[Any] = [("name", str, name)]
    for key, each in solvers.options(solvers.get(name)).items():
        fields.append((key, Any if each.rules.kind is object else each.rules.kind | None, each.default))
    return dataclasses.make_dataclass(f"{name}_solver", fields)


def register() -> None:
    store = ConfigStore.instance()
    store.store("solve_schema", Solve)
    for name in FAMILIES:
        store.store(f"{name}_schema", _problem_config(name), group="problem")
    for name in solvers.NAMES:
        store.store(f"{name}_schema", _solver_config(name), group="solver")
    own = {"name": "custom", TARGET: MISSING}  # Their other keys are the user's to add.
    store.store("custom_schema", own, group="problem")
    store.store("custom_schema", own | dict.fromkeys(SOLVE_OPTIONS), group="solver")


def defaults_for(config: dict[str, Any]) -> dict[str, Any]:
    """What each key that this config could leave out would then be."""
    problem, solver = config["problem"], config["solver"]
    defaults = _defaults_of(Solve) | {"solver": dict.fromkeys(SOLVE_OPTIONS)}
    if TARGET not in problem and problem.get("name") in FAMILIES:
        defaults["problem"] = _defaults_of(_problem_config(problem["name"]))
    if TARGET not in solver and solver.get("name") in solvers.NAMES:
        defaults["solver"] = _defaults_of(_solver_config(solver["name"]))
    return defaults


def _defaults_of(schema: type) -> dict[str, Any]:
    fields = dataclasses.fields(schema)
    return {each.name: each.default for each in fields if each.default != MISSING and each.name != "name"}


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
