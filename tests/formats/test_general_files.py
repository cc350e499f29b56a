"""Integers, continuous variables, products in rows and soft rows, in and out of files."""

import io
import json
from pathlib import Path

import dimod
import numpy as np
import pytest
from mixed import random_model

import dem_jax
from dem_jax.cli import main
from dem_jax.transforms.discrete import towards_discrete


def read(text):
    return dem_jax.read(io.StringIO(text))


def assert_same(problem, back, model):
    assert (back.kind, back.sense, back.labels) == (problem.kind, problem.sense, problem.labels)
    assert np.array_equal(back.bounds, problem.bounds)
    for x in np.random.default_rng(0).permutation(model.assignments())[:10]:
        assert back.evaluate(x) == pytest.approx(problem.evaluate(x))
        assert back.violations(x) == pytest.approx(problem.violations(x))


def hard_model(seed):
    model = random_model(seed)
    return model._replace(rows=[row._replace(weight=None) for row in model.rows])


@pytest.mark.parametrize("suffix", ["lp", "mps", "qplib", "cqm", "lp.gz"])
def test_what_is_written_reads_back(suffix, tmp_path):
    for seed in range(60):
        model = random_model(seed, for_dimod=True) if suffix == "cqm" else hard_model(seed)
        problem = model.problem().subject_to_quadratic(model.Q, model.linear, -2, 3.5, name=("two", "sides"))
        dem_jax.write(problem, tmp_path / f"a.{suffix}")
        assert_same(problem, dem_jax.read(tmp_path / f"a.{suffix}"), model)


@pytest.mark.parametrize("suffix", ["lp", "mps", "qplib", "cqm"])
def test_a_fixed_integer_among_bits_stays_a_variable(suffix, tmp_path):
    problem = dem_jax.from_integers([[1, 2], [0, 3]], lower=[0, 7], upper=[1, 7])
    dem_jax.write(problem, tmp_path / f"a.{suffix}")
    assert dem_jax.read(tmp_path / f"a.{suffix}").evaluate([1, 7]) == 162


def test_dimod_reads_our_cqm_and_lp_files(tmp_path):
    for seed in range(40):
        for model, name in ((random_model(seed, for_dimod=True), "a.cqm"), (hard_model(seed), "a.lp")):
            dem_jax.write(model.problem(), tmp_path / name)
            with open(tmp_path / name, "rb") as file:
                cqm = dimod.CQM.from_file(file) if name == "a.cqm" else dimod.lp.load(file)
            x = model.assignments()[::7]
            samples = dimod.SampleSet.from_samples_cqm((x, model.labels), cqm, sort_labels=False)
            assert samples.record.energy == pytest.approx(model.sign * model.objectives(x)), seed
            assert (samples.record.is_feasible == (model.violations(x) == 0)).all(), seed


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_highs_solves_our_files_with_integers(suffix, tmp_path):
    import highspy

    problem = dem_jax.from_integers(None, [3, -2, 1], lower=[-7, -9, 0], upper=[-2, 9, 1]).subject_to(
        [2, -3, 1], lower=-20
    )
    dem_jax.write(problem, tmp_path / f"a.{suffix}")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / f"a.{suffix}"))
    highs.run()
    assert highs.getObjectiveValue() == dem_jax.solve(problem).objective == -25


INTEGERS = dem_jax.from_integers([[1]], upper=5)
SOFT = dem_jax.from_qubo([[1]]).subject_to([1], lower=1, weight=2)


