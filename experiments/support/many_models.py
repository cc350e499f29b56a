"""A user's script: solve many small dimod models with one sampler, and print what that took as JSON.

python many_models.py dem_jax|dwave SEED NUM_READS
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dimod
import numpy as np

COUNT, SMALLEST, LARGEST = 60, 25, 320


def models(seed: int, count: int = COUNT) -> Iterator[Any]:
    """Sparse and dense, with and without fields, of spins and of bits, with real and with whole weights."""
    rng = np.random.default_rng(seed)
    for k in range(count):
        n = int(rng.integers(SMALLEST, LARGEST + 1))
        rows, cols = np.triu_indices(n, 1)
        kept = rng.random(len(rows)) < (rng.uniform(3, 10) / n if k % 2 else rng.uniform(0.3, 1))
        weights, fields = rng.normal(size=kept.sum()), rng.normal(size=n) * (k // 2 % 2)
        if k % 3:
            weights, fields = (np.sign(each) if k % 3 == 1 else np.rint(10 * each) for each in (weights, fields))
        vartype = "BINARY" if k % 8 >= 6 else "SPIN"
        yield dimod.BinaryQuadraticModel.from_numpy_vectors(fields, (rows[kept], cols[kept], weights), 0.0, vartype)


def main(side: str, seed: int, num_reads: int) -> None:
    started = time.perf_counter()
    if side == "dwave":
        from dwave.samplers import SimulatedAnnealingSampler as Sampler
    else:
        from dem_jax import DEMSampler as Sampler
    sampler, importing = Sampler(), time.perf_counter() - started
    solving, energies = 0.0, []
    for k, model in enumerate(models(seed)):
        started = time.perf_counter()
        energies.append(float(sampler.sample(model, num_reads=num_reads, seed=k).first.energy))
        solving += time.perf_counter() - started
    (peak,) = (int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    print(
        json.dumps({"energies": energies, "solving": solving, "importing": importing, "megabytes": peak * 1024 / 1e6})
    )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
