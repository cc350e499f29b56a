"""The linear program behind cycle inequalities, and two ways to solve it.

Let y_e be 1 if spins break edge e, at a cost of twice its weight. They break an edge of every frustrated cycle, so

    the energy is at least  -Σ|w| + min 2|w|·y  over y ≥ 0  with  Σ_{e in C} y_e ≥ 1  for each such cycle C.

Its dual puts a price λ ≥ 0 on each cycle. Any prices give a bound, so neither solver has to converge or to be trusted.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp


class Covering(NamedTuple):
    """The program as far as it is known, and the latest solution.

    Attributes:
        costs: of each edge.
        cycles: as rows over the edges, without those whose y is fixed at 0.
        broken: y.
        prices: λ.
    """

    costs: np.ndarray
    cycles: sp.csr_array
    broken: np.ndarray
    prices: np.ndarray

    @classmethod
    def empty(cls, costs: np.ndarray) -> Self:
        return cls(costs, sp.csr_array((0, len(costs))), np.zeros(len(costs)), np.zeros(0))

    @property
    def bytes(self) -> int:
        return sum(each.nbytes for each in (self.cycles.data, self.cycles.indices, self.broken, self.prices))

    def including(self, cycles: sp.csr_array) -> Self:
        """With those of these cycles that are new."""
        marks = np.random.default_rng(0).random(len(self.costs))  # Their sum tells a cycle from all others.
        cycles = cycles[~np.isin(cycles @ marks, self.cycles @ marks)]
        prices = np.append(self.prices, np.zeros(cycles.shape[0]))
        return self._replace(cycles=sp.vstack([self.cycles, cycles], format="csr"), prices=prices)

    def pruned(self) -> Self:
        """Without the cycles that have no price and are more than covered."""
        return self._only((self.prices > 0) | (self.cycles @ self.broken < 1.01))

    def given(self, is_free: np.ndarray, is_broken: np.ndarray) -> Self:
        """The program that is left once the edges that are not free are known to be broken, or known not to be."""
        rest = self._only(self.cycles @ is_broken == 0)
        return rest._replace(cycles=only_columns(rest.cycles, is_free), broken=self.broken * is_free)

    def _only(self, is_kept: np.ndarray) -> Self:
        return self._replace(cycles=self.cycles[is_kept], prices=self.prices[is_kept])

    def approached(self, steps: int) -> Self:
        """After steps of the primal-dual hybrid gradient method, with Pock and Chambolle's diagonal scaling."""
        rows, columns, y, prices = self.cycles, self.cycles.T.tocsr(), self.broken, self.prices
        scale = np.minimum(self.costs, 4 * np.mean(self.costs))
        y_step, price_step = 1 / (scale * np.maximum(np.diff(columns.indptr), 1)), 1 / (rows @ (1 / scale))
        rows, columns, pull = _scaled(rows, price_step), _scaled(columns, y_step), y_step * self.costs
        for _ in range(steps):
            moved = np.maximum(y - pull + columns @ prices, 0)
            prices, y = np.maximum(prices + price_step - rows @ (2 * moved - y), 0), moved
        return self._replace(broken=np.minimum(y, 1), prices=prices)

    def least_cost(self) -> float:
        """What the prices prove, after allowing for every rounding. They are first scaled to fit the costs."""
        priced = self._only(self.prices > 0)
        cycles, prices = priced.cycles, priced.prices
        for _ in range(4 if len(prices) else 0):
            room = self.costs / np.maximum(prices @ cycles, 1e-30 * self.costs)
            prices = prices * np.minimum.reduceat(room[cycles.indices], cycles.indptr[:-1])
        wide = prices.astype(np.longdouble)
        charges = wide @ cycles
        value = wide.sum() - np.maximum(charges - self.costs, 0).sum()  # A y above 1 gains nothing.
        terms = np.bincount(cycles.indices, minlength=len(charges)) + 200  # NumPy sums in pairs, from blocks of 128.
        return float(np.nextafter(float(value - 2 * np.finfo(wide.dtype).eps * np.sum(terms * charges)), -np.inf))


def only_columns(rows: sp.csr_array, is_kept: np.ndarray) -> sp.csr_array:
    rows = sp.csr_array((rows.data * is_kept[rows.indices], rows.indices.copy(), rows.indptr.copy()), rows.shape)
    rows.eliminate_zeros()
    return rows


def _scaled(rows: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    return sp.csr_array((factors.repeat(np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape)


class Simplex:
    """HiGHS's dual simplex method, for the last digits. Between calls, a covering may only gain cycles."""

    def __init__(self, costs: np.ndarray) -> None:
        import highspy

        self._unit = max(np.median(costs), costs.max() / 1e7)  # Its tolerances are absolute.
        self._highs, self._cut_short = highspy.Highs(), highspy.HighsModelStatus.kIterationLimit
        for name, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(costs), np.zeros(len(costs)), np.full(len(costs), np.inf))
        self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs / self._unit)

    def advanced(self, covering: Covering, most_pivots: int) -> tuple[Covering, bool]:
        """The solution after more pivots, and whether it is final."""
        highs, new = self._highs, covering.cycles[self._highs.getNumRow() :]
        ones = np.ones(new.shape[0])
        highs.addRows(len(ones), ones, np.inf * ones, new.nnz, new.indptr[:-1], new.indices, new.data)
        highs.setOptionValue("simplex_iteration_limit", most_pivots)
        highs.run()
        solution = highs.getSolution()
        if len(solution.row_dual) == len(covering.prices):
            prices = np.clip(np.nan_to_num(solution.row_dual), 0, 1e30) * self._unit
            covering = covering._replace(broken=np.clip(np.nan_to_num(solution.col_value), 0, 1), prices=prices)
        return covering, highs.getModelStatus() != self._cut_short
