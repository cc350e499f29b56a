"""dimod's discrete quadratic models as problems, with a bit for each case."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.interop.bqm import import_dimod
from dem_jax.model.inputs import Entries
from dem_jax.model.problem import Problem, from_entries


class Cases(NamedTuple):
    """The bits of variable `labels[k]` go from `starts[k]` to `starts[k + 1]`. A row sets exactly one of them."""

    problem: Problem
    labels: list[Hashable]
    starts: np.ndarray

    @classmethod
    def of(cls, dqm: Any) -> Self:
        if not isinstance(dqm, import_dimod().DiscreteQuadraticModel):
            raise TypeError(f"sample_dqm needs a dimod.DiscreteQuadraticModel, not a {type(dqm).__name__}")
        firsts, linear, (rows, columns, biases), labels, offset = dqm.to_numpy_vectors(return_offset=True)
        n, starts = len(linear), np.append(firsts, len(linear)).astype(np.int64)
        problem = from_entries("qubo", Entries(range(n), rows, columns, biases), linear, offset)
        one_each = sp.csr_array((np.ones(n), np.arange(n), starts), (len(firsts), n))
        return cls(problem.subject_to(one_each, 1, 1), list(labels), starts)

    def chosen(self, bits: np.ndarray) -> np.ndarray:
        """The number of each variable's case, for each row of bits."""
        cases = [bits[:, first:end].argmax(axis=1) for first, end in itertools.pairwise(self.starts)]
        return np.array(cases, np.int32).reshape(-1, len(bits)).T

    def as_bits(self, cases: np.ndarray, labels: Sequence[Hashable]) -> np.ndarray:
        """The other way, from columns with these labels."""
        place = {label: k for k, label in enumerate(labels)}
        if missing := [label for label in self.labels if label not in place]:
            raise ValueError(f"the initial states have no value for variable {missing[0]!r}")
        cases = cases[:, [place[label] for label in self.labels]].astype(np.int64)
        for row, k in np.argwhere((cases < 0) | (cases >= np.diff(self.starts)))[:1]:
            raise ValueError(f"the variable {self.labels[k]!r} has no case {cases[row, k]}")
        bits = np.zeros((len(cases), self.problem.n), np.int8)
        np.put_along_axis(bits, self.starts[:-1] + cases, 1, axis=1)
        return bits
