"""What a user's own script would do: import, read an instance, and call a solver. It answers with a line of JSON.

`called` is when the call began, on the wall clock. A peer's first call builds its model and loads its code, which
counts as its start, so for a peer it is when that call ended, less what the same call takes the second time.
"""

import json
import sys
import time

import instances

import dem_jax

asked = json.loads(sys.argv[1])
problem = instances.load(asked["instance"], asked["folder"]).problem
if "library" in asked:
    import peer_calls

    peer_calls.hold(problem)
    peer_calls.call(asked["library"], 2, 1, 0, asked["settings"])
    ended = time.time()
    answer = {"called": ended - peer_calls.call(asked["library"], 2, 1, 0, asked["settings"])[1]}
else:
    result = dem_jax.solve(problem, **asked["arguments"])
    answer = {"called": time.time() - result.seconds, "x": result.x.tolist()}
    answer |= {key: getattr(result, key) for key in ("objective", "seconds", "trace", "stage")}
print(json.dumps(answer), flush=True)
