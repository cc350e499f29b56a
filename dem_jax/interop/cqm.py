"""dimod's constrained models as problems."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dem_jax.core import inputs
from dem_jax.core.constraints import NOT_BINARY, QUADRATIC_ROWS
from dem_jax.core.problem import Problem, from_entries
from dem_jax.interop.bqm import import_dimod


def from_cqm(cqm: Any, sense: str = "min") -> Problem:
    """The problem of a `dimod.ConstrainedQuadraticModel` with binary variables and hard, linear constraints.

    Args:
        cqm: the model. If all its variables are spins, the problem is an Ising model. If only some are, each of those
            becomes x = (s + 1) / 2.
        sense: "min" or "max".

    Returns:
        A `Problem` with the model's variables in their order, and its constraints under their labels.

    Example:
        >>> import dem_jax, dimod
        >>> cqm, (x, y) = dimod.CQM(), dimod.Binaries("xy")
        >>> cqm.set_objective(2 * x + y)
        >>> _ = cqm.add_constraint(x + y >= 1, label="one")
        >>> dem_jax.from_cqm(cqm).violations([0, 0])
        {'one': 1.0}
    """
    dimod = import_dimod()
    if not isinstance(cqm, dimod.ConstrainedQuadraticModel):
        raise TypeError(f"from_cqm needs a dimod.ConstrainedQuadraticModel, not a {type(cqm).__name__}")
    _check_kinds(cqm)
    labels = tuple(cqm.variables)
    spins = spins_of(cqm)
    is_ising = bool(spins) and len(spins) == len(labels)
    if spins and not is_ising:
        cqm = cqm.spin_to_binary(inplace=False)

    position, linear = {label: j for j, label in enumerate(labels)}, np.zeros(len(labels))
    for label, bias in inputs.field_values(dict(cqm.objective.iter_linear())).items():
        linear[position[label]] = bias
    entries = inputs.labelled_entries(list(cqm.objective.iter_quadratic()), labels, "the objective")
    problem = from_entries("ising" if is_ising else "qubo", entries, linear, cqm.objective.offset, sense)

    rows, lower, upper = [], [], []
    for constraint in cqm.constraints.values():
        limit, relation = constraint.rhs - constraint.lhs.offset, constraint.sense.value
        rows.append(dict(constraint.lhs.iter_linear()))
        lower.append(None if relation == "<=" else limit)
        upper.append(None if relation == ">=" else limit)
    problem = problem.subject_to(rows, lower, upper, list(cqm.constraints)) if rows else problem
    for label in [label for label in labels if cqm.lower_bound(label) == cqm.upper_bound(label)]:
        problem = problem.subject_to({label: 1}, cqm.lower_bound(label), cqm.upper_bound(label), [("bound", label)])
    return problem


def spins_of(cqm: Any) -> list[Hashable]:
    return [label for label in cqm.variables if cqm.vartype(label).name == "SPIN"]


def _check_kinds(cqm: Any) -> None:
    for label in cqm.variables:
        kind, low, high = cqm.vartype(label).name, cqm.lower_bound(label), cqm.upper_bound(label)
        if kind == "REAL" or (kind == "INTEGER" and not {low, high} <= {0, 1}):
            word = "continuous" if kind == "REAL" else "integer"
            raise ValueError(f"the variable {label!r} is {word}, from {low:g} to {high:g}. {NOT_BINARY}")
    for label, constraint in cqm.constraints.items():
        if constraint.lhs.is_soft():
            way_round = "Add it again without a weight, or add its penalty to the objective."
            raise ValueError(f"the constraint {label!r} is soft, and only hard ones are supported. {way_round}")
        if any(bias for _, _, bias in constraint.lhs.iter_quadratic()):
            raise ValueError(
                f"the constraint {label!r} is quadratic, and only linear ones are supported. {QUADRATIC_ROWS}"
            )
