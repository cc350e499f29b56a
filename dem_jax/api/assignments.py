"""The forms in which a user may hand in assignments."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dem_jax.api.result import Result
from dem_jax.model import frames
from dem_jax.model.problem import Problem

Assignment: TypeAlias = ArrayLike | Mapping[Hashable, int] | Result
Assignments: TypeAlias = Assignment | Sequence[Assignment]


def as_columns(problem: Problem, given: Any) -> np.ndarray:
    """One assignment, several, or a Result, checked."""
    if isinstance(given, Result):
        given = [dict(zip(given.labels, x.tolist(), strict=True)) for x in given.samples]
    if frames.is_frame(given):
        given = frames.assignments_in(given, problem.labels)
    if not isinstance(given, Mapping) and not hasattr(given, "__len__"):
        raise TypeError(f"expected an assignment, a list of them or a Result, not {given!r}")
    rows = [given] if isinstance(given, Mapping) or frames.is_series(given) else list(given)
    if not rows or not (isinstance(rows[0], Mapping | Result) or np.ndim(rows[0])):
        rows = [given]
    return np.stack([problem._assignment(row.assignment if isinstance(row, Result) else row) for row in rows], axis=1)
