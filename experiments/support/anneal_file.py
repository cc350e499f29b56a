"""A user's script: read a graph with NumPy, anneal it with dwave-samplers, and print the best cut as JSON.

python anneal_file.py FILE NUM_READS NUM_SWEEPS [tuned]

With `tuned`, the temperatures follow the row norms, which anneals better than the default and starts sooner.
"""

import json
import sys
from typing import Any

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler

path, reads, sweeps, *tuned = sys.argv[1:]
rows, cols, weights = np.loadtxt(path, skiprows=1, unpack=True)
edges = (rows.astype(int) - 1, cols.astype(int) - 1, weights)
model = dimod.BQM.from_numpy_vectors(np.zeros(int(max(rows.max(), cols.max()))), edges, 0.0, "SPIN")
settings: dict[str, Any] = {"num_reads": int(reads), "num_sweeps": int(sweeps), "seed": 0}
if tuned:
    norm = np.sqrt(np.bincount(np.concatenate(edges[:2]), np.tile(weights**2, 2))).mean()
    settings["beta_range"] = (1 / (0.7 * norm), 1 / (0.125 * norm))
found = SimulatedAnnealingSampler().sample(model, **settings)
cut = (weights.sum() - found.first.energy) / 2
print(json.dumps({"objective": cut, "annealing": found.info["timing"]["sampling_ns"] / 1e9}))
