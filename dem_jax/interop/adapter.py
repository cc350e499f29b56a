"""Any dimod sampler as a solver."""

import weakref
from typing import Any

import numpy as np

from dem_jax.interop.bqm import to_bqm
from dem_jax.model.problem import Problem
from dem_jax.runtime.solvers import Solver


def from_sampler(sampler: Any, **parameters: Any) -> Solver:
    """A solver for `solve` that calls `sampler.sample(bqm, **parameters)`, and rescores what comes back.

    The sampler gets a seed if it lists `seed` among its parameters. Under a time limit it is called again while
    another call would fit, so take care with samplers that charge by the call. A call cannot be cut short.

    Args:
        sampler: an instance of a dimod sampler.
        **parameters: what each call of it is given.

    Returns:
        A value for the `solver` of `solve`.

    Example:
        >>> import dem_jax, dimod
        >>> dem_jax.solve(dem_jax.from_qubo([[-2]]), dem_jax.from_sampler(dimod.ExactSolver())).objective
        -2.0
    """
    if isinstance(sampler, type) or not callable(getattr(sampler, "sample", None)):
        raise TypeError(f"from_sampler needs an instance of a dimod sampler, not {sampler!r}")
    name = type(sampler).__name__
    models: weakref.WeakKeyDictionary[Problem, Any] = weakref.WeakKeyDictionary()

    def sample(problem: Problem, seed: int) -> np.ndarray:
        if not problem.n:
            return np.zeros((0, 1), np.int64)
        if problem not in models:
            models[problem] = to_bqm(problem)
        seeded = {"seed": seed} if "seed" in (getattr(sampler, "parameters", None) or ()) else {}
        found = sampler.sample(models[problem], **(seeded | parameters))
        if not len(found):
            raise ValueError(f"{name} returned no samples")
        found = found.change_vartype(models[problem].vartype, inplace=False)
        return found.record.sample[:, [found.variables.index(label) for label in problem.labels]].T

    return Solver(name, external=sample)
