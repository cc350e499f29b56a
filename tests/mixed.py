"""Small random models with integers, products in rows and soft rows, and their truth in plain NumPy."""

import itertools
from typing import NamedTuple

import numpy as np

import dem_jax


class Row(NamedTuple):
    Q: np.ndarray
    linear: np.ndarray
    relation: str
    right: float
    weight: float | None = None
    penalty: str = "linear"

    def misses(self, x):
        past = np.sum(x @ self.Q * x, axis=1) + x @ self.linear - self.right
        misses = {"<=": np.maximum(past, 0), ">=": np.maximum(-past, 0), "==": np.abs(past)}[self.relation]
        return np.where(misses > 1e-9, misses, 0)


class Model(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    Q: np.ndarray
    linear: np.ndarray
    offset: float
    sense: str
    rows: list[Row]

    @property
    def sign(self):
        return 1 if self.sense == "min" else -1

    @property
    def labels(self):
        return [f"v{j}" for j in range(len(self.lower))]

    def assignments(self):
        return np.array(list(itertools.product(*map(range, self.lower, self.upper + 1))))

    def objectives(self, x):
        soft = [row for row in self.rows if row.weight]
        prices = sum(row.weight * row.misses(x) ** (2 if row.penalty == "quadratic" else 1) for row in soft)
        return np.sum(x @ self.Q * x, axis=1) + x @ self.linear + self.offset + self.sign * prices

    def violations(self, x):
        return sum((row.misses(x) for row in self.rows if not row.weight), np.zeros(len(x)))

    def ranked(self):
        """The objectives of all feasible assignments, best first."""
        x = self.assignments()
        return self.sign * np.sort(self.sign * self.objectives(x[self.violations(x) == 0]))

    def problem(self):
        pairs = {(self.labels[i], self.labels[j]): self.Q[i, j] for i, j in zip(*self.Q.nonzero(), strict=True)}
        linear, bounds = dict(zip(self.labels, self.linear, strict=True)), {"lower": self.lower, "upper": self.upper}
        problem = dem_jax.from_integers(pairs, linear, **bounds, offset=self.offset, sense=self.sense)
        for k, row in enumerate(self.rows):
            limits = None if row.relation == "<=" else row.right, None if row.relation == ">=" else row.right
            price = {"weight": row.weight, "penalty": row.penalty}
            if row.Q.any():
                problem = problem.subject_to_quadratic(row.Q, row.linear, *limits, name=f"r{k}", **price)
            else:
                problem = problem.subject_to(row.linear, *limits, names=[f"r{k}"], **price)
        return problem

    def cqm(self):
        """It minimises `sign * objective`."""
        import dimod

        x = [
            dimod.Binary(label) if (low, high) == (0, 1) else dimod.Integer(label, lower_bound=low, upper_bound=high)
            for label, low, high in zip(self.labels, self.lower, self.upper, strict=True)
        ]

        def expression(Q, linear):
            terms = [linear[j] * x[j] for j in linear.nonzero()[0]]
            return dimod.quicksum(terms + [Q[i, j] * x[i] * x[j] for i, j in zip(*Q.nonzero(), strict=True)])

        cqm = dimod.ConstrainedQuadraticModel()
        in_order = dimod.quicksum([0 * each for each in x])
        cqm.set_objective(in_order + self.sign * (expression(self.Q, self.linear) + self.offset))
        for k, row in enumerate(self.rows):
            price = {"weight": row.weight, "penalty": row.penalty} if row.weight else {}
            cqm.add_constraint_from_model(expression(row.Q, row.linear), row.relation, row.right, f"r{k}", **price)
        return cqm


def random_model(seed, for_dimod=False, size=(3, 7)):
    """Most have a feasible assignment. dimod squares a price only in a row of bits."""
    rng = np.random.default_rng(seed)
    n, unit = rng.integers(*size), rng.choice([1, 1, 0.25, 0.1, 0])
    is_bit = rng.random(n) < rng.choice([0.2, 0.5, 1.0], p=[0.4, 0.4, 0.2])
    lower = np.where(is_bit, 0, rng.integers(-4, 3, n))
    upper = np.where(is_bit, 1, lower + rng.integers(1, 6, n))
    planted = rng.integers(lower, upper + 1)

    def numbers(shape, density):
        values = rng.integers(-5, 6, shape) * unit if unit else rng.normal(0, 3, shape)
        return values * (rng.random(shape) < density)

    def row():
        Q, linear, (i, j, k) = np.zeros((n, n)), np.zeros(n), rng.permutation(n)[:3]
        style = rng.choice(["linear", "products", "disguise", "definition"], p=[0.45, 0.3, 0.15, 0.1])
        if style == "disguise":
            Q[i, j], linear[i], Q[i, k] = 1, -rng.integers(2), rng.integers(2)
        elif style == "definition":
            Q[i, j], linear[k] = 1, -1
        else:
            Q, linear = numbers((n, n), 0.15 * (style == "products")), numbers(n, 0.6)
            linear[i] = linear[i] or unit or 1.0
        relation, value = rng.choice(["<=", ">=", "=="], p=[0.4, 0.35, 0.25]), planted @ Q @ planted + linear @ planted
        is_soft = rng.random() < 0.4
        right = value + (rng.integers(-4, 5) * rng.choice([1, 0.5]) if is_soft or rng.random() < 0.12 else 0)
        may_square = not for_dimod or is_bit[(linear != 0) | Q.any(axis=0) | Q.any(axis=1)].all()
        penalty = "quadratic" if may_square and rng.random() < 0.5 else "linear"
        return Row(Q, linear, str(relation), right, *((rng.choice([0.5, 1, 3, 20]), penalty) if is_soft else ()))

    Q, sense = numbers((n, n), rng.choice([0, 0.3, 0.8])), str(rng.choice(["min", "max"]))
    return Model(lower, upper, Q, numbers(n, 0.9), rng.integers(-3, 4), sense, [row() for _ in range(rng.integers(5))])
