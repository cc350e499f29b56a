"""Take slack variables out of equality rows, which leaves inequalities that single flips can keep.

Slack variables stand in one row, and between them take every value in a range at a cost in proportion to it. They may
be free bits (binary or unary), a one-hot group, or a chain that couplings keep in order (a domain wall).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dem_jax.model.constraints import Constraints, Ranges
from dem_jax.model.exact import EPSILON, is_whole
from dem_jax.model.grids import common_step
from dem_jax.model.problem import Problem, adds_exactly, constrained, from_terms
from dem_jax.transforms.base import Context, Guarantee, Transform, as_qubo

PROPORTIONAL = 1e-6
"""What subtracting a recovered penalty may leave of its terms, as a share. Stated costs get only their last digit."""


class Slack(NamedTuple):
    """Variables that add `step * k` to a row for any whole k from `least` to `most`, at the cost `price * k + base`.

    Attributes:
        encode: (k, rng) ↦ the variables' values. Where there is a choice, a generator makes it at random.
        own_row: the one-hot row that they form, if they do.
    """

    row: int
    variables: np.ndarray
    step: float
    least: int
    most: int
    price: float
    base: float
    encode: Callable[[int, np.random.Generator | None], np.ndarray]
    own_row: int | None = None


class WithoutSlack(NamedTuple):
    """`problem` has the variables `kept` of the `original`."""

    problem: Problem
    original: Problem
    kept: np.ndarray
    slacks: tuple[Slack, ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether nothing was rounded on the way, so that the best of `problem` is the best of the original."""
        if not self.slacks:
            return True
        rows, touched = self.original.constraints, np.array([slack.row for slack in self.slacks])
        assert rows is not None
        rates = np.array([slack.price / slack.step for slack in self.slacks])
        is_free = not any(self.original.linear[slack.variables].any() for slack in self.slacks)
        is_priced_exactly = is_whole(rates).all() and adds_exactly(self.original) and adds_exactly(self.problem)
        return not rows.rounding[touched].any() and bool(is_free or is_priced_exactly)

    def as_transform(self, rng: np.random.Generator | None = None) -> Transform:
        guarantee = Guarantee.EXACT if self.is_exact else Guarantee.NEARLY_EXACT
        return Transform(self.problem, partial(self.lift, rng=rng), lambda bits: bits[self.kept], guarantee)

    def lift(self, assignments: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Columns of `problem` as columns of the original, with the slack that suits each best."""
        full = np.zeros((self.original.n, assignments.shape[1]), np.int64)
        full[self.kept] = assignments
        if self.slacks and (rows := self.original.constraints):
            missing = rows.upper[:, None] - rows.matrix @ full
            for slack in self.slacks:
                counts = np.clip(np.rint(missing[slack.row] / slack.step), slack.least, slack.most)
                full[slack.variables] = np.column_stack([slack.encode(int(count), rng) for count in counts])
        return full


def without_slack(problem: Problem, context: Context) -> Transform | None:
    """For a problem with constraints."""
    if not problem.constraints:
        return None
    to_bits = as_qubo(problem)
    return to_bits.then(find_slack(to_bits.problem).as_transform(context.rng))


def find_slack(qubo: Problem, is_recovered: bool = False) -> WithoutSlack:
    """The same optimum, over fewer variables."""
    rows = qubo.constraints
    if not rows or not (slacks := tuple(_Finder(qubo, rows, PROPORTIONAL if is_recovered else 2 * EPSILON).slacks())):
        return WithoutSlack(qubo, qubo, np.arange(qubo.n))
    (least, most, prices), offset = np.zeros((3, len(rows))), qubo.offset
    for slack in slacks:  # The slack is what the rest of its row leaves, so its cost becomes theirs.
        prices[slack.row] = slack.price / slack.step
        offset += slack.base + prices[slack.row] * rows.upper[slack.row]
        least[slack.row], most[slack.row] = slack.step * slack.least, slack.step * slack.most
    kept = np.setdiff1d(np.arange(qubo.n), np.concatenate([slack.variables for slack in slacks]))
    linear = (qubo.linear - rows.matrix.T @ prices)[kept]
    smaller = from_terms("qubo", qubo.sense, linear, qubo.quadratic[kept][:, kept], offset, range(len(kept)))
    ranges = Ranges(rows.lower - most, rows.upper - least, rows.floor - most, rows.ceiling - least)
    widened = rows.with_ranges(rows.matrix[:, kept], ranges)
    still_needed = np.setdiff1d(np.arange(len(rows)), [slack.own_row for slack in slacks if slack.own_row is not None])
    return WithoutSlack(constrained(smaller, widened.only(still_needed.astype(int))), qubo, kept, slacks)


class _Finder:
    def __init__(self, qubo: Problem, rows: Constraints, tolerance: float) -> None:
        self.qubo, self.rows, self.columns, self.tolerance = qubo, rows, rows.matrix.tocsc(), tolerance
        self.row_counts = np.diff(self.columns.indptr)
        self.degrees = np.diff(qubo.quadratic.indptr) + np.bincount(qubo.quadratic.indices, minlength=qubo.n)
        self.is_equality = rows.lower == rows.upper

    def slacks(self) -> Iterator[Slack]:
        """At most one for each row."""
        taken: set[int | None] = set()
        for find in (self._one_hot, self._chain, self._free_bits):
            for k in self._rows_worth_trying(find):
                if k not in taken and (slack := find(k)) and slack.row not in taken:
                    taken |= {slack.row, k}
                    yield slack

    def _rows_worth_trying(self, find: object) -> list[int]:
        pattern, alone = self.rows.matrix.astype(bool), self.row_counts == 1
        if find == self._one_hot:
            worth = ~(pattern @ ((self.degrees > 0) | (self.row_counts > 2))) & (self.rows.upper == 1)
        elif find == self._chain:
            worth = (pattern @ (alone & (self.degrees == 1))) & self.is_equality
        else:
            worth = (pattern @ (alone & (self.degrees == 0))) & self.is_equality
        return np.flatnonzero(worth).tolist()

    def _row(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(*self.rows.matrix.indptr[k : k + 2])
        return self.rows.matrix.indices[span], self.rows.matrix.data[span]

    def _step(self, k: int) -> float | None:
        return common_step(np.append(self._row(k)[1], self.rows.upper[k]))

    def _free_bits(self, k: int) -> Slack | None:
        variables, values = self._row(k)
        if (step := self._step(k)) is None:
            return None
        free = (self.row_counts[variables] == 1) & (self.degrees[variables] == 0)
        variables, weights = variables[free], np.rint(values[free] / step)
        prices = self.qubo.linear[variables] / weights
        # Items of a knapsack are free too, so try each price that a bit of weight 1 has.
        tried = np.unique(prices[np.abs(weights) == 1])[:64]
        choices = [_gapless(weights, np.abs(prices - price) <= self.tolerance * abs(price)) for price in tried]
        chosen = max(choices, key=lambda each: np.abs(weights[each]).sum(), default=None)
        if chosen is None or (len(chosen) == 1 and self.rows.upper[k] == step and (values == step).all()):
            return None  # One member of a one-hot row is a choice like the others.
        weights = weights[chosen]
        least, most = int(weights[weights < 0].sum()), int(weights[weights > 0].sum())

        def encode(count: int, rng: np.random.Generator | None) -> np.ndarray:
            bits, left, sizes = np.zeros(len(weights), bool), count - least, np.abs(weights)
            for place, total in reversed(list(enumerate(np.cumsum(sizes)))):
                is_needed = left > total - sizes[place]
                bits[place] = left >= sizes[place] and (is_needed or rng is None or rng.random() * total < left)
                left -= sizes[place] * bits[place]
            return bits ^ (weights < 0)

        return Slack(k, variables[chosen], step, least, most, prices[chosen[0]], 0.0, encode)

    def _one_hot(self, group: int) -> Slack | None:
        variables, ones = self._row(group)
        block = self.columns[:, variables].tocoo()
        others = np.setdiff1d(block.row, [group])
        if (ones != 1).any() or len(others) != 1 or not self.is_equality[k := int(others[0])]:
            return None
        values, costs = np.zeros(len(variables)), self.qubo.linear[variables]
        values[block.col[block.row == k]] = block.data[block.row == k]
        if self.rows.lower[group] <= 0:  # Setting none of them is one more choice.
            values, costs = np.append(values, 0), np.append(costs, 0)
        places = np.arange(len(variables))
        slack = self._from_choices(k, variables, values, costs, lambda choice: places == choice)
        return slack and slack._replace(own_row=group)

    @cached_property
    def _components(self) -> np.ndarray:
        return connected_components(self.qubo.quadratic, directed=False)[1]

    def _chain(self, k: int) -> Slack | None:
        members, values = self._row(k)
        ends = members[(self.row_counts[members] == 1) & (self.degrees[members] == 1)]
        for end in ends[:8]:
            inside = self._components[members] == self._components[end]
            variables = members[inside]
            pairs = self.qubo.quadratic[variables][:, variables]
            is_path = 2 * pairs.nnz == self.degrees[variables].sum() and self.degrees[variables].max() <= 2
            if not is_path or (self.row_counts[variables] > 1).any():
                continue
            order = breadth_first_order(pairs, np.searchsorted(variables, end), directed=False)[0]
            links = np.append(0, (pairs + pairs.T)[order[:-1], order[1:]])
            gains = self.qubo.linear[variables[order]] + links
            gains[np.abs(gains) < self.tolerance * np.abs(links) / 1000] = 0
            sums, costs = (np.append(0, np.cumsum(each)) for each in (values[inside][order], gains))
            in_order = (self.qubo.sign * links <= 0).all() and len(np.unique(values[inside])) == 1
            places = np.arange(len(order))
            if in_order and (slack := self._from_choices(k, variables[order], sums, costs, places.__lt__)):
                return slack
        return None

    def _from_choices(
        self, k: int, variables: np.ndarray, values: np.ndarray, costs: np.ndarray, pattern: Callable[[int], np.ndarray]
    ) -> Slack | None:
        """The slack whose choices add these values to row k at these costs, if they fill a range at one price."""
        if (step := self._step(k)) is None or len(values) < 2:
            return None
        order = np.argsort(values)
        counts, costs = np.rint(values[order] / step), costs[order]
        least, most = int(counts[0]), int(counts[-1])
        if (np.diff(counts) != 1).any():
            return None
        price = (costs[-1] - costs[0]) / (most - least)
        if np.abs(np.diff(costs) - price).max() > self.tolerance * np.abs(costs).max():
            return None
        return Slack(
            k, variables, step, least, most, price, costs[0] - price * least, lambda n, _: pattern(order[n - least])
        )


def _gapless(weights: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """The places of the candidates, lightest first, for as long as their sums leave no gap."""
    chosen = np.flatnonzero(is_candidate)
    chosen = chosen[np.argsort(np.abs(weights[chosen]), kind="stable")]
    sizes = np.abs(weights[chosen])
    return chosen[np.logical_and.accumulate(sizes <= 1 + np.cumsum(sizes) - sizes)]
