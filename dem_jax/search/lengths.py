"""How long a chain's next round is. Each rule is told what is left of its budget, in seconds or in work."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

GROWTH = 3.0
"""Early rounds give early answers; at this growth the last round still gets about two thirds of the time."""
STUB = 0.6
"""A round that could have only this share of its length is not begun. The one before takes its time."""
PROBING_SHARE = 0.25
"""A new level is tried in any case once it costs less than this share of the time spent, lest a guess rule it out."""
SHORTEST_BY_THE_CLOCK = 0.05
"""Longer rounds are set in seconds and not in steps, so that no worker waits for one on a slower core."""


class Round(NamedTuple):
    """This multiple of the first round's steps, within these seconds. An infinite one fills them."""

    multiple: float
    seconds: float


class Growing:
    """Rounds grow up to `most` times the first, until the last takes all the time that is left."""

    def __init__(self, most: float, may_stretch: bool) -> None:
        self._most, self._may_stretch, self._multiple, self._seconds_per_multiple = (
            most,
            may_stretch,
            1.0,
            0.0,
        )

    @property
    def next_seconds(self) -> float:
        return self._multiple * self._seconds_per_multiple

    def next_round(self, seconds_left: float) -> Round:
        after_next = self.next_seconds * min(GROWTH, self._most / self._multiple)
        is_last = self._may_stretch and seconds_left < self.next_seconds + STUB * after_next
        return Round(math.inf if is_last else self._multiple, seconds_left)

    def record(self, done: Round, seconds: float, energies: np.ndarray) -> None:
        if done.multiple < math.inf or not self._seconds_per_multiple:
            self._seconds_per_multiple = seconds / self._multiple
        self._multiple = min(max(GROWTH * seconds / self._seconds_per_multiple, 1), self._most)


class Outlook(NamedTuple):
    """Of one level: the mean and deviation of the energy that a run ends at, and the seconds of a round."""

    mean: float
    deviation: float
    seconds: float


class Weighing:
    """Chooses between longer runs and more of them, by what the runs so far have shown.

    Rounds come in *levels*, each `GROWTH` times as long as the one before. The energies that a level's independent runs
    end at are taken to be normal, and the next round is of the level whose best run is expected to be lowest if it had
    all the time that is left.
    """

    def __init__(self) -> None:
        self._energies: list[list[float]] = []
        self._seconds: list[list[float]] = []
        self._level = 0

    @property
    def next_seconds(self) -> float:
        return self.seconds(self._level + 1) if self._seconds else 0.0

    def next_round(self, seconds_left: float) -> Round:
        if not self._seconds:
            return Round(1, seconds_left)
        self._level = self._next_level(seconds_left)
        if seconds_left < (1 + STUB) * (seconds := self.seconds(self._level)):
            return Round(math.inf, seconds_left)
        if seconds < SHORTEST_BY_THE_CLOCK or seconds_left == math.inf:
            return Round(GROWTH**self._level, seconds_left)
        return Round(math.inf, seconds)

    def record(self, done: Round, seconds: float, energies: np.ndarray) -> None:
        """The round took so long, and its independent runs ended at these energies."""
        if self._level == len(self._energies):
            self._energies.append([])
            self._seconds.append([])
        self._energies[self._level] += energies.tolist()
        self._seconds[self._level].append(seconds if done.multiple < math.inf else done.seconds)

    def seconds(self, level: int) -> float:
        """What a round of this level takes, which may be the first that has not been tried."""
        return (
            float(np.median(self._seconds[level]))
            if level < len(self._seconds)
            else GROWTH * self.seconds(level - 1)
        )

    def _next_level(self, seconds_left: float) -> int:
        new = len(self._energies)
        is_cheap = self.seconds(new) < PROBING_SHARE * sum(map(sum, self._seconds))
        if new < 3 or seconds_left == math.inf or (is_cheap and self.seconds(new) < seconds_left):
            return new
        runs_per_round = len(self._energies[0]) / len(self._seconds[0])

        def expected_best(level: int) -> float:
            mean, deviation, seconds = self._outlook(level)
            if level > 1 and seconds > 1.5 * seconds_left:
                return math.inf
            runs = max(runs_per_round * seconds_left / seconds, 1)
            return mean - deviation * NormalDist().inv_cdf(
                (runs - 0.375) / (runs + 0.25)
            )  # Blom's formula.

        return min(range(new, 0, -1), key=expected_best)

    def _outlook(self, level: int) -> Outlook:
        """A level with few runs gets the benefit of the doubt, and a deviation that leans on its gain over the last."""
        tried = min(level, len(self._energies) - 1)
        energies = np.array(self._energies[tried])
        gain = max(np.mean(self._energies[tried - 1]) - energies.mean(), 0)
        deviation = math.sqrt(
            (len(energies) * energies.var() + 2 * (0.3 * gain) ** 2) / (len(energies) + 1)
        )
        mean = energies.mean() - deviation / math.sqrt(len(energies))
        if level > tried:  # Each level gains about half as much as the one before.
            mean, deviation = mean - gain / 2, 0.75 * deviation
        return Outlook(mean, deviation, self.seconds(level))
