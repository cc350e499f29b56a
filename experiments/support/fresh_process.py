"""What a user's own script would do: import, read an instance, and call a solver. It answers with a line of JSON.

`called` is when the call began, on the wall clock. A QUBO peer's first call builds its model and loads its code, which
counts as its start, so for such a peer it is when that call ended, less what the same call takes the second time.
A peer reads the instance through dem_jax, but is not charged for importing it.
"""

import importlib
import json
import os
import sys
import time
from typing import Any


def _peer(asked: dict[str, Any]) -> dict[str, Any]:
    importlib.import_module(asked["module"])
    began = time.time()
    for module in ("dem_jax.formats", "dem_jax.search.subsolvers.bisections", "support.generated"):
        importlib.import_module(module)
    from support import instances, peer_calls, specialists

    spared, instance = time.time() - began, instances.load(asked["instance"], asked["folder"])
    if "specialist" in asked:
        called, trace = specialists.SPECIALISTS[asked["specialist"]].run(instance, *asked["arguments"])
        return {"called": called - spared, "trace": trace}
    peer_calls.hold(instance.problem)
    peer_calls.call(asked["library"], 2, 1, 0, asked["settings"])
    ended = time.time()
    return {"called": ended - peer_calls.call(asked["library"], 2, 1, 0, asked["settings"])[1] - spared}


def _ours(asked: dict[str, Any]) -> dict[str, Any]:
    from support import instances, own_call

    return own_call.solved(instances.load(asked["instance"], asked["folder"]).problem, **asked["arguments"])


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    answer = _peer(asked) if "module" in asked else _ours(asked)
    with open(sys.stdout.fileno(), "w", closefd=False) as buffered:  # A signal can cut an unbuffered write short.
        print(json.dumps(answer), file=buffered)
    if asked.get("is_cache_dropped"):
        os._exit(0)  # Python would first finish compiling.
