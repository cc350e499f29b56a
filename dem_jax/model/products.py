"""The products of two variables that rows may hold, beside their linear terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.inputs import Entries
from dem_jax.model.limits import check_size

CANCELLED = 1e-14
"""A difference below this share of its terms is 0."""


@dataclass(frozen=True, eq=False)
class Products:
    """Term t adds `values[t] * x[first[t]] * x[second[t]]` to the row `rows[t]`.

    Made by `of`, they are sorted by row, `first <= second`, and no row has a pair twice.
    """

    rows: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> Self:
        keys = np.array([rows, np.minimum(first, second), np.maximum(first, second)], np.int64)
        order = np.lexsort(keys[::-1])
        keys, is_new = keys[:, order], np.ones(len(order), bool)
        is_new[1:] = (keys[:, 1:] != keys[:, :-1]).any(axis=0)
        sums = np.bincount(np.cumsum(is_new) - 1, np.asarray(values, np.float64)[order]).astype(np.float64)
        rows, first, second = keys[:, is_new][:, sums != 0]
        return cls(rows, first, second, sums[sums != 0])

    @classmethod
    def by_row(cls, entries: Mapping[int, Entries]) -> Self:
        parts = [(np.full(len(each.values), k), each.rows, each.cols, each.values) for k, each in entries.items()]
        return cls.of(*map(np.concatenate, zip(np.zeros((4, 0)), *parts, strict=True)))

    def __len__(self) -> int:
        return len(self.values)

    def where(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.rows[chosen], self.first[chosen], self.second[chosen], self.values[chosen])

    def in_row(self, row: int) -> Self:
        return self.where(slice(*np.searchsorted(self.rows, [row, row + 1])))

    def only(self, rows: np.ndarray, count: int) -> Self:
        """Those of some among `count` rows, which are numbered anew in the order given."""
        place = np.full(count, -1)
        place[rows] = np.arange(len(rows))
        kept = self.where(place[self.rows] >= 0)
        return self.of(place[kept.rows], kept.first, kept.second, kept.values)

    def joined(self, other: "Products", first_row: int) -> Self:
        """With those of further rows, whose numbers begin at `first_row`."""
        theirs = other.rows + first_row, other.first, other.second, other.values
        return type(self)(*map(np.append, (self.rows, self.first, self.second, self.values), theirs))

    def at(self, x: np.ndarray) -> np.ndarray:
        """Each term's product, without its coefficient. Columns of assignments give columns."""
        return x[self.first] * x[self.second]

    def matrix(self, count: int) -> sp.csr_array:
        """From what `at` gives to the sums of `count` rows."""
        return sp.csr_array((self.values, (self.rows, np.arange(len(self)))), (count, len(self)))

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct pairs of factors, (2, pairs), and the number of each term's."""
        factors, which = np.unique(np.stack([self.first, self.second]), axis=1, return_inverse=True)
        return factors, which.ravel()

    def substituted(self, onto: sp.csr_array, shift: np.ndarray, count: int) -> "Expanded":
        """What they add to each of `count` rows in terms of y, where x = onto @ y + shift."""
        one = onto.shape[1]  # The last column stands for the number 1.
        affine = sp.hstack([onto, sp.csr_array(shift[:, None])], "csr")
        lengths = np.diff(affine.indptr).astype(np.int64)
        sizes = lengths[self.first] * lengths[self.second]
        check_size(one, int(sizes.sum()))
        term = np.repeat(np.arange(len(self)), sizes)
        left, right = np.divmod(np.arange(len(term)) - (np.cumsum(sizes) - sizes)[term], lengths[self.second][term])
        left, right = left + affine.indptr[self.first][term], right + affine.indptr[self.second][term]
        values = self.values[term] * affine.data[left] * affine.data[right]
        terms = self.of(self.rows[term], affine.indices[left], affine.indices[right], values)
        linear, constant = terms.where((terms.second == one) & (terms.first < one)), terms.where(terms.first == one)
        matrix = sp.csr_array((linear.values, (linear.rows, linear.first)), (count, one))
        return Expanded(terms.where(terms.second < one), matrix, np.bincount(constant.rows, constant.values, count))

    def folded(self, lower: np.ndarray, upper: np.ndarray, count: int, of_spins: bool = False) -> "Expanded":
        """Without the squares of variables that have two values, for which x² = (lower + upper) x - lower upper."""
        is_folded = (self.first == self.second) & (upper - lower <= 1 + of_spins)[self.first]
        squares = self.where(is_folded)
        low, high = lower[squares.first], upper[squares.first]
        matrix = sp.csr_array((squares.values * (low + high), (squares.rows, squares.first)), (count, len(lower)))
        return Expanded(self.where(~is_folded), matrix, np.bincount(squares.rows, -squares.values * low * high, count))


class Expanded(NamedTuple):
    """The products, the linear terms and the constant of each row."""

    products: Products
    matrix: sp.csr_array
    constants: np.ndarray

    def less(self, times: sp.sparray, other: "Expanded") -> "Expanded":
        """These rows less `times @ other`. A linear term that cancels but for rounding is dropped."""
        taken = sp.coo_array(times @ other.products.matrix(len(other.constants)))
        factors = other.products.first[taken.col], other.products.second[taken.col]
        both = self.products.joined(Products(taken.row, *factors, -taken.data), 0)
        matrix = self.matrix - times @ other.matrix
        matrix = sp.csr_array(matrix.multiply(abs(matrix) > CANCELLED * abs(self.matrix)))
        products = Products.of(both.rows, both.first, both.second, both.values)
        return Expanded(products, matrix, self.constants - times @ other.constants)


NO_PRODUCTS = Products.by_row({})
