"""HiGHS at work, as a server of `system/servers.py`. `highs.py` is the caller's side.

The order ("solve", a `Task`) begins a run, and ("answer", z) offers that run a solution. The run
replies with ("answer", z), ("bound", value) and ("relaxed", (z, duals)). Its last reply is
("end", the fields of an `Outcome`) or ("error", text).

Every start of a server imports this module, so it does without SciPy and the rest of the package.
"""

import math
import queue
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dem_jax.system.child import Message

SECONDS_BETWEEN_BOUNDS = 0.2
"""How often branch and bound reports its bound."""
WHOLE = 1e-6
"""A value this close to a whole number counts as one."""
LEAST_GAIN = 1e-6
"""Sifting adds a column only if its reduced cost is below minus this."""
MOST_BACKTRACKS = 50
"""A dive gives up after this many dead ends."""
PIVOTS_A_RUN = 10
"""What each run of a dive counts as, besides its own pivots."""
CUT_OFF = ("kTimeLimit", "kIterationLimit", "kInterrupt")
"""The statuses of an LP that was stopped before its end."""

Highs = Any
"""A `highspy.Highs`. That module is imported only where HiGHS runs."""


class Resume(NamedTuple):
    """Where an LP was cut off.

    Attributes:
        column_status: HiGHS's code for each column's place in the basis.
        row_status: the same for each row.
        taken: under sifting, the columns so far, in the order of `column_status`.
    """

    column_status: np.ndarray
    row_status: np.ndarray
    taken: np.ndarray | None = None


class Model(NamedTuple):
    """Minimise `costs @ z` with `lower <= matrix @ z <= upper` and `least <= z <= most`.

    The matrix is stored by rows, as `pointers`, `columns` and `values`.
    """

    costs: np.ndarray
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pointers: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    is_whole: np.ndarray


class Task(NamedTuple):
    """One run.

    Attributes:
        options: HiGHS's own.
        is_relaxed: whether to solve the LP, and not to branch.
        start: a solution. An LP that has one is solved by sifting.
        bits_to_dive_on: how many of the first columns a dive makes whole, after the LP.
    """

    model: Model
    options: dict[str, object]
    seconds: float
    is_relaxed: bool
    start: np.ndarray | None
    checks: float = math.inf
    pivots: float = math.inf
    bits_to_dive_on: int = 0
    resume: Resume | None = None


class _Caller:
    """What the caller has said since the run began, and the way to reply."""

    def __init__(
        self,
        orders: queue.SimpleQueue[Message],
        reply: Callable[[Message], object],
    ) -> None:
        self._orders = orders
        self.reply = reply
        self._offered: np.ndarray | None = None
        self._wants_a_stop = False

    def wants_a_stop(self) -> bool:
        self._read_orders()
        return self._wants_a_stop

    def take_offer(self) -> np.ndarray | None:
        self._read_orders()
        offered = self._offered
        self._offered = None
        return offered

    def _read_orders(self) -> None:
        while not (self._wants_a_stop or self._orders.empty()):
            kind, content = order = self._orders.get()
            if kind == "answer":
                self._offered = content
            else:
                self._wants_a_stop = True
                self._orders.put(order)  # If it is "quit", `serve` must see it too.


def serve(orders: queue.SimpleQueue[Message], reply: Callable[[Message], object]) -> None:
    while True:
        kind, content = orders.get()
        if kind == "quit":
            return
        if kind == "solve":  # Any other order is for a run that has ended.
            reply(_last_reply(content, _Caller(orders, reply)))
        del content  # An idle server holds no model.


def _last_reply(task: Task, caller: _Caller) -> Message:
    if caller.wants_a_stop():
        return "end", {}
    run = _relaxation if task.is_relaxed else _branch_and_bound
    try:
        return "end", run(task, caller)
    except Exception as error:
        return "error", f"{type(error).__name__}: {error}"


def _loaded(task: Task, model: Model) -> Highs:
    import highspy

    highs = highspy.Highs()
    options = {"output_flag": False, "threads": 1, **task.options}
    options["time_limit"] = max(task.seconds, 0.0)
    for name, value in options.items():
        _check(highs.setOptionValue(name, value), f"the option {name}")
    sizes = len(model.costs), len(model.lower), len(model.values)
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    limits = model.least, model.most, model.lower, model.upper
    matrix = model.pointers, model.columns, model.values
    is_whole = model.is_whole.astype(np.int32)
    offset = 0.0
    status = highs.passModel(*sizes, *form, offset, model.costs, *limits, *matrix, is_whole)
    _check(status, "the model")
    return highs


def _check(status: Any, what: str) -> None:
    if status.name == "kError":
        raise RuntimeError(f"it refused {what}")


def _status(highs: Highs) -> str:
    return str(highs.getModelStatus().name)


def _run(highs: Highs) -> str:
    return "kSolveError" if highs.run().name == "kError" else _status(highs)


