"""A user's script: solve a dense array of Gaussian numbers with the defaults, and print what that took as JSON.

python dense_array.py SIZE SEED
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from dem_jax import from_qubo, solve

size, seed = map(int, sys.argv[1:])
array, began = np.random.default_rng(seed).normal(size=(size, size)), time.perf_counter()
problem, taking = from_qubo(array), time.perf_counter() - began
solving = solve(problem, seed=seed).seconds
(peak,) = (int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
print(json.dumps({"taking": taking, "solving": solving, "bytes": 1024 * peak}))
