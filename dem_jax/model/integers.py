"""`from_integers`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from dem_jax.model import frames, inputs
from dem_jax.model.bounds import Bounds, check_some_value_fits, whole_bounds
from dem_jax.model.inputs import MatrixLike, VectorLike
from dem_jax.model.problem import Problem, on_integers


def from_integers(
    Q: "MatrixLike | None",
    linear: "VectorLike | None" = None,
    *,
    lower: "float | VectorLike | None" = 0,
    upper: "float | VectorLike | None" = None,
    offset: float = 0.0,
    sense: str = "min",
) -> Problem:
    """The problem `x @ Q @ x + linear @ x + offset` over whole numbers with `lower <= x <= upper`.

    Args:
        Q: (n, n), in any form of `from_qubo`'s Q, or None. Its diagonal holds the coefficients of the squares.
        linear: a vector, (n,), a dict or a pandas series keyed by labels, or None.
        lower: one number for all variables, one for each, or a dict by label, in which a missing one is 0.
            None is no bound.
        upper: likewise, but a missing one is no bound.
        offset: a constant term.
        sense: "min" or "max".

    Returns:
        A `Problem` of n variables. It is a QUBO if all of them go from 0 to 1.

    Example:
        >>> import dem_jax
        >>> dem_jax.from_integers([[1, 1], [0, 2]], [-4, 0], lower=-5, upper=5).evaluate([3, -1])
        -4.0
    """
    entries, fields = inputs.ising_terms(linear, Q, "linear", "Q")
    labels, offset = entries.labels, inputs.real_number(offset, "offset")
    least, most = _one_each(lower, "lower", labels, missing=0.0), _one_each(upper, "upper", labels, missing=np.inf)
    check_some_value_fits(Bounds(least, most), labels)
    bounds = whole_bounds(Bounds(least, most))
    for j in np.flatnonzero(bounds.ranges < 0)[:1]:
        raise ValueError(f"no whole number lies between {least[j]:g} and {most[j]:g}, the bounds of {labels[j]!r}")
    return on_integers(sense, np.zeros(len(labels)) + fields, entries.matrix(), offset, labels, bounds)


def _one_each(given: Any, side: str, labels: Sequence[Hashable], missing: float) -> np.ndarray:
    if frames.is_series(given):
        by_label = frames.as_dict(given, side, gap=missing)
        given = dict(zip(frames.aligned(list(by_label), labels), by_label.values(), strict=True))
    if isinstance(given, Mapping):
        if unknown := given.keys() - set(labels):
            hint = "a variable needs an entry in Q or linear, which may be 0"
            raise ValueError(f"{side} has the label {unknown.pop()!r}, but the problem has no such variable; {hint}")
        given = [given.get(label, missing) for label in labels]
    values = inputs.real_array((-np.inf if side == "lower" else np.inf) if given is None else given, side)
    if values.shape not in ((), (len(labels),)):
        count = len(labels)
        raise ValueError(
            f"{side} must be one number, or one for each of {count} variables; its shape is {values.shape}"
        )
    return np.broadcast_to(values, len(labels))
