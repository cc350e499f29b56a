"""The process in which HiGHS runs. It is started as a script, and so loads nothing of this package.

It reads pickled pairs from its standard input. ("solve", a task) begins a run, and ("answer", z) offers that run a
solution. It writes ("answer", z) and ("bound", value) during a run, and then ("end", outcome) or ("error", text).
It ends at once when its input does, so it never outlives its parent.
"""

import math
import os
import pickle
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

Send = Callable[[str, object], None]

SECONDS_BETWEEN_BOUNDS = 0.2
WHOLE = 1e-6
MOST_BACKTRACKS = 50


def _loaded(task: dict[str, Any]) -> Any:
    import highspy
    import numpy as np

    highs, costs, (pointers, columns, values) = highspy.Highs(), task["costs"], task["matrix"]
    for name, value in ({"output_flag": False, "threads": 1} | task["options"]).items():
        _check(highs.setOptionValue(name, value), f"the option {name}")
    shape = len(costs), len(pointers) - 1, len(values), int(highspy.MatrixFormat.kRowwise), 1, 0.0
    limits, is_whole = (task["least"], task["most"], task["lower"], task["upper"]), task["is_whole"].astype(np.int32)
    _check(highs.passModel(*shape, costs, *limits, pointers, columns, values, is_whole), "the model")
    return highs


def _check(status: Any, what: str) -> None:
    if status.name == "kError":
        raise RuntimeError(f"it refused {what}")


def _status(highs: Any) -> str:
    return str(highs.getModelStatus().name)


def _run(highs: Any) -> str:
    return "kSolveError" if highs.run().name == "kError" else _status(highs)


def _branch_and_bound(task: dict[str, Any], send: Send, offered: deque[Any]) -> dict[str, Any]:
    import numpy as np

    highs, checks, said_at = _loaded(task), 0, 0.0

    def on_check(event: Any) -> None:
        nonlocal checks, said_at
        checks += 1
        if checks > task["most_checks"]:
            event.interrupt()
        if time.monotonic() > said_at + SECONDS_BETWEEN_BOUNDS:
            said_at = time.monotonic()
            send("bound", event.data_out.mip_dual_bound)

    def hand_over(event: Any) -> None:
        if offered:
            event.data_in.setSolution(offered.pop())

    highs.cbMipInterrupt.subscribe(on_check)
    highs.cbMipUserSolution.subscribe(hand_over)
    highs.cbMipImprovingSolution.subscribe(lambda event: send("answer", np.array(event.data_out.mip_solution)))
    if (start := task["start"]) is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    status, info = _run(highs), highs.getInfo()
    if (solution := highs.getSolution()).value_valid:
        send("answer", np.array(solution.col_value))
    if task["is_whole"].any():
        return {"status": status, "bound": info.mip_dual_bound if info.valid else -math.inf}
    return {"status": status, "bound": info.objective_function_value if status == "kOptimal" else -math.inf}


def _relaxation(task: dict[str, Any], send: Send, offered: deque[Any]) -> dict[str, Any]:
    import numpy as np

    if task["start"] is not None and (pivots := _sifted(task, send)) is not None:
        return {"status": "kOptimal", "pivots": pivots}
    highs = _loaded(task | {"is_whole": 0 * task["is_whole"]})
    status = _run(highs)
    solution, pivots = highs.getSolution(), highs.getInfo().simplex_iteration_count
    if status == "kInfeasible":
        _, has_ray, ray = highs.getDualRay()
        return {"status": status, "duals": np.array(ray) if has_ray else None}
    if solution.dual_valid and solution.value_valid:
        send("relaxed", (np.array(solution.col_value), np.array(solution.row_dual)))
    if status == "kOptimal" and task["dives"]:
        _dive(highs, task["dives"], task["options"].get("simplex_iteration_limit", math.inf), send)
    return {"status": status, "pivots": pivots}


