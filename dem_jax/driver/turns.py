"""The order and the lengths of a plan's runs."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dem_jax.driver.lengths import GROWTH, Lengths
from dem_jax.driver.plans import Plan, Stage
from dem_jax.driver.session import Session

SHORTEST_BY_THE_CLOCK = 0.05


class Turn(NamedTuple):
    """One run that the plan calls for: the stage's place in the plan, its steps, and its share of the time left."""

    place: int
    steps: float
    share: float


def _round(stages: Sequence[Stage], multiple: float, favours: Sequence[float] | None = None) -> Iterator[Turn]:
    """One round, at this multiple of the first one's steps. An infinite one fills the time that is left."""
    favours = favours or [1.0] * len(stages)
    shares = [stage.share * favour for stage, favour in zip(stages, favours, strict=True)]
    for place, stage in enumerate(stages):
        steps = multiple if multiple == math.inf else round(stage.options.steps * multiple * favours[place])
        yield Turn(place, steps, shares[place] / sum(shares[place:]))


def planned(plan: Plan, grow: bool, votes: Callable[[], list[bool]]) -> Iterator[Turn]:
    """A round that confirms an earlier one's answer is repeated at the same length. Any other leads to a longer one."""
    multiple = 1.0
    for lengths_left in range(plan.round_count - 1, -1, -1):
        yield from _round(plan.stages, multiple)
        while lengths_left and grow and votes()[-1] and 2 <= sum(votes()) < plan.agreement:
            yield from _round(plan.stages, multiple)
        if sum(votes()) >= plan.agreement:
            return
        multiple = min(multiple * GROWTH, plan.most_growth) if grow else multiple


def by_the_clock(session: Session, plan: Plan, grow: bool, favours: Callable[[], list[float]]) -> Iterator[Turn]:
    """Rounds that grow until the last takes all the time that is left."""
    multiple, is_last = 1.0, False
    while True:
        began, compiled = time.perf_counter(), session.compile_seconds
        yield from _round(plan.stages, math.inf if is_last else multiple, favours())
        if grow:
            growth = min(GROWTH, plan.most_growth / multiple)
            next_seconds = growth * (time.perf_counter() - began - (session.compile_seconds - compiled))
            multiple *= growth
            # If the round after next would be a stub, let the next one take all the time there is.
            stub_seconds = 0.6 * next_seconds * min(GROWTH, plan.most_growth / multiple)
            is_last = session.seconds_left < next_seconds + stub_seconds


def by_what_runs_show(session: Session, plan: Plan, energies: Callable[[], np.ndarray]) -> Iterator[Turn]:
    """Rounds of the lengths that `Lengths` chooses. `energies` gives those of the last round's independent runs.

    All but the shortest are set in seconds and not in steps, so that no worker waits for one on a slower core.
    """
    lengths, level, seconds = Lengths(), 0, 0.0
    while True:
        began, compiled = time.perf_counter(), session.compile_seconds
        if seconds < SHORTEST_BY_THE_CLOCK:
            yield from _round(plan.stages, GROWTH**level)
        else:
            for turn in _round(plan.stages, math.inf):
                left = began + seconds - time.perf_counter()
                yield turn._replace(
                    share=turn.share * min(max(left, 0.1 * seconds) / max(session.seconds_left, 1e-9), 1)
                )
        is_as_set = seconds >= SHORTEST_BY_THE_CLOCK
        spent = time.perf_counter() - began - (session.compile_seconds - compiled)
        lengths.record(level, energies(), seconds if is_as_set else spent)
        level = lengths.next_level(session.seconds_left)
        seconds = lengths.seconds(level)
        if session.seconds_left < 1.7 * seconds:
            seconds = max(session.seconds_left, SHORTEST_BY_THE_CLOCK)
