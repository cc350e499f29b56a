"""The ways in which a user may give the values of a problem's variables."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from dem_jax.model.bounds import LARGEST_VALUE, NEARLY_WHOLE, Bounds
from dem_jax.model.inputs import real_array, real_number


def checked_values(
    x: Any, kind: str, labels: Sequence[Hashable], bounds: Bounds, continuous: Sequence[Hashable]
) -> np.ndarray:
    """Those of the discrete variables, and then those of the `continuous` ones, or NaN where none is given.

    `x` is a dict by label, or lists the values of the discrete variables, or those of all.
    """
    n, of_continuous = len(labels), np.full(len(continuous), np.nan)
    if isinstance(x, Mapping):
        _check_keys(x, labels, continuous)
        for j, label in enumerate(continuous):
            of_continuous[j] = real_number(x[label], f"the value of {label!r}") if label in x else np.nan
        x = [x[label] for label in labels]
    values = real_array(x, "the assignment")
    if continuous and values.shape == (n + len(continuous),):
        values, of_continuous = values[:n], values[n:]
    with np.errstate(invalid="ignore"):
        values = np.where(np.abs(values - np.rint(values)) <= NEARLY_WHOLE, np.rint(values), values)
    if kind != "integer" and values.ndim == 1:
        _check_two_values(values, kind)
    if values.shape != (n,):
        raise ValueError(f"the assignment must have {n} values, but its shape is {values.shape}")
    if kind == "integer":
        _check_integers(values, labels, bounds)
    return np.append(values, of_continuous)


def _check_keys(x: Mapping[Hashable, Any], labels: Sequence[Hashable], continuous: Sequence[Hashable]) -> None:
    if missing := [label for label in labels if label not in x]:
        raise ValueError(f"the assignment has no value for variable {missing[0]!r}")
    if len(x) != len(labels):
        known = {*labels, *continuous}
        for key in (key for key in x if key not in known):
            raise ValueError(f"the problem has no variable {key!r}")


def _check_two_values(values: np.ndarray, kind: str) -> None:
    low = 0 if kind == "qubo" else -1
    for j in np.flatnonzero((values != low) & (values != 1))[:1]:
        raise ValueError(
            f"the assignment has the value {values[j]:g} at position {j}, but {kind} variables are {low} or 1"
        )


def _check_integers(values: np.ndarray, labels: Sequence[Hashable], bounds: Bounds) -> None:
    lower, upper = np.clip(bounds, -LARGEST_VALUE, LARGEST_VALUE)
    for j in np.flatnonzero(~((lower <= values) & (values <= upper) & (values == np.rint(values))))[:1]:
        raise ValueError(
            f"the assignment gives {labels[j]!r} the value {values[j]:.15g}, "
            f"but it is a whole number from {lower[j]:.0f} to {upper[j]:.0f}"
        )
