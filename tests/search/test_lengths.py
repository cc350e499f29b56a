import math

import numpy as np
import pytest

from dem_jax.search.lengths import GROWTH, Growing, Round, Weighing


def shares_of_time(mean, deviation, seed, seconds=1000.0):
    """Play the rule against runs whose energies at each level have this mean and deviation."""
    rng, lengths, spent = np.random.default_rng(seed), Weighing(), np.zeros(12)
    while spent.sum() < seconds - 1e-9:
        length = lengths.next_round(seconds - spent.sum())
        took = min(length)
        level = max(round(math.log(took, GROWTH)), 0)
        spent[level] += took
        lengths.record(length, took, rng.normal(mean(level), deviation(level), 2))
    return spent / spent.sum()


def test_time_goes_to_long_runs_where_they_keep_gaining():
    shares = np.mean([shares_of_time(lambda k: 500 / 2**k, lambda k: 20 / 1.5**k, seed) for seed in range(30)], axis=0)
    assert shares[5:].sum() > 0.7


def test_time_goes_to_restarts_where_length_gains_nothing_but_long_runs_are_still_tried():
    shares = np.mean([shares_of_time(lambda k: 5, lambda k: 3 / 1.3**k, seed) for seed in range(30)], axis=0)
    assert shares[:4].sum() > 0.55 and shares[4:].sum() > 0.05


@pytest.mark.parametrize("seconds_left", [-1.0, 0.0, 1e-9, 1e9])
def test_runs_that_all_agree_leave_a_level_to_choose(seconds_left):
    lengths = Weighing()
    for _ in range(4):
        length = lengths.next_round(1000)
        lengths.record(length, min(length), np.zeros(1))
    length = lengths.next_round(seconds_left)
    assert length.multiple >= 1 and length.seconds <= seconds_left


def test_rounds_grow_until_the_last_takes_what_is_left():
    lengths, left, rounds = Growing(most=1e9, may_stretch=True), 100.0, []
    while left > 0:
        rounds.append(lengths.next_round(left))
        lengths.record(rounds[-1], min(rounds[-1]), np.zeros(1))
        left -= min(rounds[-1])
    assert [each.multiple for each in rounds[:-1]] == [1, 3, 9, 27] and rounds[-1] == Round(math.inf, 60)
