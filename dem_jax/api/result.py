"""What a solve returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dem_jax.api.display import as_html


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An answer, in the user's terms and in float64.

    Attributes:
        x: the best assignment, in the order of `labels`: 0/1 for a QUBO, ±1 for Ising and MaxCut, or integers.
        objective: `problem.evaluate(x)`. It has the prices of soft constraints, and no other penalty.
        bound: with `bound=True` or `prove=True`, or after a proof that was not asked for, a value that no
            feasible assignment can beat.
        stop_reason: "steps", "converged", "time_limit", "target" or "interrupted".
        solver: the name of what ran.
        options: its options, with the values that it used.
        seed: the seed.
        seconds: the wall time of the whole call.
        compile_seconds: the part of it spent compiling.
        labels: the variables' names.
        kind: the problem's kind.
        sense: the problem's sense.
        stage: what found `x`: the name of a solver or a subsolver, or "fusion", "descent", "exact" or "initial".
        samples: up to `keep` distinct assignments as rows, best first.
        objectives: their objectives.
        trace: (seconds, objective) at each better feasible answer.
        plan: for `auto`, the name and first-round options of each solver that it ran.
        notes: anything that the user should know about this run, in words.
        diagnostics: counts and times, summed over all runs, with "NAME seconds" and "NAME gains" for each subsolver.
        factor: from a solver that has one, the factor whose rounding was best. An extra spin is its last row.
        expected: with `record=True`, the mean objective of that factor's roundings.
        history: with `record=True`, that mean at the start and after each step.
        values: with `record=True`, the objective of each rounding, before any polish.
        violations: the hard constraints that `x` breaks, by name, and how far each is outside its limits.
        optimal: whether it is proven that no assignment is better.
        bound_trace: (seconds, bound) at each better bound.
        infeasible: whether it is proven that no assignment keeps every constraint.
        conflict: then the names of a few constraints that cannot hold together. Otherwise it is empty.
        continuous: the best values of a model's continuous variables for `x`, by label. They are not among `labels`.
        unbounded: whether it is proven that the objective can improve without end. Then `x` is some feasible answer.
    """

    x: np.ndarray
    objective: float
    bound: float | None
    stop_reason: str
    solver: str
    options: dict[str, Any]
    seed: int
    seconds: float
    compile_seconds: float
    labels: tuple[Hashable, ...]
    kind: str
    sense: str
    stage: str
    samples: np.ndarray
    objectives: np.ndarray
    trace: tuple[tuple[float, float], ...] = ()
    plan: tuple[tuple[str, dict[str, Any]], ...] = ()
    notes: tuple[str, ...] = ()
    diagnostics: dict[str, float] = field(default_factory=dict)
    factor: np.ndarray | None = None
    expected: float | None = None
    history: np.ndarray | None = None
    values: np.ndarray | None = None
    violations: dict[Hashable, float] = field(default_factory=dict)
    optimal: bool = False
    bound_trace: tuple[tuple[float, float], ...] = ()
    infeasible: bool = False
    conflict: tuple[Hashable, ...] = ()
    continuous: dict[Hashable, float] = field(default_factory=dict)
    unbounded: bool = False

    @property
    def feasible(self) -> bool:
        """Whether `x` keeps every hard constraint. If not, it is the nearest that was found; see also `infeasible`."""
        return not self.violations

    @property
    def gap(self) -> float | None:
        """The most by which the optimum can be better than `objective`, if there is a bound and `x` is feasible."""
        return None if self.bound is None or self.violations else abs(self.bound - self.objective)

    @property
    def assignment(self) -> dict[Hashable, int]:
        """`x` by label."""
        return dict(zip(self.labels, self.x.tolist(), strict=True))

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        bound = ", optimal=True" if self.optimal else "" if self.bound is None else f", bound={self.bound:.12g}"
        bound += ", unbounded=True" * self.unbounded
        feasible = "" if self.feasible else ", feasible=False" + ", infeasible=True" * self.infeasible
        return (
            f"Result(objective={self.objective:.12g}{feasible}{bound}, x={np.array2string(self.x, threshold=16)}, "
            f"solver={self.solver!r}, stop_reason={self.stop_reason!r}, seconds={self.seconds:.3g})"
        )