def _branch_and_bound(task: Task, caller: _Caller) -> dict[str, Any]:
    highs = _loaded(task, task.model)
    checks = 0
    reported_at = -math.inf

    def on_check(event: Any) -> None:
        nonlocal checks, reported_at
        checks += 1
        if checks > task.checks or caller.wants_a_stop():
            event.interrupt()
        if time.monotonic() > reported_at + SECONDS_BETWEEN_BOUNDS:
            reported_at = time.monotonic()
            caller.reply(("bound", event.data_out.mip_dual_bound))

    def hand_over(event: Any) -> None:
        if (offered := caller.take_offer()) is not None:
            event.data_in.setSolution(offered)

    def on_gain(event: Any) -> None:
        caller.reply(("answer", np.array(event.data_out.mip_solution)))

    highs.cbMipInterrupt.subscribe(on_check)
    highs.cbMipUserSolution.subscribe(hand_over)
    highs.cbMipImprovingSolution.subscribe(on_gain)
    has_integers = task.model.is_whole.any()
    if not has_integers:
        _heed_stops_in_lps(highs, caller)
    if task.start is not None:
        highs.setSolution(len(task.start), np.arange(len(task.start), dtype=np.int32), task.start)
    status = _run(highs)
    info = highs.getInfo()
    solution = highs.getSolution()
    if solution.value_valid:
        caller.reply(("answer", np.array(solution.col_value)))
    if has_integers:
        bound = info.mip_dual_bound if info.valid else -math.inf
    else:
        bound = info.objective_function_value if status == "kOptimal" else -math.inf
    return {"status": status, "bound": bound}


def _heed_stops_in_lps(highs: Highs, caller: _Caller) -> None:
    def on_check(event: Any) -> None:
        if caller.wants_a_stop():
            event.interrupt()

    highs.cbSimplexInterrupt.subscribe(on_check)


