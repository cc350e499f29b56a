"""Answer calls of `solve`, one JSON line each, with whichever dem_jax is on the path. It uses public names only."""

import functools
import json
import sys

import instances

import dem_jax

load = functools.cache(instances.load)

for line in sys.stdin:
    asked = json.loads(line)
    result = dem_jax.solve(load(asked["instance"], asked["folder"]).problem, **asked["arguments"])
    print(json.dumps({"objective": result.objective, "seconds": result.seconds}), flush=True)