def _sifted(task: dict[str, Any], send: Send) -> int | None:
    """Solve an LP of far more columns than rows on those of a solution, adding others as their reduced costs ask.

    Return its pivots, if that worked. Every round's duals give a bound, so they are sent if a limit ends it too.
    """
    import numpy as np

    costs, (pointers, columns, values), count = task["costs"], task["matrix"], len(task["lower"])
    owners, by_column = np.repeat(np.arange(count, dtype=np.int32), np.diff(pointers)), np.argsort(columns)
    lengths, sizes = np.bincount(columns, minlength=len(costs)), np.bincount(columns, np.abs(values), len(costs)) + 1
    empty = dict.fromkeys(("costs", "least", "most", "is_whole"), costs[:0])
    empty["matrix"] = 0 * pointers, columns[:0], values[:0]
    highs, taken, new = _loaded(task | empty), np.zeros(0, int), np.flatnonzero(task["start"])
    new, pivots = np.union1d(new, np.argsort(costs / sizes)[:count]), 0
    while len(new):
        entries, starts = by_column[np.isin(columns[by_column], new)], np.cumsum(lengths[new]) - lengths[new]
        limits = 0 * costs[new], task["most"][new]
        added = highs.addCols(len(new), costs[new], *limits, len(entries), starts, owners[entries], values[entries])
        _check(added, "some columns")
        has_ended_well = _run(highs) in ("kOptimal", "kTimeLimit", "kIterationLimit")
        if not ((solution := highs.getSolution()).dual_valid and has_ended_well):
            return None
        pivots += highs.getInfo().simplex_iteration_count
        taken, duals = np.append(taken, new), np.array(solution.row_dual)
        reduced = costs - np.bincount(columns, duals[owners] * values, len(costs))
        reduced[taken] = 0
        wanted = np.flatnonzero((reduced < -WHOLE) & (_status(highs) == "kOptimal"))
        new = np.sort(wanted[np.argsort(reduced[wanted] / sizes[wanted] ** 0.5)[:count]])
    send("relaxed", (np.bincount(taken, solution.col_value, len(costs)), duals))
    return pivots


def _dive(highs: Any, bits: int, pivots: float, send: Send) -> None:
    """Set the largest fraction among the first columns, and solve again. After a dead end, try the other value."""
    import numpy as np

    path, backtracks = list[tuple[int, float]](), 0
    highs.setOptionValue("solver", "simplex")
    while backtracks < MOST_BACKTRACKS and pivots > 0:
        if _status(highs) == "kOptimal":
            z = np.array(highs.getSolution().col_value)
            fractions = np.where(z[:bits] < 1 - WHOLE, z[:bits], 0)
            if fractions.max() < WHOLE:
                send("answer", z)
                return
            path.append((int(fractions.argmax()), 1.0))
        else:
            while path and not path[-1][1]:
                highs.changeColBounds(path.pop()[0], 0.0, 1.0)
            if not path or _status(highs) != "kInfeasible":
                return
            path[-1], backtracks = (path[-1][0], 0.0), backtracks + 1
        highs.changeColBounds(path[-1][0], path[-1][1], path[-1][1])
        highs.run()
        pivots -= 10 + highs.getInfo().simplex_iteration_count


def _listen(tasks: "queue.Queue[dict[str, Any]]", offered: deque[Any]) -> None:
    try:
        while True:
            kind, content = pickle.load(sys.stdin.buffer)
            if kind == "answer":
                offered.append(content)
            else:
                offered.clear()
                tasks.put(content)
    finally:
        os._exit(0)


def main() -> None:
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Whatever HiGHS prints must not pass for a message.
    sys.path[:] = pickle.load(sys.stdin.buffer)
    import numpy  # noqa: F401  # Before the listener, whose first message needs it too.

    def send(kind: str, content: object) -> None:
        pickle.dump((kind, content), output)
        output.flush()

    tasks, offered = queue.Queue[dict[str, Any]](), deque[Any](maxlen=1)
    threading.Thread(target=_listen, args=(tasks, offered), daemon=True).start()
    while True:
        task = tasks.get()
        try:
            send("end", (_relaxation if task["is_relaxed"] else _branch_and_bound)(task, send, offered))
        except Exception as error:
            send("error", f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    main()
