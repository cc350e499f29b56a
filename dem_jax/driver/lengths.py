"""Under a time limit, choose between longer runs and more of them by what the runs so far have shown.

Rounds come in *levels*, each `GROWTH` times as long as the one before. The energies that a level's independent runs end
at are taken to be normal, and the next round is of the level whose best run is expected to be lowest if it had all
the time that is left.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

GROWTH = 3.0
"""Early rounds give early answers; at this growth the last round still gets about two thirds of the time."""
PROBING_SHARE = 0.25
"""A new level is tried in any case once it costs less than this share of the time spent, lest a guess rule it out."""


class Outlook(NamedTuple):
    """Of one level: the mean and deviation of the energy that a run ends at, and the seconds of a round."""

    mean: float
    deviation: float
    seconds: float


class Lengths:
    """The levels that have been tried."""

    def __init__(self) -> None:
        self._energies: list[list[float]] = []
        self._seconds: list[list[float]] = []

    def record(self, level: int, energies: np.ndarray, seconds: float) -> None:
        """A round took so long, and its independent runs ended at these energies."""
        if level == len(self._energies):
            self._energies.append([])
            self._seconds.append([])
        self._energies[level] += energies.tolist()
        self._seconds[level].append(seconds)

    def seconds(self, level: int) -> float:
        """What a round of this level takes, which may be the first that has not been tried."""
        return (
            float(np.median(self._seconds[level])) if level < len(self._seconds) else GROWTH * self.seconds(level - 1)
        )

    def next_level(self, seconds_left: float) -> int:
        new = len(self._energies)
        is_cheap = self.seconds(new) < PROBING_SHARE * sum(map(sum, self._seconds))
        if new < 3 or (is_cheap and self.seconds(new) < seconds_left):
            return new
        runs_per_round = len(self._energies[0]) / len(self._seconds[0])

        def expected_best(level: int) -> float:
            mean, deviation, seconds = self._outlook(level)
            if level > 1 and seconds > 1.5 * seconds_left:
                return math.inf
            runs = max(runs_per_round * seconds_left / seconds, 1)
            return mean - deviation * NormalDist().inv_cdf((runs - 0.375) / (runs + 0.25))  # Blom's formula.

        return min(range(new, 0, -1), key=expected_best)

    def _outlook(self, level: int) -> Outlook:
        """A level with few runs gets the benefit of the doubt, and a deviation that leans on its gain over the last."""
        tried = min(level, len(self._energies) - 1)
        energies = np.array(self._energies[tried])
        gain = max(np.mean(self._energies[tried - 1]) - energies.mean(), 0)
        deviation = math.sqrt((len(energies) * energies.var() + 2 * (0.3 * gain) ** 2) / (len(energies) + 1))
        mean = energies.mean() - deviation / math.sqrt(len(energies))
        if level > tried:  # Each level gains about half as much as the one before.
            mean, deviation = mean - gain / 2, 0.75 * deviation
        return Outlook(mean, deviation, self.seconds(level))
