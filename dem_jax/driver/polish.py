"""One-flip descent in the user's terms."""

from typing import Any

import jax
import numpy as np

from dem_jax.core.problem import Problem
from dem_jax.driver.starts import assignments_as_spins
from dem_jax.maths.descent import descend
from dem_jax.solvers.model import model_of

_descend = jax.jit(descend)


def polish(problem: Problem, samples: Any) -> np.ndarray:
    """Each of `samples`, which take the forms that `fuse` does, after one-flip descent. The rows are never worse."""
    spins, model = assignments_as_spins(problem, samples), model_of(problem)
    if model.matrix.nnz:
        before = model.restrict(spins)
        after = np.asarray(_descend(model.couplings(jax.local_devices()[0]), before)).astype(np.int8)
        spins = model.lift(np.where(model.energies(after) <= model.energies(before), after, before))
    return problem.from_spins(spins).T