@pytest.mark.parametrize(
    ("problem", "name", "cause"),
    [
        *((INTEGERS, name, "integers; write lp") for name in ("a.qubo", "a.csv", "a.json", "a.bqm", "a.rudy", "a.npy")),
        *((SOFT, name, "soft constraints; write a .cqm file") for name in ("a.lp", "a.mps", "a.qplib", "a.qubo")),
        (INTEGERS.subject_to([1], 1, names="wish", weight=2, penalty="quadratic"), "a.cqm", "integers, such as 'wish'"),
    ],
)
def test_a_format_refuses_what_it_cannot_hold(problem, name, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        dem_jax.write(problem, tmp_path / name)
    assert not list(tmp_path.iterdir())


QPLIB = """mixed
QGQ
maximize
3 # variables
2 # constraints
1 # products in the objective
2 2 -4
0 # the linear part
2
1 5
3 1
0.5 # the constant
1 # products in constraints
1 2 1 2
3 # linear terms in constraints
2 3 1
2 2 -0.5
2 1 -1
1e30
0 # left-hand sides
1
1 -1e30
0 # right-hand sides
1
1 -1
0 # lower bounds
2
2 -3
3 -1e30
1e30 # upper bounds
1
2 4
1 # types
2
1 2
3 0
0
0
0
0
0
0
0
0
"""


def test_a_qplib_file_of_every_type_of_variable():
    """Maximise 5 a - 2 b² + c + 0.5, with a b <= -1 and c = a + b / 2."""
    problem = read(QPLIB)
    assert problem.labels == (1, 2) and np.array_equal(problem.bounds, [[0, -3], [1, 4]])
    result = dem_jax.solve(problem)
    assert (result.assignment, result.continuous, result.objective) == ({1: 1, 2: -1}, {3: 0.5}, 4)


def lp(objective="x + y", rows="", bounds="", more=""):
    return f"Maximize\n obj: {objective}\nSubject To\n {rows}\nBounds\n {bounds}\nGeneral\n x y\n{more}End\n"


@pytest.mark.parametrize(
    ("rows", "bounds", "expected"),
    [
        ("a: 2 x + 3 y <= 13", "", [[0, 0], [6, 4]]),
        ("a: x - y <= 2\n b: y <= 3.5", "", [[0, 0], [5, 3]]),
        ("a: 0.1 x + 0.1 y <= 0.3", "y <= 50", [[0, 0], [3, 50]]),
        ("a: [ x ^ 2 + y ^ 2 ] <= 30", "x free\n y free", [[-5, -5], [5, 5]]),
        ("a: [ x * y ] <= 12", "x >= 2\n y >= 3", [[2, 3], [4, 6]]),
        ("a: x + y + s = 9", "x <= 1e12", [[0, 0], [9, 9]]),
    ],
)
def test_missing_bounds_follow_from_the_rows(rows, bounds, expected):
    problem = read(lp(rows=rows, bounds=bounds))
    assert np.array_equal(towards_discrete(problem).problem.bounds, expected)
    assert problem.bounds.upper.max() >= 1e12  # The problem itself keeps what was stated.


def test_rows_that_contradict_each_other_are_the_conflict():
    result = dem_jax.solve(read(lp(rows="few: x + y <= 3\n many: x + y >= 8")))
    assert result.infeasible and result.conflict == ("few", "many")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            lp("x + [ 2 t ^ 2 ] / 2", "a: x + y <= 4\n b: t - [ x * y ] = 0"),
            "'t' is in a product.*Declare it an integer",
        ),
        (lp("x", "a: x + y <= 4", "2 <= x <= 4", "Semi-continuous\n x\n"), "'x' is semi-integer.*a binary y"),
    ],
)
def test_any_other_variable_is_refused_with_the_remedy(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_continuous_variables_that_equalities_define_in_turn():
    """The stock is what has been made less what was sold. It costs its square at the end, and a share of x y."""
    rows = "first: s1 - 1.5 x = -2\n second: s2 - s1 - 0.5 y = -4\n cost: 3 c - [ x * y ] = 0\n cap: c + s1 + idle = 6"
    problem = read(lp("7 x + 3 y - c + [ - 4 s2 ^ 2 ] / 2", rows, "x <= 9\n y <= 9\n s2 <= 2.25\n c free"))
    best = max(
        (7 * x + 3 * y - c - 2 * s2**2, x, y, s1, s2, c, 6 - c - s1)
        for x in range(10)
        for y in range(10)
        for s1, s2, c in [(1.5 * x - 2, 1.5 * x + 0.5 * y - 6, x * y / 3)]
        if s1 >= 0 and 0 <= s2 <= 2.25 and c + s1 <= 6
    )
    result = dem_jax.solve(problem)
    assert problem.labels == ("x", "y") and "4 continuous" in problem.source
    assert (result.objective, *result.x, *map(result.continuous.get, ("s1", "s2", "c", "idle"))) == pytest.approx(best)
    assert problem.evaluate(result.assignment | result.continuous) == result.objective


def test_the_command_solves_saves_and_checks_a_model_with_integers(tmp_path, capsys):
    file, out = str(tmp_path / "a.lp"), str(tmp_path / "a.json")
    Path(file).write_text(
        lp("x + 2 y + t", "a: [ x * y ] + x + y <= 1000\n b: 2 t - x = 0", "-300 <= x <= 300\n y <= 2")
    )
    assert main(["solve", file, "--out", out]) == 0
    assert "t=150" in capsys.readouterr().out
    saved = dem_jax.load_result(out)
    assert (saved.kind, saved.x.tolist(), saved.continuous) == ("integer", [300, 2], {"t": 150})
    assert main(["evaluate", file, out]) == 0 and capsys.readouterr().out.strip() == "454"
    assert main(["solve", file, "--set", f"initial={out}"]) == 0
    assert main(["convert", file, str(tmp_path / "a.cqm")]) == 0
    assert dem_jax.read(tmp_path / "a.cqm").evaluate(saved.assignment) == 454


def test_a_result_from_before_continuous_variables_opens():
    path = Path(__file__).parent.parent / "stored" / "result-v1.json"
    assert "continuous" not in json.loads(path.read_text()) and dem_jax.load_result(path).continuous == {}


def test_saved_runs_tell_apart_problems_that_differ_only_in_bounds_products_or_prices():
    from dem_jax.runs.cells import _instance_hash

    row = {"lower": 1, "linear": [1]}
    problems = [INTEGERS, dem_jax.from_integers([[1]], upper=6), INTEGERS.subject_to([1], 1)]
    problems += [INTEGERS.subject_to_quadratic([[k]], **row, weight=weight) for k in (1, 2) for weight in (None, 1, 2)]
    assert len(set(map(_instance_hash, problems))) == len(problems)
