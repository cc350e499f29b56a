"""Whether one side's runs are better than another's, beyond their noise.

A run is better if it ends at a better value, or reaches the same one sooner. Times under a tenth of a second count as
equal. `z` is Mann and Whitney's statistic in standard deviations, and is positive if the first side is better.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

Numbers = dict[str, Any]
"""Of a run: its `value`, turned to minimise or None if it is infeasible, and the `seconds` that it took to reach it."""

UNNOTICED_SECONDS = 0.1


def _standing(run: Numbers) -> tuple[float, float]:
    if run["value"] is None:
        return math.inf, 0.0
    return float(f"{run['value']:.9e}"), max(run["seconds"], UNNOTICED_SECONDS)


def z(first: Sequence[Numbers], second: Sequence[Numbers]) -> float:
    pairs = [(_standing(ours), _standing(theirs)) for ours in first for theirs in second]
    lead = sum((ours < theirs) - (ours > theirs) for ours, theirs in pairs) / 2
    return lead / math.sqrt(len(pairs) * (len(first) + len(second) + 1) / 12)


def combined(scores: Iterable[float]) -> float:
    """Of independent comparisons, by Stouffer's rule."""
    scores = list(scores)
    return sum(scores) / math.sqrt(len(scores))


def loss(first: Sequence[Numbers], second: Sequence[Numbers]) -> str:
    """How far the second side's median run is behind the first's."""
    (value, seconds), (worse, later) = (sorted(map(_standing, side))[len(side) // 2] for side in (first, second))
    if worse == value:
        return f"{later - seconds:+.2f} s"
    if math.inf in (worse, value):
        return "no feasible answer" if worse > value else "only it is feasible"
    return f"{100 * (worse - value) / abs(value):+.2g}%" if value else f"{worse:+.3g} from 0"
