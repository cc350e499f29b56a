"""Improve any solver's samples, in the user's terms."""

import functools

import numpy as np
import scipy.sparse as sp

from dem_jax.core.problem import Problem
from dem_jax.driver import compiler, devices
from dem_jax.driver.archive import rank, scored
from dem_jax.driver.layout import layout_of
from dem_jax.driver.programs import polish_and_score
from dem_jax.driver.starts import Assignments, assignments_as_spins
from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.heuristics.repair import Flips


def polish(problem: Problem, samples: Assignments) -> np.ndarray:
    """Flip single variables of each sample until no flip improves it.

    With constraints, better means a smaller total violation, and only then a better objective. So a feasible sample
    stays feasible.

    Args:
        problem: the problem that the samples answer.
        samples: assignments from any solver, as rows, (count, n), or as dicts by label, or a `Result`, or a list of
            those.

    Returns:
        One row for each sample, (count, n). None is worse than it was.

    Example:
        >>> import dem_jax
        >>> dem_jax.polish(dem_jax.from_qubo([[-2, 1], [0, -3]]), [[0, 0]]).tolist()
        [[1, 1]]
    """
    spins = assignments_as_spins(problem, samples)
    if problem.constraints:
        flips = Flips(problem.to_qubo())
        return problem.from_bits([flips.descended(x > 0) for x in problem.from_spins(spins).T])
    layout = layout_of(problem)
    model, cpu = layout.model, devices.choose(None).loops[0]
    if model.matrix.nnz:
        before = model.restrict(spins)
        arguments = (layout.couplings(cpu), layout.padded(before))
        program = compiler.executable(polish_and_score, arguments, cpu).result()
        after = np.asarray(compiler.call(program, *arguments).spins)[: model.n]
        spins = model.lift(np.where(model.energies(after) <= model.energies(before), after, before))
    return problem.from_spins(spins).T


def fuse(problem: Problem, samples: Assignments) -> np.ndarray:
    """Fold samples into one, by swapping clusters of variables among them.

    Args:
        problem: the problem that the samples answer.
        samples: as for `polish`.

    Returns:
        An assignment, (n,), at least as good as the best of the samples, and feasible if any of them is.

    Example:
        >>> import dem_jax
        >>> dem_jax.fuse(dem_jax.from_qubo([[-2, 0], [0, -3]]), [[1, 0], [0, 1]]).tolist()
        [1, 1]
    """
    spins = assignments_as_spins(problem, samples)
    ranks = [rank(problem, scored(problem, x)) for x in problem.from_spins(spins).T]
    spins = spins[:, sorted(range(len(ranks)), key=ranks.__getitem__)]
    best = problem.from_spins(spins[:, 0])
    if not problem.n:
        return best
    if problem.constraints:
        bits = (problem.from_spins(spins).T > 0).astype(np.int64)
        fused = problem.from_bits(functools.reduce(Flips(problem.to_qubo()).fused, bits))
    else:
        fused = problem.from_spins(fuse_spins(sp.triu(problem.spin_form()[0], 1, format="csr"), spins))
    return fused if rank(problem, scored(problem, fused)) <= min(ranks) else best
