import numpy as np
import pytest
from truth import random_problem

import dem_jax


@pytest.mark.parametrize("seed", range(100))
def test_fusion_is_never_worse_than_its_best_input(seed):
    problem = random_problem(seed, n=3 + seed % 14)
    samples = np.random.default_rng(seed).choice([0 if problem.kind == "qubo" else -1, 1], (1 + seed % 5, problem.n))
    best = min(problem.sign * problem.evaluate(x) for x in samples)
    assert problem.sign * problem.evaluate(dem_jax.fuse(problem, samples)) <= best


def test_fusion_takes_the_better_part_of_each_sample():
    chain = dem_jax.from_ising(-np.ones(12), {(i, i + 1): -1 for i in range(11)})
    samples = np.ones((3, 12), int)
    samples[0, 1:3] = samples[1, 5:7] = samples[2, 9:11] = -1
    samples[0, 9:11] = -1
    assert dem_jax.fuse(chain, samples).tolist() == [1] * 12
    assert dem_jax.fuse(chain, [dict(enumerate(x)) for x in -samples]).tolist() != (-samples[0]).tolist()


def test_polish_ends_at_one_flip_optima():
    problem = random_problem(1, n=9, kind="qubo")
    polished = dem_jax.polish(problem, np.random.default_rng(0).integers(2, size=(6, 9)))
    assert polished.shape == (6, 9)
    for x in polished:
        neighbours = [problem.sign * problem.evaluate(x ^ flip) for flip in np.eye(9, dtype=int)]
        assert problem.sign * problem.evaluate(x) <= min(neighbours) + 1e-9
