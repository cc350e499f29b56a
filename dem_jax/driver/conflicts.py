"""`auto`'s route for a problem that is a conflict graph: the graph's layout, its plan, and the search."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dem_jax.algorithms.evict import evict
from dem_jax.core.memory import check_memory
from dem_jax.core.problem import Problem, from_terms
from dem_jax.driver import sizes, solvers
from dem_jax.driver.archive import Relay
from dem_jax.driver.direct import Findings, Steps, by_plan
from dem_jax.driver.layout import Layout, Storage
from dem_jax.driver.options import Options
from dem_jax.driver.plans import Origin, Plan, Stage, resolved
from dem_jax.driver.routes import recovered
from dem_jax.driver.session import Session
from dem_jax.driver.solvers import Request, Solver
from dem_jax.heuristics.enumeration import ENUMERABLE
from dem_jax.kernels import build, evictions
from dem_jax.kernels.base import Couplings
from dem_jax.transforms.conflicts import ConflictGraph, conflict_graph
from dem_jax.transforms.model import model_of

LEAST_DEGREE = 3
"""With no more conflicts than this at most vertices, presolve removes much of the graph, and the plain search wins."""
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
    def dense(self) -> bool:
        return isinstance(self.conflicts.graph, evictions.Table)

    def _data_on_host(self) -> dict[str, object]:
        return {"conflicts": self.conflicts}

    def _on_host(self, for_cpu: bool) -> Couplings:
        return build.listed(self.model.matrix, self.shape.spins, self.shape.entries)


def graph_of(session: Session) -> ConflictGraph | None:
    """The conflict graph of the session's problem, if it has one that is worth this route."""
    problem = session.archive.problem
    graph = session.set_up(lambda: conflict_graph(problem)) if problem.n > ENUMERABLE else None
    if graph is None or problem.constraints:
        return graph
    if np.median(np.diff(graph.adjacency.indptr)) <= LEAST_DEGREE:
        return None
    # Unequal rewards may be the costs of an assignment plus its penalties. Exchanges within its rows do better there.
    form = recovered(session, problem) if np.ptp(graph.rewards) else None
    rows = None if form is None else form.problem.constraints
    return None if rows and (rows.lower == rows.upper).any() else graph


def within_conflicts(session: Session, request: Request, initial: np.ndarray | None, graph: ConflictGraph) -> Steps:
    n = len(graph.rewards)
    rewards = from_terms("qubo", "max", graph.rewards, sp.csr_array((n, n)), 0.0, range(n))
    layout = session.set_up(lambda: _laid_out(graph, rewards, request.options.layout))
    request = request._replace(options=request.options.filled(fuse=False, layout=layout.storage))
    findings = Findings(request, layout=layout, plan=_plan(request.options, layout))
    session.notes.append(f"Searched it as an independent set among {graph.adjacency.nnz // 2:,} conflicts.")
    with session.using(Relay(rewards, session.archive, graph.lift)):
        yield from by_plan(session, findings, request.options, None if initial is None else graph.restrict(initial > 0))


def _laid_out(graph: ConflictGraph, rewards: Problem, storage: Storage | None) -> LayoutOfConflicts:
    adjacency, n = graph.adjacency, rewards.n
    dense = adjacency.nnz >= TABLE_DENSITY * n**2 if storage is None else storage == "dense"
    size, entries = sizes.conflict_shape(n + evictions.BLOCK, adjacency.nnz, dense)
    check_memory(2 * size**2 if dense else 8 * entries, f"a layout of {n:,} variables in conflict")
    conflicts = build.conflicts(adjacency, graph.rewards, size, None if dense else entries)
    return LayoutOfConflicts(model_of(rewards), None, sizes.Shape(size, 2 * size), conflicts=conflicts)


def _plan(options: Options, layout: LayoutOfConflicts) -> Plan:
    used, _, rewards, degrees = layout.conflicts
    spread = float(rewards[:used].std(dtype=float) / rewards[:used].mean())

    def stage(origin: Origin, share: float, length: float, **settings: float) -> Stage:
        steps = math.ceil(length * (STEPS if options.steps is None else options.steps))
        given = settings | {"steps": steps, "workers": options.workers, "replicas": options.replicas}
        return Stage(resolved(solvers.request(Solver("evict", evict()), given), layout), origin, share)

    stages = [stage("fresh", 0.7, 1)]
    if 0 < spread < CLOSE:
        stages.append(stage("own", 0.1, 0.5, temperature=spread / 2, final_temperature=spread / 20))
    if np.ptp(degrees[:used]):
        stages.append(stage("fresh", 0.3, 0.2, **LEVELLED))
    return Plan(tuple(stages), 4 if options.steps is None else 1, agreement=3, weighs_lengths=True)
