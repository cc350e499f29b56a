"""How each row depends on each of its variables, for searches that move one variable at a time."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import Constraints


class Touches(NamedTuple):
    """One entry for each pair of a variable and a row that holds it, sorted by variable.

    A stride of d moves the row by `d * (slope + d * square)`, where the slope is `linear + partners @ x`.
    """

    variables: np.ndarray
    rows: np.ndarray
    linear: np.ndarray
    squares: np.ndarray
    partners: sp.csr_array

    @classmethod
    def of(cls, constraints: Constraints) -> Self:
        (count, n), products = constraints.matrix.shape, constraints.products
        if not products:  # Then they are the entries, and need no sorting.
            entries = constraints.matrix.tocsc().tocoo()
            variables, rows = entries.col.astype(np.int64), entries.row.astype(np.int64)
            return cls(variables, rows, entries.data, np.zeros(entries.nnz), sp.csr_array((entries.nnz, n)))
        terms = constraints.terms
        # A product counts once for each factor, and a linear term has the partner n.
        variables, partners = np.append(terms.first, products.second), np.append(terms.second, products.first)
        rows, values = np.append(terms.rows, products.rows), np.append(terms.values, products.values)
        pairs, which = np.unique(variables.astype(np.int64) * count + rows, return_inverse=True)
        linear, squares = (
            np.bincount(which, values * each, len(pairs)) for each in (partners == n, partners == variables)
        )
        matrix = sp.csr_array((values, (which, partners)), (len(pairs), n + 1))[:, :n]
        matrix.sort_indices()
        return cls(pairs // max(count, 1), pairs % max(count, 1), 1.0 * linear, squares / 2, matrix)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self.linear + self.partners @ x

    def mirrors(self) -> np.ndarray:
        """For each entry of `partners`, the number of the partner's touch of the same row."""
        entries, count = self.partners.tocoo(), self.rows.max(initial=0) + 1
        return np.searchsorted(
            self.variables * count + self.rows, entries.col.astype(np.int64) * count + self.rows[entries.row]
        )
