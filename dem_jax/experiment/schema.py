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
    "mesh": families.mesh_partition,
    "file": dem_jax.read,
}
ADDED_WITH_PLUS = {"sa": ("row_heating",), "dem_exact": ("merge_rows",), "dem_angle": ("merge_rows",)}
"""Options that are set as `+solver.row_heating=1`, since a further key would rename all the solver's saved runs."""
TARGET = "_target_"
SOLVE_OPTIONS = tuple(name for name, each in options_of(Options).items() if each.rules.kind is not object)
"""Those that `solve` may take for an algorithm of the user's."""


@dataclass
class Solve:
    problem: Any = MISSING
    solver: Any = MISSING
    seed: int = 0
    time_limit: float | None = None
    target: float | None = None
    bound: bool = False
    device: str | None = None
    store: str = "outputs/solve"


def _problem_config(name: str, make: Callable[..., Any]) -> type:
    fields: list[Any] = [("name", str, name)]
    for parameter in inspect.signature(make).parameters.values():
        if make is dem_jax.read and parameter.kind is parameter.KEYWORD_ONLY:
            continue  # A further key would rename the saved runs of every file.
        kind = parameter.annotation if parameter.annotation in (int, str, int | None, str | None) else Any
        default = MISSING if parameter.default is parameter.empty else parameter.default
        fields.append((parameter.name, str if parameter.name == "path" else kind, default))
    return dataclasses.make_dataclass(f"{name}_problem", fields)


def _solver_config(name: str) -> type:
    plain = {key: each for key, each in solvers.options(solvers.get(name)).items() if each.rules.kind is not object}
    keys = [key for key in plain if key not in ADDED_WITH_PLUS.get(name, ())]
    fields: list[Any] = [(key, plain[key].rules.kind | None, plain[key].default) for key in keys]
    return dataclasses.make_dataclass(f"{name}_solver", [("name", str, name), *fields])


def register() -> None:
    store = ConfigStore.instance()
    store.store("solve_schema", Solve)
    for name, make in FAMILIES.items():
        store.store(f"{name}_schema", _problem_config(name, make), group="problem")
    for name in solvers.NAMES:
        store.store(f"{name}_schema", _solver_config(name), group="solver")
    own = {"name": "custom", TARGET: MISSING}  # Their other keys are the user's to add.
    store.store("custom_schema", own, group="problem")
    store.store("custom_schema", own | dict.fromkeys(SOLVE_OPTIONS), group="solver")


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
