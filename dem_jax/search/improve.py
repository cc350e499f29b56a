"""Descent by single flips or steps, and cluster fusion for samples from anywhere. Assignments are columns."""

import functools

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.heuristics.steps import Steps
from dem_jax.model.problem import Problem, is_discrete, is_plain, spin_columns
from dem_jax.model.recent import spin_form
from dem_jax.runtime import loading
from dem_jax.search.answers import scored
from dem_jax.search.rescoring import Rescoring
from dem_jax.transforms.base import Transform
from dem_jax.transforms.discrete import towards_discrete


def local_search(problem: Problem) -> tuple[Transform, Steps | Rescoring]:
    """One that runs on the host and sees every row, and the form of the problem that it takes."""
    form = towards_discrete(problem)
    return form, Steps(form.problem) if is_discrete(form.problem) else Rescoring(form.problem)


def polished(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    if problem.constraints or not is_plain(problem):
        form, search = local_search(problem)
        found = form.lift(
            np.column_stack([search.descended(x) for x in form.restrict(assignments).T])
        ).astype(np.int64)
        if is_discrete(problem):
            return found
        # The form has other rows, so it may rank two infeasible assignments otherwise.
        pairs = zip(found.T, assignments.T, strict=True)
        return np.column_stack([min(pair, key=lambda x: scored(problem, x).rank) for pair in pairs])
    loading.load()
    from dem_jax.runtime import compiler, devices
    from dem_jax.runtime.layout import layout_of
    from dem_jax.runtime.programs import polish_and_score

    layout = layout_of(problem)
    model, cpu = layout.model, devices.choose(None).cpus[0]
    if not model.entries:
        return assignments
    before = model.restrict(spin_columns(problem, assignments))
    arguments = (layout.couplings_in_blocks(cpu), layout.padded(before))
    program = compiler.executable(polish_and_score, arguments, cpu).result()
    after = np.asarray(compiler.call(program, *arguments).spins)[: model.n]
    return problem.from_spins(
        model.lift(np.where(model.energies(after) <= model.energies(before), after, before))
    )


def fused(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    """One assignment, at least as good as the best."""
    ranks = [scored(problem, x).rank for x in assignments.T]
    ordered = assignments[:, sorted(range(len(ranks)), key=ranks.__getitem__)]
    if not problem.n:
        return ordered[:, 0]
    if problem.constraints or not is_plain(problem):
        form, search = local_search(problem)
        found = form.lift(
            functools.reduce(search.fused, form.restrict(ordered).T.astype(np.int64))[:, None]
        )[:, 0]
    else:
        found = problem.from_spins(
            fuse_spins(sp.triu(spin_form(problem)[0], 1, "csr"), spin_columns(problem, ordered))
        )
    return found if scored(problem, found).rank <= min(ranks) else ordered[:, 0]
