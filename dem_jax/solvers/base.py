"""The shape that every solver has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from dem_jax.core.problem import Problem
from dem_jax.maths.base import Couplings
from dem_jax.maths.rounding import round_factor
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import Options


class Tick(NamedTuple):
    """Where a step stands in its run. Schedules follow `progress`, so that the driver can fit them to the clock."""

    key: Array
    number: Array  # of steps before this one
    progress: Array  # after this step: 1 on the last
    increment: Array  # of the progress, by this step
    seconds: Array  # left for this run, or infinity


@dataclass(frozen=True)
class Kernels:
    """The pure functions of a solver.

    Attributes:
        init: (couplings, options, key, start) ↦ state. `start` is a factor if `factor` is set, else a block of spins.
        step: (couplings, options, state, tick) ↦ state.
        sample: (couplings, options, state, key) ↦ spins, as columns.
        factor: state ↦ its factor. Such a state is one replica; any other holds a block of them.
        converged: state ↦ whether further steps are useless.
        report: state ↦ diagnostics by name.
        calls_host: whether a step calls back to the host, and so may take any time.
    """

    init: Callable[[Couplings, Any, Array, Array], Any]
    step: Callable[[Couplings, Any, Any, Tick], Any]
    sample: Callable[[Couplings, Any, Any, Array], Array]
    factor: Callable[[Any], Array] | None = None
    converged: Callable[[Any], Array] | None = None
    report: Callable[[Any], dict[str, Any]] | None = None
    calls_host: bool = False


class Stage(NamedTuple):
    """One run of one solver within a round."""

    solver: "Solver"
    options: Any
    start: Literal["fresh", "best", "previous"] = "fresh"
    share: float = 1.0  # of the round's time, when the clock decides
    spare: bool = False  # runs only to use up a time limit


class Plan(NamedTuple):
    """Stages that run in turn, in rounds that grow longer."""

    stages: tuple[Stage, ...]
    rounds: int = 1  # without a time limit
    longest: float = float("inf")  # the most that steps may be multiplied by; past it, restarts pay better


@dataclass(frozen=True)
class Solver:
    """An entry of the table of solvers. It has `kernels`, or a `plan` made of other solvers, or is `external`.

    Attributes:
        resolve: (model, options) ↦ the options with every default filled in from the model.
        floats: (model, options) ↦ about how many numbers a run holds at once, for the memory limit.
        plan: (model, options as the user gave them) ↦ the stages. By default, this solver alone.
        stretches: whether a longer run gives better answers, so that a time limit should lengthen it.
        presolves: whether to take out decided variables first, and enumerate what is left if it is tiny.
        external: (problem, seed) ↦ assignments as columns, from another library.
    """

    name: str
    summary: str
    options: type[Options]
    resolve: Callable[[Model, Any], Any]
    kernels: Kernels | None = None
    floats: Callable[[Model, Any], int] = lambda model, options: 8 * model.n * options.replicas
    plan: Callable[[Model, Any], Plan] | None = None
    stretches: bool = True
    presolves: bool = False
    external: Callable[[Problem, int], np.ndarray] | None = None


def round_state(couplings: Couplings, options: Any, state: Any, key: Array) -> Array:
    """The `sample` of a solver whose state has a `factor`."""
    return round_factor(key, state.factor, options.rounds)


def factor_floats(model: Model, options: Any) -> int:
    return options.replicas * (model.n * (8 * options.rank + 4 * options.rounds) + 4 * model.entries)


def replicas_for_tiny(model: Model) -> int:
    """Replicas of a problem with a handful of spins cost next to nothing, and guard against one unlucky start."""
    return 16 if model.n <= 8 else 1


def affordable_rounds(model: Model, wanted: int) -> int:
    """`wanted` roundings, or fewer where they would fill memory."""
    return max(32, min(wanted, 2**24 // model.n // 32 * 32))
