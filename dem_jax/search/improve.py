"""One-flip descent and cluster fusion for samples from anywhere. Assignments are columns."""

import functools

import numpy as np
import scipy.sparse as sp

from dem_jax.core.problem import Problem, spin_columns
from dem_jax.core.recent import spin_form
from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.heuristics.repair import Flips
from dem_jax.runtime import compiler, devices
from dem_jax.runtime.layout import layout_of
from dem_jax.runtime.programs import polish_and_score
from dem_jax.search.pool import scored


def polished(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    if problem.constraints:
        flips = Flips(problem.to_qubo())
        return problem.from_bits([flips.descended(x > 0) for x in assignments.T]).T
    layout = layout_of(problem)
    model, cpu = layout.model, devices.choose(None).loops[0]
    if not model.matrix.nnz:
        return assignments
    before = model.restrict(spin_columns(problem, assignments))
    arguments = (layout.couplings(cpu), layout.padded(before))
    program = compiler.executable(polish_and_score, arguments, cpu).result()
    after = np.asarray(compiler.call(program, *arguments).spins)[: model.n]
    return problem.from_spins(model.lift(np.where(model.energies(after) <= model.energies(before), after, before)))


def fused(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    """One assignment, at least as good as the best."""
    ranks = [scored(problem, x).rank for x in assignments.T]
    ordered = assignments[:, sorted(range(len(ranks)), key=ranks.__getitem__)]
    if not problem.n:
        return ordered[:, 0]
    if problem.constraints:
        found = problem.from_bits(functools.reduce(Flips(problem.to_qubo()).fused, (ordered.T > 0).astype(np.int64)))
    else:
        found = problem.from_spins(fuse_spins(sp.triu(spin_form(problem)[0], 1, "csr"), spin_columns(problem, ordered)))
    return found if scored(problem, found).rank <= min(ranks) else ordered[:, 0]
