"""The proof for a problem without constraints: reduce it, choose a method for each part, and add up their bounds."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dem_jax.proofs import part as parts
from dem_jax.proofs.blocks import components, split_at_cut_vertices
from dem_jax.proofs.cycles import CycleProof
from dem_jax.proofs.dense import DenseProof, Machine, work_of_a_visit
from dem_jax.proofs.graphs import Graph
from dem_jax.proofs.part import WORK_PER_SECOND, Part, Work
from dem_jax.proofs.triangles import MOST_SPINS
from dem_jax.system.memory import memory_bytes
from dem_jax.transforms.base import Context
from dem_jax.transforms.integer_form import UNRESOLVED, IntegerForm
from dem_jax.transforms.presolve import presolved

MOST_TREE_BYTES = 2**30
"""For all trees together, and at most an eighth of the machine's memory."""
SCALE = 4
"""In spins, a QUBO's whole coefficients become quarters."""
SPARSE_DEGREE = 16
"""Cycles are tried up to this mean degree, in which light edges count for little."""


class Proof:
    """It runs in three stages: `by_cycles`, `by_triangles` and `by_branching`. Each may be left at any step.

    Args:
        integers: the problem.
        x: the best assignment that is known.
        rng: for the searches within the proof.
        machine: for dense parts. Without one, only cycles are tried.
        work_left: how much work there is still time for.
    """

    def __init__(
        self,
        integers: IntegerForm,
        x: np.ndarray,
        rng: np.random.Generator,
        machine: Machine | None,
        work_left: Callable[[], float],
    ) -> None:
        self._problem, self._rng, self._machine, self._work_left = integers.problem, rng, machine, work_left
        matrix, constant = integers.problem.spin_form()
        context = Context(seconds_left=lambda: work_left() / WORK_PER_SECOND)
        self._reduction = presolved(2 * SCALE * matrix, context, further=[split_at_cut_vertices])
        smaller, self._spins = Graph.of(self._reduction.matrix), self._restricted(x)
        slack = SCALE * UNRESOLVED if integers.is_rounded else 0
        self._parts = {
            Part(each, self._spins[spins], slack * each.total_weight // smaller.total_weight): spins
            for each, spins in components(smaller)
        }
        self._energy = sum(part.energy for part in self._parts)
        self._settled = int(SCALE * constant) + Graph.of(2 * SCALE * matrix).energy(self._lifted()) - self._energy
        self._open = list(self._parts)
        self._cycles: dict[Part, CycleProof] = {}
        self._branching: dict[Part, Work] = {}

    @property
    def bound(self) -> float:
        """On `sign * objective` of the whole-number problem."""
        return (self._settled + sum(part.bound for part in self._open)) / SCALE

    @property
    def is_closed(self) -> bool:
        return all(part.is_closed for part in self._open)

    @property
    def cases(self) -> int:
        return sum(part.cases for part in self._parts)

    def offer(self, x: np.ndarray) -> None:
        spins = self._restricted(x)
        for part in self._open:
            part.offer(spins[self._parts[part]])

    def gain(self) -> np.ndarray | None:
        """The best assignment, if it has become better since the last call."""
        before, self._energy = self._energy, sum(part.energy for part in self._parts)
        return self.best() if self._energy < before else None

    def best(self) -> np.ndarray:
        for part, spins in self._parts.items():
            self._spins[spins] = part.spins
        return self._problem.from_spins(self._lifted())

    def by_cycles(self) -> Work:
        """Enumerate the tiny parts, and tighten the roots of the sparse ones."""
        for count, part in enumerate(self._open, start=1):
            graph = part.graph
            if part.is_closed:
                continue
            if graph.n <= parts.LEAF_SPINS:
                part.enumerate()
                if count % 256 == 0:
                    yield 3e7
            elif graph.n > MOST_SPINS or 2 * graph.total_weight**2 <= SPARSE_DEGREE * graph.n * np.sum(
                graph.weights**2
            ):
                self._cycles[part] = CycleProof(part, self._rng)
                yield from self._cycles[part].approach()
        self._forget_closed()
        yield 0

    def by_triangles(self) -> Work:
        """Tighten the other roots, and keep for each part the method that leaves the smaller gap."""
        most_bytes = min(MOST_TREE_BYTES, memory_bytes() / 8) / max(len(self._open), 1)
        for part in self._open:
            visit, has_cycles = work_of_a_visit(part.graph.n), part in self._cycles
            if has_cycles:
                self._branching[part] = self._cycles.pop(part).branch(most_bytes)
            if has_cycles and part.graph.n <= MOST_SPINS and part.energy - part.bound < 0.05 * part.graph.total_weight:
                yield from _at_most(self._branching[part], 20 * visit + 1e8)  # About what the other root would cost.
            if part.is_closed or part.graph.n > MOST_SPINS or self._machine is None or self._work_left() <= 5 * visit:
                continue
            gap, dense = (
                part.energy - part.bound if has_cycles else math.inf,
                DenseProof(part, self._rng, self._machine),
            )
            yield from dense.approach()
            if part.energy - part.bound < gap / 2:
                self._branching[part] = dense.branch(most_bytes)
        self._forget_closed()

    def by_branching(self) -> Work:
        """The parts take turns."""
        turns = deque(part for part in self._open if part in self._branching)
        while turns:
            part = turns.popleft()
            work = next(self._branching[part], None)
            if work is None or part.is_closed:
                del self._branching[part]
            else:
                turns.append(part)
            yield work or 0

    def _restricted(self, x: np.ndarray) -> np.ndarray:
        return self._problem.to_spins(x).astype(np.int8)[self._reduction.origin]

    def _lifted(self) -> np.ndarray:
        return self._reduction.lift(self._spins[:, None])[:, 0]

    def _forget_closed(self) -> None:
        self._settled += sum(part.bound for part in self._open if part.is_closed)
        self._open = [part for part in self._open if not part.is_closed]
        self._cycles = {part: cycles for part, cycles in self._cycles.items() if not part.is_closed}


def _at_most(work: Work, allowance: float) -> Work:
    while allowance > 0 and (step := next(work, None)) is not None:
        allowance -= step
        yield step
