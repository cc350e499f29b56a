"""Annealing over the independent sets of a conflict graph: its layout and its plan."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dem_jax.algorithms.evict import evict
from dem_jax.kernels import build, evictions
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.forms import Form
from dem_jax.model.problem import Problem, from_terms
from dem_jax.runtime import sizes, solvers
from dem_jax.runtime.layout import Layout, Storage
from dem_jax.runtime.options import Options
from dem_jax.runtime.stages import Origin, Plan, Stage, stage_of
from dem_jax.search.subsolver import Job, Subsolver
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.system.memory import check_memory
from dem_jax.transforms.base import Transform
from dem_jax.transforms.conflicts import adjacency_of
from dem_jax.transforms.model import model_of

TABLE_DENSITY = 0.04
STEPS = 20
"""Of the first stage in the first round."""
CLOSE = 0.2
"""Rewards that deviate by less than this share of their mean look alike to the first stage, and get a colder one."""
LEVELLED = {"temperature": 0.38, "final_temperature": 0.3, "levelling": 1.4}
"""A set that is hidden among vertices with many conflicts shows itself at a heat which melts all others."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LayoutOfConflicts(Layout):
    """The model holds only the rewards, by which the samples are scored."""

    conflicts: evictions.Conflicts

    @property
    def sees_every_term(self) -> bool:
        return True

    def _data_on_host(self) -> dict[str, object]:
        return {"conflicts": self.conflicts}

    def _on_host(self, form: Form) -> Couplings:
        return build.listed(self.model.matrix, self.shape.spins, self.shape.entries)


def on_conflict_graph(job: Job) -> Subsolver | None:
    """For the QUBO of `transforms.conflicts.independent_set`. Its samples never pay a penalty."""
    qubo, options = job.view.problem, job.request.options
    if is_tiny(qubo):
        return None
    rewards = from_terms(
        "qubo", "max", qubo.linear, sp.csr_array((qubo.n, qubo.n)), qubo.offset, range(qubo.n)
    )
    layout = _laid_out(adjacency_of(qubo), rewards, options.layout)
    request = job.request._replace(options=options.filled(fuse=False, layout=layout.storage))
    view = job.view.through(Transform(rewards, np.asarray, np.asarray))
    return Chain(job._replace(view=view, request=request), layout, _plan(request.options, layout))


def _laid_out(
    adjacency: sp.csr_array, rewards: Problem, storage: Storage | None
) -> LayoutOfConflicts:
    n = rewards.n
    dense = adjacency.nnz >= TABLE_DENSITY * n**2 if storage is None else storage == "dense"
    size, entries = sizes.conflict_shape(n + evictions.BLOCK, adjacency.nnz, dense)
    check_memory(2 * size**2 if dense else 8 * entries, f"a layout of {n:,} variables in conflict")
    conflicts = build.conflicts(adjacency, rewards.linear, size, None if dense else entries)
    shape = sizes.Shape(size, 2 * size)
    return LayoutOfConflicts(
        model_of(rewards), "dense" if dense else "sparse", shape, conflicts=conflicts
    )


def _plan(options: Options, layout: LayoutOfConflicts) -> Plan:
    used, _, rewards, degrees = layout.conflicts
    spread = float(rewards[:used].std(dtype=float) / rewards[:used].mean())

    def stage(origin: Origin, share: float, length: float, **settings: float) -> Stage:
        steps = math.ceil(length * (STEPS if options.steps is None else options.steps))
        given = settings | {
            "steps": steps,
            "workers": options.workers,
            "replicas": options.replicas,
        }
        return stage_of(
            solvers.request(solvers.Solver("evict", evict()), given), layout, origin
        )._replace(share=share)

    stages = [stage("fresh", 0.7, 1)]
    if 0 < spread < CLOSE:
        stages.append(stage("own", 0.1, 0.5, temperature=spread / 2, final_temperature=spread / 20))
    if np.ptp(degrees[:used]):
        stages.append(stage("fresh", 0.3, 0.2, **LEVELLED))
    return Plan(tuple(stages), 4 if options.steps is None else 1, agreement=3, weighs_lengths=True)
