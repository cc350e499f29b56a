"""Choose, on the host, the rows that moves will keep. Variables are 0 or 1 here."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Rows(NamedTuple):
    """`lower <= matrix @ x <= upper`."""

    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray

    def only(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.matrix[chosen], self.lower[chosen], self.upper[chosen])

    def members(self, k: int) -> np.ndarray:
        return self.matrix.indices[self.matrix.indptr[k] : self.matrix.indptr[k + 1]]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.matrix.indptr)

    def counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which rows only count their variables, and the fewest and the most that each of those lets be set."""
        data, starts = self.matrix.data, self.matrix.indptr[:-1]
        if not len(data):
            return np.zeros(0, bool), np.zeros(0, int), np.zeros(0, int)
        equal = np.minimum.reduceat(data, starts) == np.maximum.reduceat(data, starts)
        low, high = np.sort([self.lower / data[starts], self.upper / data[starts]], axis=0)
        fewest, most = np.maximum(np.ceil(low), 0), np.minimum(np.floor(high), self.lengths)
        counting = equal & (fewest <= most)
        return counting, *(np.where(counting, limit, 0).astype(int) for limit in (fewest, most))  # type: ignore[return-value]


class Grouping(NamedTuple):
    """Every variable is in one *group*, which lets between `fewest` and `most` of its members be set.

    A group is a counting row, or else a single free variable. Groups may also be cut across by *columns*: rows that
    hold at most one member of each group, as those of a permutation matrix do, or the bins of a packing.

    Attributes:
        group: of each variable.
        column: of each variable, or -1.
        is_group: for each row, whether it is one.
        balanced: for each row, whether it is a column that only counts, and so does not notice an exchange.
        rigid: whether the columns are all such and all equalities, so that any other move breaks them.
    """

    group: np.ndarray
    fewest: np.ndarray
    most: np.ndarray
    column: np.ndarray
    is_group: np.ndarray
    balanced: np.ndarray
    rigid: bool


def binding(rows: Rows) -> np.ndarray:
    """The numbers of the rows that have variables, and that some assignment breaks."""
    least, most = (part.sum(axis=1) for part in (rows.matrix.minimum(0), rows.matrix.maximum(0)))
    return np.flatnonzero((rows.lengths > 0) & ((rows.lower > least) | (rows.upper < most)))


def grouping_of(rows: Rows, leading: int = 0) -> Grouping:
    """Fixed variables come first, then the `leading` rows, equalities, and long rows. All must be `binding`.

    If that leaves variables out, and short rows in place of long ones would not, the short ones are taken.
    """
    (count, n), (counting, fewest, most) = rows.matrix.shape, rows.counts()
    fixed, place = (fewest == most) & (rows.lengths == 1), np.minimum(np.arange(count), leading)

    def groups_by(lengths: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.lexsort((lengths, fewest < most, place, ~fixed))
        return _disjoint(rows, order[candidates[order]])

    group, chosen = groups_by(-rows.lengths, counting)
    if (group < 0).any() and ((other := groups_by(rows.lengths, counting & (fewest == most)))[0] >= 0).all():
        group, chosen = other
    is_group = np.isin(np.arange(count), chosen)

    column, columns = _columns(rows, np.flatnonzero(~is_group), group, len(chosen))
    balanced = np.isin(np.arange(count), columns) & counting
    in_a_column = (column >= 0) | np.isin(group, np.flatnonzero(fixed[chosen]))
    rigid = len(columns) > 0 and (balanced & (fewest == most))[columns].all() and in_a_column.all()

    free = np.flatnonzero(group < 0)
    group[free] = len(chosen) + np.arange(len(free))
    fewest, most = np.pad(fewest[chosen], (0, len(free))), np.pad(most[chosen], (0, len(free)), constant_values=1)
    return Grouping(group, fewest, most, column, is_group, balanced, bool(rigid and n))


def _disjoint(rows: Rows, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take each candidate that shares no variable with an earlier one. Return each variable's place, and the rows."""
    place, chosen = np.full(rows.matrix.shape[1], -1), list[int]()
    taken, pointers, indices = set[int](), rows.matrix.indptr.tolist(), rows.matrix.indices.tolist()
    for k in candidates.tolist():
        if taken.isdisjoint(members := indices[pointers[k] : pointers[k + 1]]):
            taken.update(members)
            place[members] = len(chosen)
            chosen.append(k)
    return place, np.array(chosen, int)


def _columns(rows: Rows, candidates: np.ndarray, group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """A row's variables outside every group stay out of its column. A group's one member outside every column, such as
    "nothing" or "the depot", is in a last column that has no row."""
    n, grouped = len(group), np.flatnonzero(group >= 0)
    membership = sp.csr_array((np.ones(len(grouped)), (grouped, group[grouped])), shape=(n, groups))
    rows = rows._replace(matrix=sp.csr_array(abs(rows.matrix) @ sp.diags_array(1.0 * (group >= 0))))
    rows.matrix.eliminate_zeros()
    lengths = rows.lengths[candidates]
    groups_met = np.diff((rows.matrix[candidates] @ membership).indptr)
    candidates = candidates[(groups_met == lengths) & (lengths > 1)]
    column, chosen = _disjoint(rows, candidates[np.argsort(-rows.lengths[candidates], kind="stable")])
    if groups * len(chosen) > 4 * np.count_nonzero(column >= 0):  # Two groups would seldom have columns to trade.
        return np.full(n, -1), np.zeros(0, int)
    is_spare = (column < 0) & (group >= 0) & (membership @ (membership.T @ (column >= 0)) > 0)
    if (membership.T @ is_spare).max(initial=0) == 1:
        column[is_spare] = len(chosen)
    return column, chosen
