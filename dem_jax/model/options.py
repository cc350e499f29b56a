"""Options as dataclass fields that know how to check a value, and whether a compiled program depends on it."""

import dataclasses
import difflib
import inspect
import numbers
import re
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dem_jax.model.inputs import real_number


class Rules(NamedTuple):
    """What an option may be.

    Attributes:
        kind: int, float, bool or str; tuple, for a tree of arrays; or object, for what its user checks.
        static: whether it is compiled in. If not it is an argument, so it may be traced and changes without compiling.
        energy: whether it is in the units of the objective, and so scales with Q.
        least: the smallest value allowed.
        above: a limit that values must exceed.
        below: a limit that values must stay under.
        choices: the words allowed.
    """

    kind: type
    static: bool = False
    energy: bool = False
    least: float | None = None
    above: float | None = None
    below: float | None = None
    choices: tuple[str, ...] = ()

    def checked(self, name: str, value: object) -> object:
        """`value` as a plain Python value of its kind."""
        if self.kind is bool:
            if getattr(value, "ndim", 0) or not (isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_):
                raise TypeError(f"{name} must be true or false, not {value!r}")
            return bool(value)
        if self.kind is str and value not in self.choices:
            raise ValueError(f"{name} must be one of {', '.join(self.choices)}, not {value!r}")
        return self._checked_number(name, value) if self.kind in (int, float) else value

    def _checked_number(self, name: str, value: object) -> float:
        if isinstance(value, bool):
            raise TypeError(f"{name} must be a number, not {value!r}")
        number = real_number(value, name)
        if self.kind is int:
            if not number.is_integer():
                raise ValueError(f"{name} must be a whole number, not {value!r}")
            number = int(value) if isinstance(value, numbers.Integral) else int(number)
        if self.least is not None and number < self.least:
            raise ValueError(f"{name} must be at least {self.least}, not {value!r}")
        if self.above is not None and number <= self.above:
            raise ValueError(f"{name} must be above {self.above}, not {value!r}")
        if self.below is not None and number >= self.below:
            raise ValueError(f"{name} must be below {self.below}, not {value!r}")
        return number


class Option(NamedTuple):
    """An option as the command and the configs list it. A default of None is filled in from the problem."""

    default: object
    rules: Rules
    doc: str


def option(kind: type, default: object = None, **rules: Any) -> Any:
    """A dataclass field with these `Rules`."""
    return dataclasses.field(default=default, metadata={"rules": Rules(kind, **rules)})


def rules_of(cls: type) -> dict[str, Rules]:
    return {field.name: field.metadata["rules"] for field in dataclasses.fields(cls) if "rules" in field.metadata}


def options_of(cls: type) -> Mapping[str, Option]:
    """The options of a dataclass, each with its entry under "Args:" in the docstring."""
    return _options_of(cls)


@cache
def _options_of(cls: type) -> Mapping[str, Option]:
    entries = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(cls) or "", re.MULTILINE)
    docs = {name: " ".join(text.split()) for name, text in entries}
    return {name: Option(getattr(cls, name), rules, docs.get(name, "")) for name, rules in rules_of(cls).items()}


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of an error message about an unknown name."""
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    return (f" Did you mean {close[0]!r}?" if close else "") + f" Choose from: {', '.join(names)}."
