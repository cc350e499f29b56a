"""One connected graph whose least energy is to be proven, and the tree of its open cases."""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from dem_jax.heuristics.enumeration import lowest_spins
from dem_jax.heuristics.fusion import fuse_spins
from dem_jax.model.grids import rounded_up_to_grid
from dem_jax.proofs.graphs import Graph
from dem_jax.transforms.reductions import Merger

Case = TypeVar("Case")

Work: TypeAlias = Iterator[float]
"""A computation in short steps. Each gives a rough count of its operations, which does not depend on the clock."""
WORK_PER_SECOND = 5e8

LEAF_SPINS = 16
"""A case with no more free spins than this is enumerated."""


class Part:
    """Its best spins so far and its best bound, which close in on each other.

    Attributes:
        energy: that of `spins`.
        bound: a whole number that no energy is below.
        slack: by how much the bound may stay below the energy for the part to count as closed.
        cases: how many its trees have opened.
    """

    def __init__(self, graph: Graph, spins: np.ndarray, slack: int = 0) -> None:
        self.graph, self.spins, self.slack = graph, spins, slack
        self.energy, self.bound = graph.energy(spins), -graph.total_weight
        self.cases = 0

    @property
    def is_closed(self) -> bool:
        return self.bound >= self.energy - self.slack

    @property
    def cutoff(self) -> int:
        """A case whose bound is above this holds nothing better than `spins`."""
        return self.energy - (self.slack // self.graph.step + 1) * self.graph.step

    def offer(self, spins: np.ndarray) -> None:
        """Take from these spins each cluster that lowers the energy."""
        fused = fuse_spins(self.graph.upper, np.column_stack([self.spins, spins]))
        if (energy := self.graph.energy(fused)) < self.energy:
            self.spins, self.energy = fused, energy

    def raise_bound(self, bound: float) -> None:
        """`bound` must hold for all spins with an energy of `cutoff` or less. It is rounded up to a possible energy."""
        if bound > self.bound:
            rounded = rounded_up_to_grid(min(bound, self.cutoff + 1), self.energy, self.graph.step)
            self.bound = max(self.bound, rounded)

    def enumerate(self, merger: Merger | None = None) -> None:
        """Try all the spins that agree with the merger. Without one, that closes the part."""
        if merger is None:
            self.offer(lowest_spins(self.graph.upper, 1)[:, 0])
            self.bound = self.energy
        else:
            self.offer(merger.lifted(lowest_spins(self.graph.merged(merger).upper, 1)[:, 0]))


class Entry(NamedTuple, Generic[Case]):
    bound: float
    age: int
    size: int
    case: Case


class Tree(Generic[Case]):
    """The open cases, lowest bound first. Those that come while it holds `most_bytes` are taken depth first."""

    def __init__(self, part: Part, most_bytes: float) -> None:
        self._part, self._most_bytes, self._ages = part, most_bytes, itertools.count(0, -1)
        self._heap: list[Entry[Case]] = []
        self._stack: list[Entry[Case]] = []
        self.bytes = 0

    def add(self, bound: float, case: Case, size: int) -> None:
        if bound <= self._part.cutoff:
            entry = Entry(bound, next(self._ages), size, case)
            if self._stack or self.bytes + size > self._most_bytes:
                self._stack.append(entry)
            else:
                heapq.heappush(self._heap, entry)
            self.bytes += size

    def take(self) -> Entry[Case] | None:
        """The next case that may still hold something better."""
        while self._stack or self._heap:
            entry = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            self.bytes -= entry.size
            if entry.bound <= self._part.cutoff:
                self._part.cases += 1
                return entry
        return None

    def report(self, taken: float = math.inf) -> None:
        """Give the part its bound. `taken` is the least of those cases that were taken and are not settled yet."""
        self._part.raise_bound(min([taken, *(entry.bound for entry in self._heap[:1] + self._stack)]))
