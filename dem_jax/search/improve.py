"""Improve assignments that may come from anywhere. They are given as columns.

`polished` takes each of them downhill, by single flips or steps. `fused` makes one of them all, by
taking the better side of each cluster in which they differ.

A plain problem without rows is treated as spins. Any other goes to `local_search`.
"""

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
    search = Steps(form.problem) if is_discrete(form.problem) else Rescoring(form.problem)
    return form, search


def polished(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    """Each assignment after a descent."""
    if _needs_local_search(problem):
        return _polished_on_the_host(problem, assignments)
    return _polished_as_spins(problem, assignments)


def _polished_on_the_host(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    form, search = local_search(problem)
    descended = [search.descended(x) for x in form.restrict(assignments).T]
    found = form.lift(np.column_stack(descended)).astype(np.int64)
    if is_discrete(problem):
        return found
    # The form has other rows, so it may rank two infeasible assignments otherwise.
    pairs = zip(found.T, assignments.T, strict=True)
    return np.column_stack([min(pair, key=lambda x: scored(problem, x).rank) for pair in pairs])


def _polished_as_spins(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    loading.load()
    from dem_jax.runtime import compiler, devices
    from dem_jax.runtime.layout import layout_of
    from dem_jax.runtime.programs import polish_and_score

    layout = layout_of(problem)
    model = layout.model
    cpu = devices.choose(None).cpus[0]
    if not model.entries:
        return assignments
    before = model.restrict(spin_columns(problem, assignments))
    arguments = (layout.couplings_in_blocks(cpu), layout.padded(before))
    program = compiler.executable(polish_and_score, arguments, cpu).result()
    after = np.asarray(compiler.call(program, *arguments).spins)[: model.n]
    is_no_worse = model.energies(after) <= model.energies(before)
    return problem.from_spins(model.lift(np.where(is_no_worse, after, before)))


def fused(problem: Problem, assignments: np.ndarray) -> np.ndarray:
    """One assignment, at least as good as the best."""
    ranks = [scored(problem, x).rank for x in assignments.T]
    best_first = assignments[:, sorted(range(len(ranks)), key=ranks.__getitem__)]
    if not problem.n:
        return best_first[:, 0]
    if _needs_local_search(problem):
        form, search = local_search(problem)
        x = functools.reduce(search.fused, form.restrict(best_first).T.astype(np.int64))
        found = form.lift(x[:, None])[:, 0]
    else:
        upper = sp.triu(spin_form(problem)[0], 1, "csr")
        found = problem.from_spins(fuse_spins(upper, spin_columns(problem, best_first)))
    is_no_worse = scored(problem, found).rank <= min(ranks)
    return found if is_no_worse else best_first[:, 0]


def _needs_local_search(problem: Problem) -> bool:
    return bool(problem.constraints) or not is_plain(problem)
