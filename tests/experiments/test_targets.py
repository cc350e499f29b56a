import pytest

from dem_jax import algorithms
from dem_jax.experiment.cells import solve_cell

SMALL = {"name": "gaussian", "n": 24, "seed": 0}


def ranked(rank, step_size=0.1):
    return algorithms.dem_rc(rank=rank + 1, step_size=step_size)


@pytest.fixture
def cell(tmp_path, monkeypatch):
    monkeypatch.setattr("own_algorithms.ranked", ranked, raising=False)
    return lambda solver, problem=SMALL: solve_cell(tmp_path, {"problem": problem, "solver": solver})


def test_a_target_gets_the_keys_that_it_names_and_solve_the_rest(cell):
    run = cell({"_target_": "own_algorithms.ranked", "rank": 2, "steps": 5, "keep": None, "factor": None})
    assert (run.numbers["options"]["rank"], run.numbers["options"]["steps"]) == (3, 5)
    assert cell({"_target_": "own_algorithms.ranked", "rank": 2, "steps": 5}) == run


def test_an_option_that_is_left_unset_reaches_neither_the_target_nor_solve(cell):
    assert cell({"_target_": "own_algorithms.iterated_descent", "steps": 1, "factor": None}).error is None


def test_a_target_may_be_the_algorithm_itself_or_an_option(cell):
    assert cell({"_target_": "own_algorithms.plain_dem", "steps": 5, "rank": 2}).numbers["expected"] < 0
    optimizer = {"_target_": "optax.sgd", "learning_rate": 0.1}
    assert cell({"name": "dem_rc", "steps": 5, "optimizer": optimizer}).numbers["options"]["optimizer"] == optimizer


@pytest.mark.parametrize(
    ("solver", "problem", "words"),
    [
        (
            {"_target_": "own_algorithms.ranked", "rank": 2, "stepsize": 1},
            SMALL,
            "'stepsize'. Did you mean 'step_size'",
        ),
        ({"_target_": "own_algorithms.absent"}, SMALL, "own_algorithms.absent"),
        ({"_target_": "time.time_ns"}, SMALL, "Algorithm, not a int"),
        ({"name": "sa"}, {"_target_": "time.time_ns"}, "must give a dem_jax.Problem"),
        ({"name": "sa"}, {"_target_": "absent.family"}, "absent.family"),
    ],
)
def test_a_bad_target_fails_its_own_cell_and_says_why(cell, solver, problem, words):
    assert words in cell(solver, problem).error
