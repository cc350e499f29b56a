"""Frozen, checked options that know which of their fields a compiled program depends on."""

import dataclasses
import difflib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import jax
import numpy as np

from dem_jax.core.inputs import real_number

Role = Literal["host", "static", "traced", "energy"]
"""`static` options are compiled in. `traced` ones are arguments, so changing them does not recompile; `energy` ones
are too, and are given in the units of the user's objective. `host` options never reach the device."""


def option(
    default: Any,
    doc: str,
    role: Role = "host",
    *,
    least: float | None = None,
    above: float | None = None,
    below: float | None = None,
    choices: tuple[str, ...] = (),
) -> Any:
    """A field of an options class. A default of None is filled in from the problem."""
    rules = {"doc": doc, "role": role, "least": least, "above": above, "below": below, "choices": choices}
    return dataclasses.field(default=default, metadata=rules)


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    name, rules = field.name, field.metadata
    if field.type is bool:
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be true or false, not {value!r}")
        return bool(value)
    if field.type is str and value not in rules["choices"]:
        raise ValueError(f"{name} must be one of {', '.join(rules['choices'])}, not {value!r}")
    if field.type not in (int, float):
        return value
    if isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = real_number(value, name)
    if field.type is int:
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number, not {value!r}")
        number = int(value) if isinstance(value, numbers.Integral) else int(number)
    if rules["least"] is not None and number < rules["least"]:
        raise ValueError(f"{name} must be at least {rules['least']}, not {value!r}")
    if rules["above"] is not None and number <= rules["above"]:
        raise ValueError(f"{name} must be above {rules['above']}, not {value!r}")
    if rules["below"] is not None and number >= rules["below"]:
        raise ValueError(f"{name} must be below {rules['below']}, not {value!r}")
    return number


def suggestion(name: str, known: list[str]) -> str:
    """The end of an error message about an unknown name."""
    close = difflib.get_close_matches(name, known, n=1)
    return (f" Did you mean {close[0]!r}?" if close else "") + f" Choose from: {', '.join(known)}."


@dataclass(frozen=True, eq=False)
class Options:
    """What every solver takes. A subclass is a pytree whose leaves are its traced options."""

    steps: int = option(None, "length of one run; if unset, a time limit lengthens it", least=0)
    replicas: int = option(None, "independent searches, shared among the workers", least=1)
    initial: Any = option(None, "warm start: an assignment, a list of them, or a Result")
    keep: int = option(1, "how many of the best distinct answers to return", least=1)
    polish: bool = option(False, "finish every sample by one-flip descent")
    fuse: bool = option(False, "fold the samples into the best by cluster fusion")
    fill_time: bool = option(True, "use all of a time limit; if false, the limit only cuts the usual run short")
    layout: str = option(None, "how the couplings are stored", choices=("dense", "sparse"))
    workers: int = option(None, "threads: one per device, or per core on a single CPU device", least=1, below=1025)
    progress: bool = option(None, "show a progress bar; by default, only on a terminal")

    def __init_subclass__(cls) -> None:
        def names(*roles: Role) -> list[str]:
            return [field.name for field in dataclasses.fields(cls) if field.metadata["role"] in roles]

        def flatten(options: Options) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [getattr(options, name) for name in names("traced", "energy")]
            return leaves, tuple(getattr(options, name) for name in names("static"))

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Options:
            return cls(**dict(zip(names("static") + names("traced", "energy"), (*static, *leaves), strict=True)))

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @classmethod
    def parse(cls, given: Mapping[str, Any], solver: str) -> Self:
        """Check a user's options. None stands for the default."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        for name in given:
            if name not in fields:
                raise ValueError(f"{solver} has no option {name!r}.{suggestion(name, list(fields))}")
        return cls(**{name: _checked(fields[name], value) for name, value in given.items() if value is not None})

    def filled(self, **defaults: Any) -> Self:
        """A copy in which the options that are still None take these values."""
        return dataclasses.replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def for_device(self, energy_scale: float) -> Self:
        """A copy whose leaves are 32-bit scalars, with energies in the units of the scaled couplings."""
        leaves: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value, role = getattr(self, field.name), field.metadata["role"]
            if role in ("traced", "energy") and field.type is float:
                value = value / energy_scale if role == "energy" else value
                leaves[field.name] = np.float32(np.clip(value, 1e-30, 1e30) if value else 0)
            elif role == "traced":
                leaves[field.name] = np.int32(min(value, 2**30))
        return dataclasses.replace(self, **leaves)


@dataclass(frozen=True, eq=False)
class FactorOptions(Options):
    """What every solver takes that descends on a factor and then rounds it."""

    rank: int = option(None, "columns of the factor", least=1)
    rounds: int = option(None, "roundings of each factor", "static", least=1)
    factor: Any = option(None, "starting factor, such as another result's; the final one never has a worse expectation")
    record: bool = option(False, "return the expectation after each step, and the value of every rounding")

    @property
    def start_rank(self) -> int | None:
        return None if self.factor is None else int(np.shape(self.factor)[1])
