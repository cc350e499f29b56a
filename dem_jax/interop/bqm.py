"""Problems as dimod models, and back."""

from typing import Any

import numpy as np

from dem_jax.model.inputs import Entries, real_number
from dem_jax.model.problem import Problem, from_entries


def import_dimod() -> Any:
    try:
        import dimod
    except ImportError:
        raise ImportError(
            'this needs the dimod extra: run pip install ".[dimod]" in a checkout, or pip install dimod'
        ) from None
    return dimod


def from_bqm(bqm: Any, sense: str = "min") -> Problem:
    """The problem of a `dimod.BinaryQuadraticModel`, with its variables in the model's order.

    Args:
        bqm: the model.
        sense: "min" or "max".

    Returns:
        A `Problem` whose objective is the model's energy.

    Example:
        >>> import dem_jax, dimod
        >>> dem_jax.from_bqm(dimod.BQM({"a": 1}, {}, 2, "SPIN")).evaluate({"a": -1})
        1.0
    """
    dimod = import_dimod()
    if not isinstance(bqm, dimod.BinaryQuadraticModel):
        hint = "; use from_cqm, or sample_cqm" if isinstance(bqm, dimod.ConstrainedQuadraticModel) else ""
        raise TypeError(f"from_bqm needs a dimod.BinaryQuadraticModel, not a {type(bqm).__name__}{hint}")
    labels = tuple(bqm.variables)
    linear, (rows, cols, values), offset = bqm.to_numpy_vectors(labels)
    linear, values = np.asarray(linear, np.float64), np.asarray(values, np.float64)
    for i in np.flatnonzero(~np.isfinite(linear))[:1]:
        real_number(linear[i], f"the bias of {labels[i]!r}")
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        real_number(values[k], f"the bias of ({labels[rows[k]]!r}, {labels[cols[k]]!r})")
    kind = "ising" if bqm.vartype is dimod.SPIN else "qubo"
    return from_entries(kind, Entries(labels, rows, cols, values), linear, offset, sense)


def to_bqm(problem: Problem) -> Any:
    """A `dimod.BinaryQuadraticModel` with the same labels. dimod minimises, so a "max" problem's energy is negated.

    Args:
        problem: one without constraints, which such a model cannot hold.

    Returns:
        A BINARY model for a QUBO, and otherwise a SPIN one.

    Example:
        >>> import dem_jax
        >>> float(dem_jax.to_bqm(dem_jax.from_qubo([[2]], sense="max")).energy({0: 1}))
        -2.0
    """
    dimod, problem = import_dimod(), problem if problem.kind == "integer" else problem._discrete
    if problem.constraints:
        raise ValueError("a BQM cannot hold this problem's constraints; pass problem.with_penalties() instead")
    model = problem if problem.kind == "qubo" else problem.to_ising()
    pairs, sign = model.quadratic.tocoo(), problem.sign
    return dimod.BinaryQuadraticModel.from_numpy_vectors(
        sign * model.linear,
        (pairs.row, pairs.col, sign * pairs.data),
        sign * model.offset,
        "BINARY" if problem.kind == "qubo" else "SPIN",
        variable_order=list(problem.labels),
    )
