"""Implied variables, such as "this bin is open": each has a cost of its own, and is set only because others need it.

They freeze a search by flips, since nothing is gained until the last of those others has left. So they are taken out:
some are held open and the rest closed, and afterwards any that is not needed is closed too.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem
from dem_jax.model.propagation import Inequalities
from dem_jax.transforms.base import Guarantee, Transform
from dem_jax.transforms.row_presolve import with_what_follows
from dem_jax.transforms.substitution import Substitution

LEAST_DEPENDANTS = 3


class Implied(NamedTuple):
    """`needs[k, j]` is what variable j takes up of `variables[k]`. Without that one, it cannot be set."""

    variables: np.ndarray
    needs: sp.csr_array


def implied_variables(qubo: Problem) -> Implied | None:
    """From inequalities in which one variable makes room for all the others, and none of them fits without it."""
    assert qubo.constraints is not None
    owners, variables, values, least, _ = sides = Inequalities.over_bits(qubo.constraints)
    is_coupled = (np.diff(qubo.quadratic.indptr) + np.bincount(qubo.quadratic.indices, minlength=qubo.n)) > 0
    could_be = ((qubo.sign * qubo.linear > 0) & ~is_coupled)[variables] & (values > 0)
    is_lone = could_be & ((sides.sums(values > 0) == 1) & (least <= 0))[owners]
    opener = np.full(len(least), -1)
    opener[owners[is_lone]] = variables[is_lone]
    depends = (opener[owners] >= 0) & (values < 0) & (values < least[owners])
    needs = sp.csr_array((-values[depends], (opener[owners[depends]], variables[depends])), shape=(qubo.n, qubo.n))
    found = np.flatnonzero(np.diff(needs.indptr) >= LEAST_DEPENDANTS)
    return Implied(found, needs[found]) if len(found) > 1 else None


def with_open(qubo: Problem, implied: Implied, is_open: np.ndarray) -> Transform:
    """The problem that is left if just these implied variables are set."""
    bounds = Bounds.of_bits(qubo.n)
    bounds.lower[implied.variables] = bounds.upper[implied.variables] = is_open
    fixing = Substitution.fixing(with_what_follows(qubo, bounds, by_dominance=False))
    rows = qubo.constraints
    assert rows is not None

    def lift(columns: np.ndarray) -> np.ndarray:
        lifted = fixing.lift(columns)
        closed = lifted.copy()
        closed[implied.variables] &= implied.needs @ lifted > 0
        return np.where(rows.violations(closed).sum(axis=0) <= rows.violations(lifted).sum(axis=0), closed, lifted)

    return Transform(fixing.applied_to(qubo), lift, fixing.restrict, Guarantee.GUESS)
