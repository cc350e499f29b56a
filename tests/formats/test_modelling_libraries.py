"""Random models, written by PuLP, Pyomo and dimod with their default options, read back as those meant them."""

import io
from typing import NamedTuple

import dimod
import numpy as np
import pulp
import pyomo.environ as pyomo
import pytest
from truth import assignments

import dem_jax

NAMES = ["x", "y_1", "x(0,1)", "name", "st", "s.t.", "bin", "free", "max", "inf", "RHS", "bounds", "gen", "Constant"]
NAMES_THAT_DIMOD_REFUSES = ["end", "End", "e1", "x[2,3]", "a-b", "two words"]


class Model(NamedTuple):
    names: list[str]
    sense: str
    linear: list[float]
    products: dict[tuple[int, int], float]
    constant: float
    rows: list[tuple[list[float], float | None, float | None]]
    fixed: dict[int, int]

    def objective(self, x):
        return total(self.linear, x) + sum(w * x[i] * x[j] for (i, j), w in self.products.items()) + self.constant

    def sides(self, x):
        """Each row as (expression, relation, limit), and a range as two."""
        for row, lower, upper in self.rows:
            both = [(">=", lower), ("<=", upper)] if lower != upper else [("==", lower)]
            yield from ((total(row, x), relation, limit) for relation, limit in both if limit is not None)

    def holds(self, x):
        is_fixed = all(x[j] == value for j, value in self.fixed.items())
        return is_fixed and all(compared(*side) for side in self.sides(x))


def total(coefficients, x):
    return sum(w * each for w, each in zip(coefficients, x, strict=True) if w)


def compared(left, relation, right):
    return left <= right if relation == "<=" else left >= right if relation == ">=" else left == right


def random_model(seed, names):
    """Its numbers are quarters, so sums are exact. One assignment is feasible."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))

    def numbers(density):
        return (rng.integers(-12, 13, n) / 4 * (rng.random(n) < density)).tolist()

    witness, rows = rng.integers(2, size=n).tolist(), []
    for row in (numbers(0.7) for _ in range(rng.integers(4))):
        value = total(row, witness)
        limits = [(value, value), (None, value + 0.5), (value - 1, None), (value - 1, value + 1.25)][rng.integers(4)]
        rows += [(row, *limits)] * any(row)
    density = rng.choice([0, 0.7, 0.7, 1])
    pairs = [(i, j) for i in range(n) for j in range(i, n) if rng.random() < 0.3 * density]
    return Model(
        rng.choice(names, n, replace=False).tolist(),
        ["min", "max"][rng.integers(2)],
        numbers(density),
        {pair: int(rng.integers(1, 9)) / 4 for pair in pairs},
        float(rng.choice([0, -2.5, 7])),
        rows,
        {j: witness[j] for j in range(n) if rng.random() < 0.2},
    )


def check(problem, model, labels):
    """`labels` has the file's name for each variable. One that the file lacks must be fixed or have no effect."""
    assert problem.sense == model.sense and set(problem.labels) <= set(labels)
    absent = {j: value for j, value in model.fixed.items() if labels[j] not in problem.labels}
    for bits in assignments(len(labels), "qubo").tolist():
        x = [absent.get(j, bit) for j, bit in enumerate(bits)]
        ours = [x[labels.index(label)] for label in problem.labels]
        assert problem.evaluate(ours) == model.objective(x) and (not problem.violations(ours)) == model.holds(x)


def through_pulp(model, path):
    """PuLP has no products, and its files lack the constant."""
    problem = pulp.LpProblem("model", pulp.LpMaximize if model.sense == "max" else pulp.LpMinimize)
    x = [problem.add_variable(name, cat="Binary") for name in model.names]
    for j, value in model.fixed.items():
        x[j].lowBound = x[j].upBound = value
    model = model._replace(products={})
    problem += pulp.lpSum([model.objective(x)])
    for side in model.sides(x):
        problem += compared(*side)
    (problem.writeLP if path.suffix == ".lp" else problem.writeMPS)(str(path))
    return model._replace(constant=0), [variable.name for variable in x]


def through_pyomo(model, path):
    block = pyomo.ConcreteModel()
    block.x, block.rows = pyomo.Var(model.names, domain=pyomo.Binary), pyomo.ConstraintList()
    x = list(block.x.values())
    for j, value in model.fixed.items():
        x[j].fix(value)
    block.cost = pyomo.Objective(expr=model.objective(x), sense=pyomo.maximize if model.sense == "max" else 1)
    for row, lower, upper in model.rows:
        block.rows.add((lower, total(row, x), upper))
    _, key = block.write(str(path), io_options={"symbolic_solver_labels": True} if path.stem == "named" else {})
    symbols = block.solutions.symbol_map[key].byObject
    return model, [symbols.get(id(variable)) for variable in x]


def through_dimod(model, path):
    """dimod only minimises, and fixes a variable by the bounds of an integer."""
    cqm, model = dimod.CQM(), model._replace(sense="min")
    x = [
        dimod.Integer(name, lower_bound=model.fixed[j], upper_bound=model.fixed[j])
        if j in model.fixed
        else dimod.Binary(name)
        for j, name in enumerate(model.names)
    ]
    cqm.set_objective(dimod.quicksum([0 * variable for variable in x]) + model.objective(x))
    for k, side in enumerate(model.sides(x)):
        cqm.add_constraint(compared(*side), label=NAMES[k])
    with cqm.to_file() as file:
        path.write_bytes(dimod.lp.dumps(cqm).encode() if path.suffix == ".lp" else file.read())
    return model, model.names


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        *((through_pulp, name) for name in ("a.lp", "a.mps")),
        *((through_pyomo, name) for name in ("a.lp", "a.mps", "named.lp", "named.mps")),
        *((through_dimod, name) for name in ("a.lp", "a.cqm")),
    ],
)
def test_a_random_model_reads_back_as_it_was_meant(tmp_path, writer, name):
    names = NAMES if writer is through_dimod else NAMES + NAMES_THAT_DIMOD_REFUSES
    for seed in range(120):
        model, labels = writer(random_model(seed, names), tmp_path / name)
        check(dem_jax.read(io.BytesIO((tmp_path / name).read_bytes())), model, labels)
