"""Proofs for sparse graphs: cycle inequalities, and branching on whether an edge is broken."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dem_jax.proofs import part as parts
from dem_jax.proofs.covering import Covering, Simplex, only_columns
from dem_jax.proofs.forests import CycleFinder, rounded
from dem_jax.proofs.part import Part, Tree, Work
from dem_jax.transforms.reductions import Merger

STEPS = 60
"""Of the first-order method, between two searches for cycles."""
PIVOTS = 500
"""Of the simplex method, between two chances to stop."""
FORESTS = 8
PATIENCE = 4
"""Rounds go on while the last third of them closed at least one part in so many of the gap."""


class Case(NamedTuple):
    """The spins that agree with `merger`, and the program of the case that it came from."""

    merger: Merger
    covering: Covering


class _Open:
    """The case that is being worked on. An edge is free unless the merger decides whether it is broken."""

    def __init__(self, part: Part, finder: CycleFinder, bound: float, case: Case) -> None:
        graph, (source, sign) = part.graph, case.merger
        self.part, self.merger, self.bound, self._finder = part, case.merger, bound, finder
        self.is_free = source[graph.first] != source[graph.second]
        self.is_broken = ~self.is_free & (graph.weights * sign[graph.first] * sign[graph.second] > 0)
        self.covering = case.covering.given(self.is_free, self.is_broken)
        self._floor = self.covering.costs @ self.is_broken - graph.total_weight
        self._forests = int(np.clip(400_000 // graph.edges, 1, FORESTS))
        self._values: list[float] = []

    @property
    def is_ruled_out(self) -> bool:
        return self.bound > self.part.cutoff

    def approach(self, patience: int) -> Work:
        """Rounds of new cycles and first-order steps."""
        while not self.is_ruled_out and not self._has_stalled(patience):
            self._cut(below=0.98)
            self.covering = self.covering.approached(STEPS).pruned()
            self._take_stock()
            if len(self._values) % 8 == 0:
                self.round()
            yield 3 * STEPS * (self.covering.cycles.nnz + 5000) + 200 * self._forests * self.part.graph.edges

    def finish(self) -> Work:
        """Simplex steps, if the gap is too fine for the first-order method: a fraction of an edge."""
        if self.is_ruled_out or self.part.energy - self.bound > 0.3 * self.covering.costs[self.is_free].mean():
            return
        simplex, self._values = Simplex(self.covering.costs), []
        while not self.is_ruled_out:
            self.covering, is_final = simplex.advanced(self.covering, PIVOTS)
            if is_final:
                self._take_stock()
                self.round()
            yield 100 * PIVOTS * (self.part.graph.edges + 100)
            if is_final and (self._has_stalled(2 * PATIENCE) or not any(self._cut(1 - 1e-6) for _ in range(4))):
                return

    def round(self) -> None:
        self.part.offer(rounded(self.part.graph, self.covering.broken + self.is_broken))

    def _cut(self, below: float) -> bool:
        """Add cycles that the solution does not cover, and return whether there were any."""
        before, wants_opposite = self.covering, (self.part.graph.weights > 0) != self.is_broken
        cycles = self._finder.short_cycles(before.broken * self.is_free, wants_opposite, self._forests, below)
        self.covering = before.including(only_columns(cycles, self.is_free))
        return len(self.covering.prices) > len(before.prices)

    def _take_stock(self) -> None:
        value = float(np.nextafter(self._floor + self.covering.least_cost(), -math.inf))
        self._values.append(max([value, *self._values[-1:]]))
        self.bound = max(self.bound, value)

    def _has_stalled(self, patience: int) -> bool:
        values = self._values
        if len(values) < min(patience, 12):
            return False
        gap = self.part.cutoff + self.part.graph.step / 8 - values[-1]
        return patience * (values[-1] - values[2 * len(values) // 3 - 1]) <= gap

    def pair_to_split(self) -> tuple[int, int]:
        """The ends, as merged spins, of an edge that is in doubt and joins two heavy ones."""
        graph, covering, source = self.part.graph, self.covering, self.merger.source
        first, second, free_costs = source[graph.first], source[graph.second], covering.costs * self.is_free
        weight = np.bincount(first, free_costs, graph.n) + np.bincount(second, free_costs, graph.n)
        doubt = np.minimum(covering.broken, 1 - covering.broken) + 1e-6
        edge = np.argmax(self.is_free * doubt * weight[first] * weight[second])
        return first[edge], second[edge]


class CycleProof:
    def __init__(self, part: Part, rng: np.random.Generator) -> None:
        self.part, self._finder = part, CycleFinder(part.graph, rng)
        whole = Case(Merger.none(part.graph.n), Covering.empty(2 * np.abs(part.graph.weights)))
        self._root = _Open(part, self._finder, part.bound, whole)

    def approach(self, patience: int = PATIENCE) -> Work:
        """Tighten the root, for as long as that pays. It can go on later, with more patience."""
        for work in self._root.approach(patience):
            self.part.raise_bound(self._root.bound)
            yield work

    def branch(self, most_bytes: float) -> Work:
        """Close the part."""
        part, tree = self.part, Tree[Case](self.part, most_bytes)
        yield from self.approach(PATIENCE + part.graph.edges // 200)  # A split does little for a large graph.
        tree.add(self._root.bound, Case(self._root.merger, self._root.covering), 0)
        while taken := tree.take():
            merger = taken.case.merger
            if merger.size <= parts.LEAF_SPINS:
                part.enumerate(merger)
                continue
            case = _Open(part, self._finder, taken.bound, taken.case)
            for work in itertools.chain(case.approach(PATIENCE), case.finish()):
                tree.report(case.bound)
                yield work
            if not case.is_ruled_out:
                case.round()
                for sign in (-1, 1):
                    half = merger.then(Merger.of_pair(merger.size, *case.pair_to_split(), sign))
                    tree.add(case.bound, Case(half, case.covering), case.covering.bytes + 9 * part.graph.n)
        tree.report()
