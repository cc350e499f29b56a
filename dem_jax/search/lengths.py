"""How long a chain's next round is. There are two rules, `Growing` and `Weighing`.

A chain asks its rule for a round, runs it, and tells the rule how it went:

    length = rule.next_round(budget.left)
    energies = run_round(length)
    rule.record(length, seconds_taken, energies)

With 100 seconds and a first round of one second, `Growing` gives rounds of 1, 3, 9 and 27 seconds,
and a last one that takes the other 60. `Weighing` begins in the same way, but goes back to shorter
rounds if many of those promise a better answer than a few long ones.

"Seconds" are whatever the budget counts, so without a time limit they are work.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

GROWTH = 3.0
"""Early rounds give early answers. At this growth the last still gets about 2/3 of the time."""
STUB = 0.6
"""A round with only this share of its length left is not begun. The one before takes its time."""

PROBING_SHARE = 0.25
"""A new level that costs less than this share of the time spent is tried, whatever its outlook."""
SHORTEST_BY_THE_CLOCK = 0.05
"""Longer rounds are set in seconds, not steps, so that no worker waits for one on a slower core."""
FIRST_LEVELS = 3
"""This many levels are tried before any are compared."""
MOST_SQUEEZE = 1.5
"""A level is ruled out if its round would take more than this many times what is left."""
GUESSED_DEVIATION = 0.3
"""A guess at a level's deviation, as a share of its gain over the level before."""
RUNS_OF_THE_GUESS = 2
"""That guess counts as much as this many runs."""
NEXT_GAIN = 0.5
"""What a level that has not been tried is taken to gain, as a share of the last level's gain."""
NEXT_DEVIATION = 0.75
"""What its deviation is taken to be, as a share of the last level's."""


class Round(NamedTuple):
    """This multiple of the first round's steps, within these seconds. Infinity fills them."""

    multiple: float
    seconds: float


class Growing:
    """Rounds grow up to `most` times the first, until the last takes all the time that is left."""

    def __init__(self, most: float, may_stretch: bool) -> None:
        self._most = most
        self._may_stretch = may_stretch
        self._multiple = 1.0
        self._seconds_per_multiple = 0.0

    @property
    def next_seconds(self) -> float:
        return self._multiple * self._seconds_per_multiple

    def next_round(self, seconds_left: float) -> Round:
        after_next = self.next_seconds * min(GROWTH, self._most / self._multiple)
        leaves_a_stub = seconds_left < self.next_seconds + STUB * after_next
        is_last = self._may_stretch and leaves_a_stub
        return Round(math.inf if is_last else self._multiple, seconds_left)

    def record(self, done: Round, seconds: float, energies: np.ndarray) -> None:
        was_set_in_steps = done.multiple < math.inf
        if was_set_in_steps or not self._seconds_per_multiple:
            self._seconds_per_multiple = seconds / self._multiple
        grown = GROWTH * seconds / self._seconds_per_multiple
        self._multiple = min(max(grown, 1), self._most)


class Outlook(NamedTuple):
    """What to expect of one level.

    Attributes:
        mean: of the energy that a run ends at.
        deviation: of that energy.
        seconds: that a round takes.
    """

    mean: float
    deviation: float
    seconds: float


class Weighing:
    """Chooses between longer runs and more of them, by what the runs so far have shown.

    Rounds come in *levels*, each `GROWTH` times as long as the one before. The energies that a
    level's independent runs end at are taken to be normal. The next round is of the level whose
    best run is expected to be lowest, if that level had all the time that is left.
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
        seconds = self.seconds(self._level)
        leaves_a_stub = seconds_left < (1 + STUB) * seconds
        if leaves_a_stub:
            return Round(math.inf, seconds_left)
        is_set_in_steps = seconds < SHORTEST_BY_THE_CLOCK or seconds_left == math.inf
        if is_set_in_steps:
            return Round(GROWTH**self._level, seconds_left)
        return Round(math.inf, seconds)

    def record(self, done: Round, seconds: float, energies: np.ndarray) -> None:
        """The round took so long, and its independent runs ended at these energies."""
        is_new_level = self._level == len(self._energies)
        if is_new_level:
            self._energies.append([])
            self._seconds.append([])
        self._energies[self._level] += energies.tolist()
        was_set_in_steps = done.multiple < math.inf
        self._seconds[self._level].append(seconds if was_set_in_steps else done.seconds)

    def seconds(self, level: int) -> float:
        """What a round of this level takes, which may be the first that has not been tried."""
        if level < len(self._seconds):
            return float(np.median(self._seconds[level]))
        return GROWTH * self.seconds(level - 1)

    def _next_level(self, seconds_left: float) -> int:
        new = len(self._energies)
        spent = sum(map(sum, self._seconds))
        is_cheap = self.seconds(new) < PROBING_SHARE * spent
        fits = self.seconds(new) < seconds_left
        if new < FIRST_LEVELS or seconds_left == math.inf or (is_cheap and fits):
            return new
        longest_first = range(new, 0, -1)
        return min(longest_first, key=lambda level: self._expected_best(level, seconds_left))

    def _expected_best(self, level: int, seconds_left: float) -> float:
        """The lowest energy of all the runs of this level that would fit."""
        mean, deviation, seconds = self._outlook(level)
        is_last_resort = level <= 1
        is_too_long = seconds > MOST_SQUEEZE * seconds_left
        if is_too_long and not is_last_resort:
            return math.inf
        runs_per_round = len(self._energies[0]) / len(self._seconds[0])
        runs = max(runs_per_round * seconds_left / seconds, 1)
        return mean - deviation * _expected_maximum(runs)

    def _outlook(self, level: int) -> Outlook:
        """A level with few runs gets the benefit of the doubt.

        Its mean is lowered by one standard error, and its deviation leans on a guess.
        """
        tried = min(level, len(self._energies) - 1)
        energies = np.array(self._energies[tried])
        runs = len(energies)
        gain = max(np.mean(self._energies[tried - 1]) - energies.mean(), 0)
        squares = runs * energies.var() + RUNS_OF_THE_GUESS * (GUESSED_DEVIATION * gain) ** 2
        deviation = math.sqrt(squares / (runs - 1 + RUNS_OF_THE_GUESS))
        mean = energies.mean() - deviation / math.sqrt(runs)
        if level > tried:
            mean = mean - NEXT_GAIN * gain
            deviation = NEXT_DEVIATION * deviation
        return Outlook(mean, deviation, self.seconds(level))


def _expected_maximum(draws: float) -> float:
    """Of this many draws from the standard normal distribution, by Blom's formula."""
    return NormalDist().inv_cdf((draws - 0.375) / (draws + 0.25))
