"""Proofs for dense graphs: the SDP with triangle inequalities, and branching on whether two spins are equal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from dem_jax.proofs import part as parts
from dem_jax.proofs.cases import Triangles, certified, merged_couplings, preconditioner
from dem_jax.proofs.part import Part, Tree, Work
from dem_jax.proofs.triangles import BLOCK, Improved, Relaxation
from dem_jax.transforms.reductions import Merger

MOST_VISITS, MOST_ROOT_VISITS = 6, 30
TRIANGLES_PER_SPIN = 14


class Machine(Protocol):
    """Where the relaxations are improved."""

    workers: int

    def improve(self, cases: Relaxation) -> Improved:
        """`triangles.improve`, compiled, from NumPy arrays to NumPy arrays."""

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """`function` of each item, on all the workers."""


class Case(NamedTuple):
    """The spins that agree with `merger`, and how far their relaxation has come.

    Attributes:
        bound: proven.
        value: the latest estimate of what the relaxation can prove.
        visits: how often it has been improved.
        pending: a last merger that the other fields do not show yet, so that two siblings can share them.
    """

    merger: Merger
    factor: np.ndarray
    triangles: Triangles
    bound: float
    value: float = -math.inf
    visits: int = 0
    pending: tuple[int, int, int] | None = None

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in (*self.merger, self.factor, *self.triangles)) + 1000

    def opened(self) -> "Case":
        if self.pending is None:
            return self
        (stays, leaves, sign), factor = self.pending, self.factor.copy()
        last = Merger.of_pair(len(factor), stays, leaves, sign)
        factor[stays] += 0.999 * sign * factor[leaves]
        factor[stays] /= np.linalg.norm(factor[stays])
        factor = np.delete(factor, leaves, axis=0)
        return Case(self.merger.then(last), factor, self.triangles.merged(last), self.bound, self.value)


class Visit(NamedTuple):
    """A case after one call, and if it should be split, the two spins to split it on."""

    case: Case
    pair: tuple[int, int] | None


def _shape(n: int) -> tuple[int, int, int]:
    """The size class of a graph with n spins: the cases in a batch, their padded size, and the rank."""
    step = 64 if n <= 64 else max(BLOCK, 2 ** (n.bit_length() - 4))
    size = -(-n // step) * step
    return (4, size, 32) if size <= 160 else (2, size, 48) if size <= 400 else (1, size, 64)


def work_of_a_visit(n: int) -> float:
    _, size, rank = _shape(n)
    return 9.0 * size**2 * rank


def _blank(n: int) -> Relaxation:
    """A batch with no case in it."""
    batch, size, rank = _shape(n)
    triangles = TRIANGLES_PER_SPIN * size
    factor = np.zeros((batch, size, rank), np.float32)
    factor[:, :, 0] = 1
    return Relaxation(
        np.zeros(batch, np.int32),
        np.zeros((batch, size, size), np.float32),
        np.zeros((batch, size, size), np.float32),
        factor,
        np.zeros((batch, 3, triangles), np.int32),
        np.zeros((batch, 3, triangles), np.float32),
        np.zeros((batch, triangles), np.float32),
    )


class DenseProof:
    def __init__(self, part: Part, rng: np.random.Generator, machine: Machine) -> None:
        self.part, self._rng, self._machine, n = part, rng, machine, part.graph.n
        self._couplings = part.graph.symmetric.toarray()
        self._unit = float(np.median(np.linalg.norm(self._couplings, axis=1)))
        self._batch, self._size, rank = _shape(n)
        factor = rng.normal(size=(n, rank)).astype(np.float32)
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        self._root = Case(Merger.none(n), factor, Triangles.none(), part.bound)

    def approach(self) -> Work:
        """Tighten the root, for as long as that pays."""
        pair = None
        while pair is None and not self.part.is_closed:
            [[(self._root, pair)]] = self._machine.map(self._visited, [[self._root]])
            self._round(self._root)
            self.part.raise_bound(self._root.bound)
            yield work_of_a_visit(self.part.graph.n)

    def branch(self, most_bytes: float) -> Work:
        """Close the part."""
        part, tree, workers = self.part, Tree[Case](self.part, most_bytes), self._machine.workers
        going = [self._root]
        while going:
            batches = self._machine.map(self._visited, [going[k::workers] for k in range(min(workers, len(going)))])
            visits, going = [visit for batch in batches for visit in batch if visit.case.bound <= part.cutoff], []
            for case, pair in visits:
                if pair is None:
                    going.append(case)
                    continue
                if self._rng.random() < 0.03 + 30 / (part.cases + 100):
                    self._round(case)
                for sign in (-1, 1):
                    tree.add(case.bound, case._replace(pending=(*pair, sign)), case.bytes)
            while len(going) < workers * self._batch and (taken := tree.take()):
                case = taken.case.opened()
                if case.merger.size <= parts.LEAF_SPINS:
                    part.enumerate(case.merger)
                else:
                    going.append(case)
            tree.report(min((case.bound for case in going), default=math.inf))
            yield len(batches[0]) * work_of_a_visit(part.graph.n)

    def _visited(self, cases: list[Case]) -> list[Visit]:
        batch, merged = _blank(self.part.graph.n), [merged_couplings(self._couplings, case.merger) for case in cases]
        for k, (case, (couplings, _)) in enumerate(zip(cases, merged, strict=True)):
            n, triangles, scaled = len(couplings), case.triangles, couplings / self._unit
            count = len(triangles.prices)
            batch.live[k], batch.couplings[k, :n, :n], batch.factor[k, :n] = n, scaled, case.factor
            batch.preconditioner[k, :n, :n] = preconditioner(triangles.priced(scaled, triangles.prices), case.factor)
            batch.sides[k, :, :count], batch.signs[k, :, :count] = triangles.sides(self._size)
            batch.prices[k, :count] = triangles.prices
        improved = self._machine.improve(batch)
        return [
            self._judged(case, *merged[k], Improved(*(each[k] for each in improved))) for k, case in enumerate(cases)
        ]

    def _judged(self, case: Case, couplings: np.ndarray, constant: float, improved: Improved) -> Visit:
        """A case is split once its pace would not take it past the cutoff. Only a chance of that is worth a proof."""
        n, count, cutoff = len(couplings), len(case.triangles.prices), self.part.cutoff
        value, visits, is_root = constant + self._unit * float(improved.value), case.visits + 1, n == self.part.graph.n
        is_in_reach = value + (10 if is_root else 1.2) * (value - case.value) > cutoff or (is_root and visits < 4)
        must_split = not is_in_reach or visits >= (MOST_ROOT_VISITS if is_root else MOST_VISITS)
        bound = case.bound
        if value > cutoff or must_split or is_root:
            prices = self._unit * improved.mean_prices[:count].astype(np.float64)
            proven = constant + certified(couplings, case.triangles, prices, improved.witness[:n])
            bound = max(bound, np.nextafter(proven, -math.inf))
        if bound > cutoff:
            return Visit(case._replace(bound=bound), None)
        if not math.isfinite(value):  # Float32 lost its way, so start these prices again.
            return Visit(case._replace(triangles=Triangles.none()), _pair_to_split(couplings, case.factor))
        factor = improved.factor[:n].copy()
        triangles = case.triangles._replace(prices=improved.prices[:count])
        triangles = triangles.renewed(factor, improved.excess, improved.third, len(improved.prices))
        pair = _pair_to_split(couplings, factor) if must_split else None
        return Visit(Case(case.merger, factor, triangles, bound, value, visits), pair)

    def _round(self, case: Case) -> None:
        """Round the factor by a few hyperplanes, descend, and offer the best."""
        spins = case.factor @ self._rng.normal(size=(case.factor.shape[1], 16))
        spins = np.where(spins[case.merger.source] * case.merger.sign[:, None] > 0, 1.0, -1.0).T
        fields, each = spins @ self._couplings, np.arange(len(spins))
        while (gains := spins * fields).max() > 0:
            best = gains.argmax(axis=1)
            change = -2 * spins[each, best] * (gains[each, best] > 0)
            spins[each, best] += change
            fields += change[:, None] * self._couplings[best]
        self.part.offer(spins[gains.sum(axis=1).argmin()].astype(np.int8))


def _pair_to_split(couplings: np.ndarray, factor: np.ndarray) -> tuple[int, int]:
    """Two heavy spins whose relation is in doubt."""
    products = factor @ factor.T
    weights = np.abs(np.sum(couplings * products, axis=1)) + 1e-9
    scores = (1.001 - np.abs(products)) * weights * weights[:, None]
    np.fill_diagonal(scores, -1)
    stays, leaves = divmod(int(scores.argmax()), len(factor))
    return stays, leaves
