"""Independent references: brute force, and small random problems."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np

import dem_jax

ROOT = Path(__file__).parent.parent


def assignments(n, kind="ising"):
    return np.array(list(itertools.product((0 if kind == "qubo" else -1, 1), repeat=n))).reshape(2**n, n)


def all_values(problem):
    x, upper = assignments(problem.n, problem.kind).astype(float), problem.quadratic.toarray()
    pairs = np.sum(x @ upper * x, axis=1)
    return (upper.sum() - pairs) / 2 if problem.kind == "maxcut" else pairs + x @ problem.linear + problem.offset


def optimum(problem):
    return problem.sign * (problem.sign * all_values(problem)).min()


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
