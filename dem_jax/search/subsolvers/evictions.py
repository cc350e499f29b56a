"""Annealing over the independent sets of a conflict graph: its layout and its plan.

Each vertex has a reward, and no two neighbours may both be chosen. A vertex that joins the set
evicts its neighbours, so every sample is feasible. A round has up to three stages:

    the usual anneal      always
    a colder one          from the first one's samples, if the rewards are nearly tied
    a levelled one        afresh, if some vertices have more conflicts than others
"""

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
from dem_jax.search.links import USUAL_AGREEMENT
from dem_jax.search.subsolver import Job, Subsolver
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.system.memory import check_memory
from dem_jax.transforms.base import Transform
from dem_jax.transforms.conflicts import adjacency_of
from dem_jax.transforms.model import model_of

TABLE_DENSITY = 0.04
"""From this density on, the graph is stored as a table and not as lists."""
STEPS = 20
"""Of the first stage in the first round."""
ROUNDS = 4
"""How many lengths of round make up the usual work."""
CLOSE = 0.2
"""Rewards look alike to the first stage if they deviate by less than this share of their mean."""
SPREAD_OVER_HOT = 2
"""They then get a colder stage. That share is this many times its first temperature."""
SPREAD_OVER_COLD = 20
"""It is this many times its last."""
LEVELLED = {"temperature": 0.38, "final_temperature": 0.3, "levelling": 1.4}
"""A set hidden among vertices with many conflicts shows itself at a heat which melts all others."""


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
    qubo = job.view.problem
    options = job.request.options
    if is_tiny(qubo):
        return None
    no_products = sp.csr_array((qubo.n, qubo.n))
    rewards = from_terms("qubo", "max", qubo.linear, no_products, qubo.offset, range(qubo.n))
    layout = _laid_out(adjacency_of(qubo), rewards, options.layout)
    request = job.request._replace(options=options.filled(fuse=False, layout=layout.storage))
    view = job.view.through(Transform(rewards, np.asarray, np.asarray))
    return Chain(job._replace(view=view, request=request), layout, _plan(request.options, layout))


def _laid_out(
    adjacency: sp.csr_array, rewards: Problem, storage: Storage | None
) -> LayoutOfConflicts:
    n = rewards.n
    if storage is None:
        storage = "dense" if adjacency.nnz >= TABLE_DENSITY * n**2 else "sparse"
    dense = storage == "dense"
    size, entries = sizes.conflict_shape(n + evictions.BLOCK, adjacency.nnz, dense)
    needed_bytes = 2 * size**2 if dense else 8 * entries
    check_memory(needed_bytes, f"a layout of {n:,} variables in conflict")
    conflicts = build.conflicts(adjacency, rewards.linear, size, None if dense else entries)
    shape = sizes.Shape(size, 2 * size)
    return LayoutOfConflicts(model_of(rewards), storage, shape, conflicts=conflicts)


def _plan(options: Options, layout: LayoutOfConflicts) -> Plan:
    used, _, rewards, degrees = layout.conflicts
    spread = float(rewards[:used].std(dtype=float) / rewards[:used].mean())
    first_steps = STEPS if options.steps is None else options.steps

    def stage(origin: Origin, share: float, length: float, **settings: float) -> Stage:
        """`length` is in multiples of the first stage's steps."""
        given = settings | {
            "steps": math.ceil(length * first_steps),
            "workers": options.workers,
            "replicas": options.replicas,
        }
        request = solvers.request(solvers.Solver("evict", evict()), given)
        return stage_of(request, layout, origin)._replace(share=share)

    stages = [stage("fresh", share=0.7, length=1)]
    are_nearly_tied = 0 < spread < CLOSE
    if are_nearly_tied:
        hot = spread / SPREAD_OVER_HOT
        cold = spread / SPREAD_OVER_COLD
        stages.append(stage("own", share=0.1, length=0.5, temperature=hot, final_temperature=cold))
    degrees_differ = np.ptp(degrees[:used]) > 0
    if degrees_differ:
        stages.append(stage("fresh", share=0.3, length=0.2, **LEVELLED))
    round_count = ROUNDS if options.steps is None else 1
    return Plan(tuple(stages), round_count, agreement=USUAL_AGREEMENT, weighs_lengths=True)
