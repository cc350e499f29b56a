"""Every argument of `solve` is a key, and every key is read."""

import inspect
import sys

import pytest
from hydra.core.global_hydra import GlobalHydra

import dem_jax
from dem_jax import plots, runs
from dem_jax.experiment import application, schema

SQUARE = "4 5\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n1 3 1\n"
SMALL = ["problem.n=24", "solver.steps=20"]


@pytest.fixture
def experiment(tmp_path, monkeypatch):
    """Runs the command in this process, and gives the saved runs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*words):
        GlobalHydra.instance().clear()
        monkeypatch.setattr(sys, "argv", ["experiment", *words, "store=saved", "hydra/job_logging=none"])
        application.main()
        return runs.load(tmp_path / "saved")

    return run


def test_every_argument_of_solve_is_a_key():
    assert set(inspect.signature(dem_jax.solve).parameters) - {"options"} <= set(schema.TOP_KEYS)


@pytest.mark.parametrize("plus", ["", "+"])
def test_prove_is_read(experiment, plus):
    (run,) = experiment("problem.n=12", f"{plus}prove=true")
    assert run.numbers["optimal"] and run.numbers["bound"] == pytest.approx(run.numbers["objective"])
    assert "proven optimal" in plots.progress(run).get_title()


def test_a_key_that_nothing_reads_is_an_error_and_saves_nothing(experiment, tmp_path):
    with pytest.raises(ValueError, match=r"nothing reads the key 'porve'.*Did you mean 'prove'"):
        experiment("+porve=true")
    assert not (tmp_path / "saved").exists()
    (run,) = experiment("+size=7", "problem.n=${size}")
    assert len(run.numbers["x"]) == 7


@pytest.mark.parametrize(
    ("override", "words"), [("+solver.hot=1", "no option 'hot'"), ("+problem.m=3", "'m'"), ("device=tpu", "tpu")]
)
def test_a_key_that_cannot_apply_fails_its_run(experiment, override, words):
    with pytest.raises(RuntimeError, match=words):
        experiment("problem.n=12", override)


def test_relative_paths_survive_a_change_of_folder(experiment, tmp_path):
    (tmp_path / "g.mc").write_text(SQUARE)
    (run,) = experiment("problem=file", "problem.path=g.mc", "hydra.job.chdir=true")
    assert (run.numbers["objective"], run.config["problem"]["path"]) == (4, "g.mc")


def test_one_override_reaches_several_solvers_and_the_plots_take_their_runs(experiment):
    found = experiment("--multirun", "solver=dem_rc,dem_path", "solver.record=true", *SMALL)
    assert [len(run.numbers["history"]) for run in found] == [21, 21]
    for run in found:
        axes = plots.roundings(run)
        assert axes.lines[0].get_xdata()[0] == run.numbers["expected"] and "lower is better" in axes.get_xlabel()
        assert plots.progress(run).lines[0].get_ydata()[-1] == run.numbers["objective"]


def test_an_option_may_have_a_plus_sign_and_is_then_the_same_run(experiment):
    first = experiment("solver=sa", "+solver.row_heating=1", *SMALL)
    assert first[0].numbers["options"]["row_heating"] == 1
    assert experiment("solver=sa", "solver.row_heating=1", *SMALL) == first


def test_a_start_from_a_file_is_read_again_when_the_file_changes(experiment, tmp_path):
    problem = dem_jax.families.gaussian(24).problem
    start = "solver.initial={_target_:dem_jax.load_result,path:last.json}"
    objectives = []
    for result in (dem_jax.solve(problem, "sa", steps=0), dem_jax.solve(problem)):
        dem_jax.save_result(result, tmp_path / "last.json")
        objectives.append(result.objective)
        found = experiment("problem.n=24", "solver=sa", "solver.steps=0", start, "hydra.job.chdir=true")
    assert sorted(run.numbers["objective"] for run in found) == sorted(objectives) and len(set(objectives)) == 2


def test_a_callback_may_stop_a_run_which_is_then_saved(experiment):
    (run,) = experiment("problem.n=24", "callback=builtins.bool", "time_limit=60")
    assert run.numbers["stop_reason"] == "interrupted" and run.error is None


def test_an_executor_is_made_from_its_target(experiment):
    pool = "+executor._target_=concurrent.futures.ThreadPoolExecutor"
    (run,) = experiment("problem.n=40", pool, "solver.workers=1", "solver.keep=2")
    assert any("remote" in key for key in run.numbers["diagnostics"]) and len(run.numbers["samples"]) == 2
