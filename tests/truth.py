"""Independent references: brute force, and small random problems."""

import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np

import dem_jax

ROOT = Path(__file__).parent.parent


def assignments(n, kind="ising"):
    return np.where((np.arange(2**n)[:, None] >> np.arange(n)[::-1]) & 1, 1, 0 if kind == "qubo" else -1)


def all_values(problem):
    x, upper = assignments(problem.n, problem.kind).astype(float), problem.quadratic.toarray()
    pairs = np.sum(x @ upper * x, axis=1)
    return (upper.sum() - pairs) / 2 if problem.kind == "maxcut" else pairs + x @ problem.linear + problem.offset


def optimum(problem):
    return problem.sign * (problem.sign * all_values(problem)).min()


def exact_value(problem, x):
    """The objective as a fraction, with no rounding."""
    pairs, x = problem.quadratic.tocoo(), np.asarray(x)
    products = x[pairs.row] != x[pairs.col] if problem.kind == "maxcut" else x[pairs.row] * x[pairs.col]
    return sum(map(Fraction, [*(pairs.data * products), *(problem.linear * x), problem.offset]))


def exact_optimum(problem):
    """Float64 picks the candidates, with a wide margin, and fractions decide."""
    values = problem.sign * all_values(problem)
    margin = 1e-13 * (abs(problem.quadratic).sum() + abs(problem.linear).sum() + abs(problem.offset))
    candidates = assignments(problem.n, problem.kind)[values <= values.min() + margin]
    if problem.kind == "maxcut":
        candidates = candidates[candidates[:, 0] > 0]
    return problem.sign * min(problem.sign * exact_value(problem, x) for x in candidates)


def symmetric(n, seed=0, density=1.0):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < density), 1)
    return upper + upper.T


def unit_rows(n, rank, seed=0):
    factor = np.random.default_rng(seed).normal(size=(n, rank))
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)


def phi(Q, factor):
    """Φ in float64, from the angles between rows."""
    factor = np.asarray(factor, float)
    factor = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    apart, together = (np.linalg.norm(factor[:, None] + sign * factor, axis=2) for sign in (-1, 1))
    return np.sum(Q * (1 - 4 / np.pi * np.arctan2(apart, together)))


def random_problem(seed, n=None, kind=None):
    """Any kind and sense, with an offset, and weights that are whole or not."""
    rng = np.random.default_rng(seed)
    n, kind = n or int(rng.integers(1, 9)), kind or str(rng.choice(["qubo", "ising", "maxcut"]))
    matrix = rng.normal(size=(n, n)) * 3 * (rng.random((n, n)) < rng.uniform(0.3, 1))
    matrix = np.round(matrix) if rng.random() < 0.5 else matrix
    sense, offset = str(rng.choice(["min", "max"])), float(rng.normal() * 10)
    if kind == "maxcut":
        return dem_jax.from_maxcut(np.triu(matrix, 1))
    if kind == "qubo":
        return dem_jax.from_qubo(matrix, offset, sense)
    return dem_jax.from_ising(rng.normal(size=n), matrix, offset, sense)


def counts(result):
    """The diagnostics that do not depend on the clock."""
    return {name: value for name, value in result.diagnostics.items() if not name.endswith("seconds")}


def python(*arguments, check=True, **settings):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **settings)
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done


def quick_jit(function, brief=False):
    """`jax.jit` with the options that `solve` compiles with. A program that runs only briefly skips the optimiser."""
    import jax

    from dem_jax.kernels.backend import compiler_options

    return jax.jit(
        function, compiler_options=compiler_options(0) | {"xla_backend_optimization_level": 0 if brief else 3}
    )


def random_constrained(seed, n=None):
    """A `random_problem` with rows of every sort, and the same rows as plain arrays. About one in six is infeasible."""
    rng = np.random.default_rng([seed, 1])
    problem = random_problem(seed, n or int(rng.integers(2, 11)))
    n, rows = problem.n, []
    planted = rng.choice(assignments(1, problem.kind)[:, 0], n)
    for _ in range(rng.integers(1, 5)):
        values = [np.ones(n), rng.integers(-5, 9, n), rng.integers(-20, 30, n) / 10, rng.integers(-9, 9, n) / 3]
        row = values[rng.integers(4)] * (rng.random(n) < rng.uniform(0.3, 1))
        at, (below, above) = row @ planted + (rng.random() < 0.15) * rng.integers(-6, 7), rng.integers(3, size=2)
        rows.append(
            (row, *[(at, at), (-np.inf, at + above), (at - below, np.inf), (at - below, at + above)][rng.integers(4)])
        )
    A, lower, upper = map(np.array, zip(*rows, strict=True))
    return problem.subject_to(A, lower, upper), (A, lower, upper)


def total_misses(rows, x):
    """For one assignment, or for each row of several."""
    A, lower, upper = rows
    outside = np.maximum(lower - x @ A.T, x @ A.T - upper)
    return np.sum(outside * (outside > 1e-7), axis=-1)


def constrained_optimum(problem, rows):
    """The least total miss, and the best objective at that miss."""
    misses = total_misses(rows, assignments(problem.n, problem.kind))
    return misses.min(), problem.sign * (problem.sign * all_values(problem))[misses < misses.min() + 1e-7].min()


def table_rows(height, width):
    """The sums of each row of a table of variables, and those of each column."""
    return np.kron(np.eye(height), np.ones(width)), np.kron(np.ones(height), np.eye(width))


def shuffled(qubo, seed=0):
    order = np.random.default_rng(seed).permutation(qubo.n)
    matrix = qubo.quadratic.toarray() + np.diag(qubo.linear)
    return dem_jax.from_qubo(matrix[np.ix_(order, order)], qubo.offset, qubo.sense)
