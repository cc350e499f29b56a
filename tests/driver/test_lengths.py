import numpy as np
import pytest

from dem_jax.driver.lengths import GROWTH, Lengths


def shares_of_time(mean, deviation, seed, seconds=1000.0):
    """Play the rule against runs whose energies at each level have this mean and deviation."""
    rng, lengths, level, spent = np.random.default_rng(seed), Lengths(), 0, np.zeros(12)
    while spent.sum() < seconds:
        spent[level] += GROWTH**level
        lengths.record(level, rng.normal(mean(level), deviation(level), 2), GROWTH**level)
        level = lengths.next_level(seconds - spent.sum())
    return spent / spent.sum()


def test_time_goes_to_long_runs_where_they_keep_gaining():
    shares = np.mean([shares_of_time(lambda k: 500 / 2**k, lambda k: 20 / 1.5**k, seed) for seed in range(30)], axis=0)
    assert shares[5:].sum() > 0.7


def test_time_goes_to_restarts_where_length_gains_nothing_but_long_runs_are_still_tried():
    shares = np.mean([shares_of_time(lambda k: 5, lambda k: 3 / 1.3**k, seed) for seed in range(30)], axis=0)
    assert shares[:4].sum() > 0.55 and shares[4:].sum() > 0.05


@pytest.mark.parametrize("seconds_left", [-1.0, 0.0, 1e-9, 1e9])
def test_runs_that_all_agree_leave_a_level_to_choose(seconds_left):
    lengths = Lengths()
    for level in range(4):
        lengths.record(level, np.zeros(1), GROWTH**level)
    assert 1 <= lengths.next_level(seconds_left) <= 4
