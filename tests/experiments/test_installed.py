"""What a user has after `pip install`: the wheel's files, and an empty folder."""

import os
import re
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
from truth import ROOT, python

from dem_jax import runs

pytestmark = [pytest.mark.thorough, pytest.mark.xdist_group("wheel")]

MINE = """
import jax, dem_jax, numpy as np
from dem_jax import algorithms, maths

def method(noise, columns=4):
    def step(key, Q, spins, progress):
        return maths.descend(Q, spins * jax.numpy.where(jax.random.uniform(key, spins.shape) < noise, -1, 1))
    init = lambda key, Q: jax.random.rademacher(key, (Q.n, columns), Q.dtype)
    return algorithms.Algorithm(init, step, lambda key, Q, spins: spins, name=f"kicks of {noise}")

def ring(n):
    return dem_jax.from_maxcut(np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), -1, 1))
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment in which the package comes from its wheel."""
    source, site = (tmp_path_factory.mktemp(name) for name in ("source", "site"))
    shutil.copytree(ROOT / "dem_jax", source / "dem_jax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ["--quiet", "--no-deps", "--no-index"]
    python("-m", "pip", "wheel", *offline, "--no-build-isolation", "--wheel-dir", source, source)
    python("-m", "pip", "install", *offline, "--target", site, *source.glob("*.whl"))
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    assert str(site) in python("-c", "import dem_jax; print(dem_jax.__file__)", env=environment, cwd=site.parent).stdout
    return environment


def test_a_sweep_of_a_users_algorithm_is_killed_resumes_and_loads_as_a_table(installed, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    solver = ["solver=custom", "solver._target_=mine.method", "+solver.noise=0.1,0.2", "solver.steps=30"]
    sweep = ["-m", "dem_jax.experiment", "--multirun", *solver, "problem=gaussian", "problem.n=24,30", "store=saved"]
    with subprocess.Popen([sys.executable, *sweep], cwd=tmp_path, env=installed, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("saved/*.run.json")):
            time.sleep(0.002)
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("saved/*.run.json")}
    assert 1 <= len(before) < 4
    python(*sweep, cwd=tmp_path, env=installed)
    assert before == {path: path.stat().st_mtime_ns for path in before}

    table = pd.DataFrame(runs.table(tmp_path / "saved"))
    best = table.pivot(index="problem.n", columns="solver.noise", values="objective")
    assert (list(best.index), list(best.columns)) == ([24, 30], [0.1, 0.2]) and (best < -50).all(axis=None)
    assert table["error"].isna().all() and (table["options.steps"] == 30).all()


def test_a_users_configs_and_family_plug_in(installed, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    for path, text in {
        "conf/solver/kicks.yaml": "_target_: mine.method\nnoise: 0.1\nsteps: 30",
        "conf/problem/gaussian.yaml": "defaults: [gaussian_schema, _self_]\nn: 9",
        "other/study.yaml": "defaults: [solve, _self_]\nstore: elsewhere\nproblem: {n: 7}",
    }.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)

    def experiment(*arguments):
        return python("-m", "dem_jax.experiment", *arguments, cwd=tmp_path, env=installed).stdout

    assert "objective 10 " in experiment(
        "solver=kicks", "problem=custom", "problem._target_=mine.ring", "+problem.n=11"
    )
    assert "'n': 9" in experiment("--cfg", "job")
    experiment("--config-dir", "other", "--config-name", "study")
    assert runs.table(tmp_path / "elsewhere")[0]["problem.n"] == 7


def test_the_readmes_examples_run(installed, tmp_path):
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert blocks[0][0] == "python"
    python("-c", "\n".join(code for kind, code in blocks if kind == "python"), cwd=tmp_path, env=installed)
    session = next(code for kind, code in blocks if kind == "console").splitlines()
    commands = "\n".join(line[2:] for line in session if line.startswith("$ "))
    printed = subprocess.run(commands, shell=True, cwd=tmp_path, env=installed, capture_output=True, text=True).stdout
    assert next(line for line in session if line.startswith("objective")) in printed
