"""The medians on one instance. Of an even number of seeds, they are the worse of the middle two."""

import math
from statistics import median_high
from typing import Any

from support import paper
from support.instances import is_as_good, time_to

from benchmarking.suite import Entry
from dem_jax.runs import Run

Side = tuple[str, str]
"""A solver and its start: cold, warm or compiled; or else one of the two below."""
PEER, REFERENCE = "peer", "reference"
NEVER = 10
"""A side of ours that does not reach the goal counts as taking this many times the limit."""


def counts_from_launch(side: Side) -> bool:
    """Whether this side of ours, and any peer beside it, is timed as a whole process."""
    return side[1] != "compiled"


def ending(run: Run, whole_process: bool = False) -> tuple[float, float]:
    """Its value, turned to minimise, and when it first had that. Both are infinite if it has no answer."""
    if (value := run.numbers.get("objective")) is None:
        return math.inf, math.inf
    sign, ahead = run.config["sign"], run.numbers.get("start_up", math.inf) if whole_process else 0.0
    return sign * value, ahead + time_to(run.numbers["trace"], sign, value)


class Standing:
    """A side without an answer has the worst value, an infinite one.

    Attributes:
        known: the best known value, or that of a long run, if there is either.
        best: the same, or the best value of any run if that is better than a long run's or nothing is known.
        goal: the best peer's value. Without peers it is `best`, and None if no peer has an answer.
    """

    def __init__(self, entry: Entry, cells: list[Run]) -> None:
        self.entry, self.cells = entry, paper.grouped(cells, lambda config: (config["solver"], config["start"]))
        timed = next(cell.config for cell in cells if cell.config["start"] != REFERENCE)
        self.n, self.sign, self.seconds, self.known = (timed[key] for key in ("n", "sign", "seconds", "best_known"))
        self.top, self.has_reference = min(cells, key=ending), any(start == REFERENCE for _, start in self.cells)
        self.best = self.sign * ending(self.top)[0] if self.known is None or self.has_reference else self.known
        self.peers = [side for side in self.cells if side[1] == PEER]
        most_seeds = max((len(self.cells[side]) for side in self.peers), default=0)
        self._finalists = [side for side in self.peers if len(self.cells[side]) == most_seeds]
        goal = min((self.sign * self.value(side) for side in self._finalists), default=self.sign * self.best)
        self.goal = self.sign * goal if goal < math.inf else None

    def rival(self, side: Side) -> Side | None:
        """The peer that is soonest at the goal, by the clock of this side."""
        whole_process = counts_from_launch(side)
        return min(self._finalists, key=lambda peer: median_high(self.times(peer, whole_process)), default=None)

    def runs(self, side: Side) -> list[Run]:
        """A proof that fails once compiled is not tried from the slower starts."""
        return self.cells.get(side, []) if self.entry.is_proof else self.cells[side]

    def value(self, side: Side) -> float:
        return self.sign * median_high([ending(cell)[0] for cell in self.runs(side)] or [math.inf])

    def gap(self, value: Any) -> Any:
        """In per cent of `best`."""
        return 100 * self.sign * (value - self.best) / (abs(self.best) or 1) + 0.0

    def has_best_known(self, side: Side) -> bool:
        return self.known is not None and is_as_good(self.sign, self.value(side), self.best)

    def verdict(self, side: Side) -> str:
        """Beside the best peer: better, equal or worse. Any two proofs are equal."""
        ours, theirs = self.value(side), self.sign * math.inf if self.goal is None else self.goal
        if math.isfinite(ours) and math.isfinite(theirs) and not self.entry.is_proof:
            is_level, is_matched = is_as_good(self.sign, ours, theirs), is_as_good(self.sign, theirs, ours)
        else:
            is_level, is_matched = (
                math.isfinite(ours) >= math.isfinite(theirs),
                math.isfinite(theirs) >= math.isfinite(ours),
            )
        return "worse" if not is_level else "equal" if is_matched else "better"

    def times(self, side: Side, whole_process: bool = False) -> list[float]:
        """For each seed, the seconds to the goal. Without one, they are those to any feasible answer or proof."""
        cells = self.runs(side)
        launches = [cell.numbers["start_up"] for cell in cells if "start_up" in cell.numbers] or [math.inf]
        goal = self.sign * math.inf if self.goal is None or self.entry.is_proof else self.goal
        return [
            (cell.numbers.get("start_up", median_high(launches)) if whole_process else 0.0)
            + time_to(cell.numbers["trace"], self.sign, goal)
            for cell in cells
        ] or [math.inf]

    def sooner(self, side: Side) -> float | None:
        """The best peer's median time to the goal, over that of `side`. Unless compiled, both count from their launch.

        It is None if no peer has an answer. But a peer without a proof counts as having one at the limit, if we do.
        """
        if (peer := self.rival(side)) is None:
            return None
        theirs, ours = (median_high(self.times(each, counts_from_launch(side))) for each in (peer, side))
        if theirs == math.inf:
            return self.seconds / ours if self.entry.is_proof and ours < math.inf else None
        return theirs / min(ours, NEVER * self.seconds)


def standings_of(entries: list[Entry], cells: list[Run], sides: list[Side]) -> list[Standing]:
    """For the entries on which all our sides have run."""
    timed = [cell for cell in paper.finished(cells) if "start" in cell.config]
    by_task = paper.grouped(timed, lambda config: (config["instance"], config.get("prove", False)))
    standings = []
    for entry in entries:
        own = by_task.get((entry.name, entry.is_proof), [])
        present = {(cell.config["solver"], cell.config["start"]) for cell in own}
        if present & set(sides) if entry.is_proof else present >= set(sides):
            standings.append(Standing(entry, own))
    return standings
