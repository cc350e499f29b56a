"""Which keys a command line may set. A key is right if something reads it, with a plus sign or without."""

import re

from omegaconf import DictConfig, OmegaConf

from dem_jax.experiment.schema import GROUPS, TOP_KEYS
from dem_jax.model.options import suggestion


def left_to_each_cell(arguments: list[str]) -> list[str]:
    """The arguments, with `++` on the overrides that Hydra would refuse although their keys may be right.

    It refuses `+key` if the key exists. And it checks `solver.key` against the default solver if the solver is swept.
    """
    swept = [group for group in GROUPS if any(re.match(rf"{group}=.*[,(]", each) for each in arguments)]

    def forced(argument: str) -> str:
        key = argument.removeprefix("+").partition("=")[0]
        group, is_inside, _ = key.partition(".")
        is_ours = group in GROUPS if is_inside else key in TOP_KEYS and key not in GROUPS
        might_be_refused = argument.startswith("+") or group in swept
        return "++" + argument.removeprefix("+") if is_ours and might_be_refused else argument

    return [forced(each) for each in arguments]


def check_that_all_are_read(config: DictConfig) -> None:
    """A further key at the top is read if another refers to it. The problem and the solver check their own."""
    unresolved = OmegaConf.to_yaml(config)
    for key in map(str, config):
        if key not in TOP_KEYS and not re.search(rf"\$\{{\s*\.*{re.escape(key)}\b", unresolved):
            raise ValueError(f"nothing reads the key {key!r}.{suggestion(key, TOP_KEYS)}")
