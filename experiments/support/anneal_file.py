"""A user's script: read a graph with NumPy, anneal it with dwave-samplers, and print the best cut as JSON.

python anneal_file.py FILE NUM_READS NUM_SWEEPS
"""

import json
import sys
import time

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler

path, reads, sweeps = sys.argv[1:]
rows, cols, weights = np.loadtxt(path, skiprows=1, unpack=True)
edges = (rows.astype(int) - 1, cols.astype(int) - 1, weights)
model = dimod.BQM.from_numpy_vectors(np.zeros(int(max(rows.max(), cols.max()))), edges, 0.0, "SPIN")
started = time.perf_counter()
best = SimulatedAnnealingSampler().sample(model, num_reads=int(reads), num_sweeps=int(sweeps), seed=0).first
print(json.dumps({"objective": (weights.sum() - best.energy) / 2, "annealing": time.perf_counter() - started}))