class _Simplex:
    """An LP in HiGHS. All its runs together keep the task's limits."""

    def __init__(self, task: Task, model: Model, caller: _Caller) -> None:
        self.highs = _loaded(task, model._replace(is_whole=np.zeros_like(model.is_whole)))
        self.pivots = 0
        self._most_pivots = task.pivots
        _heed_stops_in_lps(self.highs, caller)

    def run(self) -> str:
        if self._most_pivots < math.inf:
            pivots_left = max(int(self._most_pivots) - self.pivots, 0)
            self.highs.setOptionValue("simplex_iteration_limit", pivots_left)
        status = _run(self.highs)
        self.pivots += max(self.highs.getInfo().simplex_iteration_count, 0)
        return status

    def solution(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The values and the duals, if there are both."""
        solution = self.highs.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            return None
        return np.array(solution.col_value), np.array(solution.row_dual)

    def basis(self, taken: np.ndarray | None = None) -> Resume | None:
        basis = self.highs.getBasis()
        if not basis.valid:
            return None
        column_status = np.fromiter(map(int, basis.col_status), np.int8)
        row_status = np.fromiter(map(int, basis.row_status), np.int8)
        return Resume(column_status, row_status, taken)

    def set_basis(self, resume: Resume) -> None:
        import highspy

        by_code = {int(each): each for each in highspy.HighsBasisStatus.__members__.values()}
        basis = highspy.HighsBasis()
        basis.col_status = [by_code[code] for code in resume.column_status.tolist()]
        basis.row_status = [by_code[code] for code in resume.row_status.tolist()]
        basis.alien = False  # It is HiGHS's own, and needs no repair.
        _check(self.highs.setBasis(basis), "the basis")


def _relaxation(task: Task, caller: _Caller) -> dict[str, Any]:
    is_sifted = task.start is not None if task.resume is None else task.resume.taken is not None
    if not is_sifted:
        return _whole_lp(task, caller)
    sifting = _Sifting(task, caller)
    status = sifting.run()
    pivots = sifting.lp.pivots
    if status == "kOptimal":
        return {"status": status, "pivots": pivots}
    if status in CUT_OFF:
        return {"status": status, "pivots": pivots, "resume": sifting.lp.basis(sifting.taken)}
    # A verdict on some of the columns is none on them all.
    seconds_left = task.seconds - sifting.lp.highs.getRunTime()
    rest = task._replace(seconds=seconds_left, pivots=task.pivots - pivots, resume=None)
    outcome = _whole_lp(rest, caller)
    outcome["pivots"] += pivots
    return outcome


def _whole_lp(task: Task, caller: _Caller) -> dict[str, Any]:
    lp = _Simplex(task, task.model, caller)
    if task.resume is not None:
        lp.set_basis(task.resume)
    status = lp.run()
    outcome: dict[str, Any] = {"status": status, "pivots": lp.pivots}
    if status == "kInfeasible":
        _, has_ray, ray = lp.highs.getDualRay()
        return outcome | {"duals": np.array(ray) if has_ray else None}
    if (solution := lp.solution()) is not None:
        caller.reply(("relaxed", solution))
    if status in CUT_OFF:
        outcome["resume"] = lp.basis()
    if status == "kOptimal" and task.bits_to_dive_on:
        _dive(lp.highs, task.bits_to_dive_on, task.pivots, caller)
    return outcome


class _Sifting:
    """Solves an LP of far more columns than rows on few of them.

    It begins with those of a solution, and adds others as their reduced costs ask.
    """

    def __init__(self, task: Task, caller: _Caller) -> None:
        self._task = task
        self._caller = caller
        self._model = model = task.model
        self._row_count = len(model.lower)
        rows = np.arange(self._row_count, dtype=np.int32)
        self._row_of_entry = np.repeat(rows, np.diff(model.pointers))
        self._entries_by_column = np.argsort(model.columns)
        self._lengths = np.bincount(model.columns, minlength=len(model.costs))
        self._sizes = self._column_sums(np.abs(model.values)) + 1
        self.lp = _Simplex(task, _without_columns(model), caller)
        self.taken = np.zeros(0, int)

    def run(self) -> str:
        """Return the last status. Any round's duals give a bound, so the latest are reported."""
        self._add_first_columns()
        latest = None
        while True:
            status = self.lp.run()
            if status != "kOptimal" and status not in CUT_OFF:
                return status
            if (solution := self.lp.solution()) is not None:
                values, duals = solution
                latest = np.bincount(self.taken, values, len(self._model.costs)), duals
            if status in CUT_OFF or not len(wanted := self._wanted(duals)):
                break
            self._add(wanted)
        if latest is not None:
            self._caller.reply(("relaxed", latest))
        return status

    def _add_first_columns(self) -> None:
        start, resume = self._task.start, self._task.resume
        if resume is not None and resume.taken is not None:
            self._add(resume.taken)
            self.lp.set_basis(resume)
        else:
            assert start is not None
            cheapest = np.argsort(self._model.costs / self._sizes)[: self._row_count]
            self._add(np.union1d(np.flatnonzero(start), cheapest))

    def _wanted(self, duals: np.ndarray) -> np.ndarray:
        """The columns that promise most, up to one for each row."""
        priced = duals[self._row_of_entry] * self._model.values
        reduced = self._model.costs - self._column_sums(priced)
        reduced[self.taken] = 0
        gaining = np.flatnonzero(reduced < -LEAST_GAIN)
        best_first = np.argsort(reduced[gaining] / self._sizes[gaining] ** 0.5)
        return np.sort(gaining[best_first[: self._row_count]])

    def _add(self, new: np.ndarray) -> None:
        model = self._model
        lengths = self._lengths[new]
        starts = np.cumsum(lengths) - lengths
        starts_in_model = np.cumsum(self._lengths)[new] - lengths
        places = np.repeat(starts_in_model - starts, lengths) + np.arange(lengths.sum())
        entries = self._entries_by_column[places]
        columns = model.costs[new], model.least[new], model.most[new]
        matrix = starts, self._row_of_entry[entries], model.values[entries]
        _check(self.lp.highs.addCols(len(new), *columns, len(entries), *matrix), "some columns")
        self.taken = np.append(self.taken, new)

    def _column_sums(self, of_entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._model.columns, of_entries, len(self._model.costs))


def _without_columns(model: Model) -> Model:
    return model._replace(
        costs=model.costs[:0],
        least=model.least[:0],
        most=model.most[:0],
        is_whole=model.is_whole[:0],
        pointers=np.zeros_like(model.pointers),
        columns=model.columns[:0],
        values=model.values[:0],
    )


def _dive(highs: Highs, bits: int, pivots_left: float, caller: _Caller) -> None:
    """Set the largest fraction among the bits to 1, and solve again. After a dead end, try 0."""
    path: list[tuple[int, float]] = []
    backtracks = 0
    highs.setOptionValue("solver", "simplex")
    while backtracks < MOST_BACKTRACKS and pivots_left > 0 and not caller.wants_a_stop():
        if _status(highs) == "kOptimal":
            z = np.array(highs.getSolution().col_value)
            fractions = np.where(z[:bits] < 1 - WHOLE, z[:bits], 0)
            if fractions.max() < WHOLE:
                caller.reply(("answer", z))
                return
            path.append((int(fractions.argmax()), 1.0))
        else:
            while path and path[-1][1] == 0:
                freed, _ = path.pop()
                highs.changeColBounds(freed, 0.0, 1.0)
            if not path or _status(highs) != "kInfeasible":
                return
            path[-1] = (path[-1][0], 0.0)
            backtracks += 1
        column, value = path[-1]
        highs.changeColBounds(column, value, value)
        highs.run()
        pivots_left -= PIVOTS_A_RUN + highs.getInfo().simplex_iteration_count
