import subprocess
import sys
import time

import pytest
from truth import ROOT, python

from dem_jax import runs
from dem_jax.runtime import solvers

SOLVE = ROOT / "experiments" / "solve.py"
SMALL = ["problem.n=24", "solver=sb", "solver.steps=20"]


def objectives(folder):
    return [(run.seed, run.numbers["objective"], run.numbers["x"]) for run in runs.load(folder)]


@pytest.mark.thorough
def test_a_run_saves_its_config_and_a_mistyped_key_is_an_error(tmp_path):
    python(
        SOLVE, "solver=dem_exact", "solver.rank=5", "solver.steps=20", "problem=gaussian", "problem.n=24", cwd=tmp_path
    )
    (run,) = runs.load(tmp_path / "outputs" / "solve")
    assert (run.config["solver"]["rank"], run.numbers["options"]["rank"], len(run.instance)) == (5, 5, 64)
    assert "rnak" in python(SOLVE, "solver=dem_exact", "solver.rnak=5", cwd=tmp_path, check=False).stderr


def test_every_solver_has_a_config():
    assert {path.stem for path in (ROOT / "conf" / "solver").iterdir()} == {*solvers.NAMES, "custom"}


def test_one_failed_cell_does_not_lose_the_others(tmp_path):
    (tmp_path / "good").write_text("3 2\n1 2 1\n2 3 1\n")
    done = python(SOLVE, "--multirun", "problem=file", "problem.path=absent,good", cwd=tmp_path, check=False)
    failed, good = runs.load(tmp_path / "outputs" / "solve")
    assert done.returncode and "no such file" in failed.error and good.numbers["objective"] == 2


@pytest.mark.thorough
def test_a_killed_sweep_resumes_to_the_same_numbers(tmp_path):
    sweep = [SOLVE, "--multirun", *SMALL, "seed=range(12)"]
    with subprocess.Popen([sys.executable, *sweep, "store=killed"], cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(tmp_path.glob("killed/*.run.json"))) < 3:
            time.sleep(0.002)
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("killed/*.run.json")}
    assert 3 <= len(before) < 12
    python(*sweep, "store=killed", cwd=tmp_path)
    python(*sweep, "store=whole", cwd=tmp_path)
    assert objectives(tmp_path / "killed") == objectives(tmp_path / "whole")
    assert before == {path: path.stat().st_mtime_ns for path in before}


@pytest.mark.thorough
@pytest.mark.parametrize("launcher", ["local_cores", "submitit_local"])
def test_launchers(tmp_path, launcher):
    python(SOLVE, "--multirun", f"hydra/launcher={launcher}", *SMALL, "seed=0,1", cwd=tmp_path)
    found = objectives(tmp_path / "outputs" / "solve")
    assert [seed for seed, _, _ in found] == [0, 1] and all(value < -50 for _, value, _ in found)


def test_the_slurm_config_composes(tmp_path):
    assert "SlurmLauncher" in python(SOLVE, "hydra/launcher=slurm", "--cfg", "hydra", cwd=tmp_path).stdout
