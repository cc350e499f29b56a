"""Benchmark instances by name."""

import csv
import glob
import gzip
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import dem_jax
from dem_jax import Problem, families
from dem_jax.families.kinematics import Arm


class Instance(NamedTuple):
    """`matrices` are the flows and distances of a quadratic assignment."""

    name: str
    problem: Problem
    best_known: float | None = None
    arm: Arm | None = None
    file: Path | None = None
    matrices: tuple[np.ndarray, np.ndarray] | None = None


class NotFound(ValueError):
    pass


def catalogue(folder: str | None, name: str = "best_known.csv") -> list[dict[str, str]]:
    """The rows of such a list. Each has an instance, file and best_known; and may have a format, index and sense."""
    if folder is None or not (path := Path(folder) / name).exists():
        return []
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def assignment(name: str, flows: np.ndarray, distances: np.ndarray) -> Instance:
    each, every = sp.eye_array(len(flows)), np.ones((1, len(flows)))
    costs = dem_jax.from_qubo(sp.kron(sp.csr_array(flows), sp.csr_array(distances)))
    problem = costs.subject_to(sp.vstack([sp.kron(each, every), sp.kron(every, each)]), 1, 1)
    return Instance(name, problem, matrices=(flows, distances))


def listed(folder: str, row: dict[str, str]) -> Instance:
    path, known = Path(folder) / row["file"], float(row["best_known"]) if row["best_known"] else None
    if path.name.endswith(".qaplib.dat.gz"):  # A size, and two matrices.
        size, *numbers = map(int, gzip.decompress(path.read_bytes()).split())
        return assignment(row["instance"], *np.reshape(numbers, (2, size, size)))._replace(best_known=known)
    if "format" not in row:
        return Instance(row["instance"], dem_jax.read(path), known, file=path)
    index = int(row["index"]) if row["index"] else None
    return Instance(row["instance"], dem_jax.read(path, row["format"], sense=row["sense"], index=index), known)


def _cover(n: int) -> Problem:
    """The cheapest of n sets that cover n elements, each of which is in about ten."""
    rng = np.random.default_rng(n)
    members = sp.csr_array((np.ones(10 * n), (np.repeat(np.arange(n), 10), rng.integers(n, size=10 * n))), (n, n))
    return dem_jax.from_qubo(sp.diags_array(1.0 * rng.integers(1, 10, n))).subject_to(members > 0, lower=1)


def load(name: str, folder: str | None = None) -> Instance:
    """`gaussian-N`, `gaussian-torus-AxB`, `cover-N`, `arm-N`, one of the folder or of `generated.py`, or a file."""
    if match := re.fullmatch(r"gaussian-(\d+)", name):
        return Instance(name, families.gaussian(int(match[1])).problem)
    if match := re.fullmatch(r"gaussian-torus-([\dx]+)", name):
        return Instance(name, families.toroidal_maxcut(tuple(map(int, match[1].split("x"))), "gaussian").problem)
    if match := re.fullmatch(r"cover-(\d+)", name):
        return Instance(name, _cover(int(match[1])))
    if match := re.fullmatch(r"arm-(\d+)", name):
        arm = families.random_arm(int(match[1]))
        return Instance(name, arm.problem, arm=arm)
    for row in catalogue(folder) + catalogue(folder, "applications.csv"):
        if row["instance"] == name:
            return listed(str(folder), row)
    general = sorted(Path(folder, "general").glob(f"{glob.escape(Path(name).name)}.*")) if folder else []
    if path := next(filter(Path.is_file, [Path(name), *general]), None):
        return Instance(name, dem_jax.read(path), file=path)
    from support import generated  # It builds on this module, and is slow to import.

    if made := generated.made(name):
        return made
    raise NotFound(f"{name} is not a file, and is in no best_known.csv; set folder= to the folder that has one")


def rescored(problem: Problem, x: np.ndarray | None) -> float | None:
    """The objective term by term, apart from any solver's code. None if it breaks a hard row by over 1e-9."""
    if x is None:
        return None
    if problem.kind == "integer":
        is_allowed = (problem.bounds.lower <= x) & (x <= problem.bounds.upper) & (x == np.rint(x))
    else:
        is_allowed = np.isin(x, (0 if problem.kind == "qubo" else -1, 1))
    if not is_allowed.all():
        raise ValueError("the answer is not an assignment")
    pairs, rows, prices = problem.quadratic.tocoo(), problem.constraints, 0.0
    if rows:
        own, (weights, is_squared) = rows.products, rows.all_prices
        values = rows.matrix @ x + np.bincount(own.rows, own.values * x[own.first] * x[own.second], len(rows))
        misses, is_soft = np.maximum(np.maximum(rows.lower - values, values - rows.upper), 0), np.isfinite(weights)
        if (misses[~is_soft] > 1e-9).any():
            return None
        prices = problem.sign * np.sum(weights[is_soft] * (misses ** (1 + is_squared))[is_soft])
    products = x[pairs.row] != x[pairs.col] if problem.kind == "maxcut" else x[pairs.row] * x[pairs.col]
    return float(np.sum(pairs.data * products) + problem.linear @ x + problem.offset + prices)


def loosened(sign: int, goal: float) -> float:
    """The worst value that counts as this one. Sums in another order differ, and published values are rounded."""
    return goal + sign * 1e-9 * max(abs(goal), 1)


def is_as_good(sign: int, value: float, goal: float) -> bool:
    return sign * value <= sign * loosened(sign, goal)


def time_to(trace: Sequence[Sequence[float]], sign: int, goal: float) -> float:
    """When a trace of (seconds, value) first was as good as `goal`; infinity if never."""
    return min((seconds for seconds, value in trace if is_as_good(sign, value, goal)), default=math.inf)
