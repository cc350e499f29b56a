import jax
import numpy as np
import pytest

from dem_jax.maths import lbfgs


@pytest.mark.parametrize("offered", [0, 2, 3, 8])
def test_the_direction_is_that_of_the_textbook_update_over_the_latest_good_pairs(offered):
    rng, pairs = np.random.default_rng(offered), 3
    root, scaling, slope = rng.normal(size=(10, 10)), rng.uniform(0.5, 2, (5, 1)), rng.normal(size=(5, 2))
    moves = rng.normal(size=(offered, 10))
    changes = moves @ (root @ root.T + np.eye(10)) * np.where(np.arange(offered) == 6, -1, 1)[:, None]
    with jax.enable_x64():
        memory = lbfgs.empty_memory(slope, pairs, 0.2)
        for move, change in zip(moves, changes, strict=True):
            memory = lbfgs.remembered(memory, move.reshape(5, 2), change.reshape(5, 2), scaling)
        found = np.asarray(lbfgs.direction(memory, slope, scaling))

    diagonal = np.repeat(scaling, 2)
    inverse = np.diag(diagonal) * (moves[-1] @ changes[-1] / (changes[-1] ** 2 @ diagonal) if offered else 0.2)
    for s, y in zip(moves[-pairs:], changes[-pairs:], strict=True):
        if s @ y > 0:
            turn = np.eye(10) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    np.testing.assert_allclose(found.ravel(), -inverse @ slope.ravel(), rtol=1e-9)
