"""Many small matrices, as one `vmap` and as a loop over `solve`."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import dem_jax
from dem_jax import algorithms

COUNT, N = 256, 50
STEPS, REPLICAS = 42, 32


def batch(settings: dict[str, Any]) -> Iterator[list[Any]]:
    """Each side gets Gaussian matrices that it has not seen, in memory, and ends with their energies in memory."""
    method = algorithms.sa(replicas=REPLICAS)
    keys = jax.random.split(jax.random.key(0), COUNT)
    lanes = jax.jit(jax.vmap(lambda key, Q: algorithms.run(method, key, Q, STEPS, polish=True).energy))
    same = {"solver": "sa", "steps": STEPS, "replicas": REPLICAS, "polish": True}
    sides = {
        f"one vmap of sa, {REPLICAS} replicas of {STEPS} steps": lambda matrices: np.asarray(lanes(keys, matrices)),
        "a loop over solve, with the same settings": lambda matrices: _loop(matrices, **same),
        "a loop over solve, with defaults": _loop,
    }
    seconds, energies = np.zeros((2, settings["seeds"] + 1, len(sides)))
    for seed in range(settings["seeds"] + 1):  # The first turn compiles.
        upper = np.triu(np.random.default_rng(seed).standard_normal((COUNT, N, N), np.float32), 1)
        for k, solve in enumerate(sides.values()):
            started = time.perf_counter()
            energies[seed, k] = np.mean(solve(upper + upper.transpose(0, 2, 1)))
            seconds[seed, k] = time.perf_counter() - started
    compiled = np.median(seconds[1:], axis=0)
    yield [f"{COUNT} matrices of {N} spins", "mean energy", "first call, s", "compiled, s", "over the vmap"]
    for k, name in enumerate(sides):
        times = [f"{seconds[0, k]:.2f}", f"{compiled[k]:.3f}", f"{compiled[k] / compiled[0]:.1f}"]
        yield [name, f"{energies[1:, k].mean():.3f}", *times]


def _loop(matrices: np.ndarray, **options: Any) -> np.ndarray:
    return np.array([dem_jax.solve(dem_jax.from_ising(None, Q), **options).objective for Q in matrices])
