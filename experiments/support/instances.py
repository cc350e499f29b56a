"""Benchmark instances by name."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dem_jax
from dem_jax import Problem, families
from dem_jax.families.kinematics import Arm


class Instance(NamedTuple):
    name: str
    problem: Problem
    best_known: float | None = None
    arm: Arm | None = None


def catalogue(folder: str | None) -> list[dict[str, str]]:
    """The rows of the folder's best_known.csv: instance, file, format, index, sense, best_known, proven_optimal."""
    if folder is None or not (path := Path(folder) / "best_known.csv").exists():
        return []
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def listed(folder: str, row: dict[str, str]) -> Instance:
    index = int(row["index"]) if row["index"] else None
    problem = dem_jax.read(Path(folder) / row["file"], row["format"], sense=row["sense"], index=index)
    return Instance(row["instance"], problem, float(row["best_known"]) if row["best_known"] else None)


def load(name: str, folder: str | None = None) -> Instance:
    """`gaussian-N`, `arm-N`, an instance of the folder's catalogue, or the path of a file."""
    if match := re.fullmatch(r"gaussian-(\d+)", name):
        return Instance(name, families.gaussian(int(match[1])).problem)
    if match := re.fullmatch(r"arm-(\d+)", name):
        arm = families.random_arm(int(match[1]))
        return Instance(name, arm.problem, arm=arm)
    if rows := [row for row in catalogue(folder) if row["instance"] == name]:
        return listed(str(folder), rows[0])
    if not Path(name).is_file():
        raise ValueError(f"{name} is not a file, and is in no best_known.csv; set folder= to the folder that has one")
    return Instance(name, dem_jax.read(name))


def rescored(problem: Problem, x: np.ndarray | None) -> float | None:
    """The objective term by term, apart from any solver's code. None if it breaks a hard row by over 1e-9."""
    if x is None:
        return None
    pairs, rows, prices = problem.quadratic.tocoo(), problem.constraints, 0.0
    if rows:
        own, (weights, is_squared) = rows.products, rows.all_prices
        values = rows.matrix @ x + np.bincount(own.rows, own.values * x[own.first] * x[own.second], len(rows))
        misses, is_soft = np.maximum(np.maximum(rows.lower - values, values - rows.upper), 0), np.isfinite(weights)
        if (misses[~is_soft] > 1e-9).any():
            return None
        prices = problem.sign * np.sum(weights[is_soft] * (misses ** (1 + is_squared))[is_soft])
    return float(np.sum(pairs.data * x[pairs.row] * x[pairs.col]) + problem.linear @ x + problem.offset + prices)


def is_as_good(sign: int, value: float, goal: float) -> bool:
    return sign * (value - goal) <= 1e-12 * max(abs(goal), 1)


def time_to(trace: Sequence[Sequence[float]], sign: int, goal: float) -> float:
    """When a trace of (seconds, value) first was as good as `goal`; infinity if never."""
    return min((seconds for seconds, value in trace if is_as_good(sign, value, goal)), default=math.inf)
