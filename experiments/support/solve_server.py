"""Answer calls of `solve`, one JSON line each, with whichever dem_jax is on the path.

It uses public names only, and `warm`, which every release has.
"""

import copy
import functools
import json
import sys

import dem_jax
from support import instances


@functools.lru_cache(2)
def load(name: str, folder: str | None, warms: bool, has_proof: bool) -> dem_jax.Problem:
    problem = instances.load(name, folder).problem
    if warms:
        from dem_jax.api.warm import warm

        warm(problem, bound=has_proof)
    return problem


for line in sys.stdin:
    asked = json.loads(line)
    arguments = asked["arguments"]
    problem = load(asked["instance"], asked["folder"], arguments.pop("warms", False), arguments.get("prove", False))
    result = dem_jax.solve(copy.copy(problem), **arguments)
    numbers = {name: getattr(result, name) for name in ("objective", "seconds", "feasible", "optimal", "trace")}
    print(json.dumps(numbers), flush=True)
