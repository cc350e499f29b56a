"""What the parsers of LP and MPS files share: how numbers are read, and the program that they fill in."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from dem_jax.model.inputs import Entries
from dem_jax.model.prices import Prices
from dem_jax.model.products import Products
from dem_jax.model.programs import Objective, Program, Rows, Variables, some_of

INFINITY = 1e30
"""From this size on, a bound or a limit stands for none. Most writers use this number."""
UNSUPPORTED = {
    "sos": "SOS constraints are not supported. Write an SOS1 set of binary variables as a row whose sum is at most 1.",
    "indicator": "indicator constraints are not supported. "
    "Write each as a linear row with a big enough coefficient on the indicator.",
    "general": "general constraints, such as AND, MAX and ABS, are not supported. Write each as linear rows.",
    "piecewise": "piecewise-linear terms are not supported. On a binary variable, each is a cost plus a constant.",
    "objectives": "several objectives are not supported. Write their weighted sum as one.",
}


def as_limit(value: float) -> float:
    return value if abs(value) < INFINITY else math.copysign(math.inf, value)


class Positions(dict[str, int]):
    """Each variable's position, in the order in which the file first names them."""

    def __missing__(self, name: str) -> int:
        self[name] = position = len(self)
        return position


class Terms:
    """Coefficients, each with two positions: those of a row and a variable, or of the two factors of a product."""

    def __init__(self) -> None:
        self.first: list[int] = []
        self.second: list[int] = []
        self.values: list[float] = []

    def add(self, first: int, second: int, value: float) -> None:
        self.first.append(first)
        self.second.append(second)
        self.values.append(value)

    def entries(self, labels: Sequence[Hashable]) -> Entries:
        first, second = np.array(self.first, np.int64), np.array(self.second, np.int64)
        return Entries(labels, first, second, np.array(self.values, np.float64))


class Draft:
    """A program while its file is being read.

    The objective is one of its rows, as in an MPS file. Rows and variables are known by their positions.
    """

    def __init__(self) -> None:
        self.sense, self.constant = "min", 0.0
        self.objective: int | None = None
        self.positions = Positions()
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.binaries: set[int] = set()
        self.integers: set[int] = set()
        self.semis: set[int] = set()
        self.names: list[str] = []
        self.limits: list[tuple[float, float]] = []
        self.terms = Terms()
        self.products: dict[int, Terms] = {}
        self.left_out: dict[int, str] = {}  # The rows that do not belong to the model, and what each of them is.

    def add_row(self, name: str) -> int:
        self.names.append(name)
        self.limits.append((-math.inf, math.inf))
        return len(self.names) - 1

    def finished(self, notes: list[str]) -> Program:
        labels = tuple(self.positions)
        _, rows, columns, values = self.terms.entries(labels)
        is_cost = rows == self.objective
        linear = np.bincount(columns[is_cost], values[is_cost], len(labels)).astype(np.float64)
        in_objective = self.products.get(self.objective, Terms()) if self.objective is not None else Terms()
        objective = Objective(self.sense, linear, in_objective.entries(labels), self.constant)

        for what in dict.fromkeys(self.left_out.values()):
            words = [repr(self.names[k]) for k, each in self.left_out.items() if each == what]
            notes.append(f"left out the {what}{'s' * (len(words) > 1)} {some_of(words)}")
        kept = [k for k in range(len(self.names)) if k != self.objective and k not in self.left_out]
        matrix = sp.csr_array((values, (rows, columns)), shape=(len(self.names), len(labels)))[kept]
        matrix.eliminate_zeros()
        lower, upper = np.array(self.limits).reshape(-1, 2)[kept].T
        names = _told_apart([self.names[k] for k in kept])
        products = Products.by_row(
            {k: self.products[row].entries(labels) for k, row in enumerate(kept) if row in self.products}
        )
        return Program(
            self._variables(), objective, Rows(names, matrix, lower, upper, products, Prices.hard(len(kept)))
        )

    def _variables(self) -> Variables:
        """A binary variable is 0 or 1 and also within its bounds, whichever the file says first."""
        n = len(self.positions)
        lower, upper, kinds = np.zeros(n), np.full(n, np.inf), np.zeros(n, np.int64)
        lower[list(self.lower)], upper[list(self.upper)] = list(self.lower.values()), list(self.upper.values())
        binaries = list(self.binaries)
        lower[binaries], upper[binaries] = np.maximum(lower[binaries], 0), np.minimum(upper[binaries], 1)
        kinds[list(self.binaries | self.integers)] = 1
        kinds[list(self.semis)] += 2
        words = np.array(["continuous", "integer", "semi-continuous", "semi-integer"])
        return Variables(tuple(self.positions), words[kinds], lower, upper)


def _told_apart(names: Sequence[str]) -> list[Hashable]:
    """A file may use one name for several rows."""
    seen: Counter[str] = Counter()
    distinct: list[Hashable] = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
