"""Seeded models of 22 to 45 variables with general rows: just too large to enumerate, and some infeasible."""

import numpy as np

import dem_jax
from dem_jax import Problem

KINDS = ("knapsacks", "equalities", "ranges", "groups with side rows", "cover and pack")


def small_model(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    n, kind = int(rng.integers(22, 46)), KINDS[seed % len(KINDS)]
    pairs = np.triu(rng.integers(-9, 10, (n, n)) * (rng.random((n, n)) < rng.choice([0, 0.1, 0.25])), 1)
    problem = dem_jax.from_qubo(pairs + np.diag(rng.integers(-20, 21, n)), sense=str(rng.choice(["min", "max"])))
    planted = rng.integers(2, size=n)
    if kind == "groups with side rows":
        groups = np.arange(n) % rng.integers(5, 10) == np.arange(5)[:, None]
        planted[groups.any(axis=0)] = 0
        planted[:5] = 1
        problem = problem.subject_to(1 * groups, 1, 1)
    count, least, most, density = {
        "knapsacks": (rng.integers(1, 8), 1, 100, 1.0),
        "equalities": (rng.integers(1, 4), 0, rng.choice([10, 100]), 1.0),
        "ranges": (rng.integers(5, 20), -9, 10, 0.4),
        "groups with side rows": (rng.integers(2, 8), -20, 21, 0.6),
        "cover and pack": (rng.integers(15, 40), 1, 2, 0.15),
    }[kind]
    A = rng.integers(least, most, (count, n)) * (rng.random((count, n)) < density)
    sums = A @ planted + (rng.random() < 0.25) * rng.integers(-3, 4, count) * max(most // 4, 1)
    below, above = rng.choice([0, 1, 3, np.inf], (2, count)) * 1.0
    if kind in ("knapsacks", "equalities"):
        below, above = np.full(count, np.inf if kind == "knapsacks" else 0), np.zeros(count)
    return problem.subject_to(A, sums - below, sums + above)
