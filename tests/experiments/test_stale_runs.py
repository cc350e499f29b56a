"""A saved run is reused only if the code that made it is unchanged."""

import importlib
import json
import shutil
import sys
import types

import pytest
from truth import ROOT, python

from dem_jax import plots, runs
from dem_jax.experiment import schema
from dem_jax.experiment.cells import solve_cell
from dem_jax.runs import code
from dem_jax.system import source

SCRIPT = """
import sys
from dem_jax import runs

def compute():
    import helper
    print("computed")
    return {"value": helper.VALUE}

print(runs.cell("saved", {"seed": 0}, compute, reuse_old="old" in sys.argv).numbers["value"])
"""

MINE = """
import jax.numpy as jnp
from dem_jax import algorithms
def method():
    sample = lambda key, Q, state: jnp.where(jnp.arange(Q.n) % {} == 0, 1.0, -1.0)[:, None]
    return algorithms.Algorithm(lambda key, Q: jnp.zeros(()), lambda key, Q, state, progress: state, sample)
"""


def test_an_edit_of_a_module_that_the_run_imports_makes_it_again_and_undoing_it_does_not(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)

    def printed(value, *words):
        (tmp_path / "helper.py").write_text(f"VALUE = {value}")
        return python("-B", "script.py", *words, cwd=tmp_path).stdout.split()

    def shown(**options):
        return [(row["value"], row["run.latest"]) for row in runs.table(tmp_path / "saved", **options)]

    assert [printed(1), printed(1), printed(2)] == [["computed", "1"], ["1"], ["computed", "2"]]
    assert shown() == [(2, True)] and shown(with_old=True) == [(1, False), (2, True)]
    assert len({row["run.code"] for row in runs.table(tmp_path / "saved", with_old=True)}) == 2
    assert printed(3, "old") == ["2"]
    assert printed(1) == ["1"] and shown() == [(1, True)]


@pytest.mark.thorough
def test_a_sweep_shows_the_figures_of_the_edited_algorithm(tmp_path):
    words = ["solver=custom", "solver._target_=mine.method", "solver.steps=1", "problem.n=30", "store=saved"]
    printed = []
    for period, more in ((2, []), (13, []), (5, ["reuse_old=true"])):
        (tmp_path / "mine.py").write_text(MINE.format(period))
        printed.append(python("-B", "-m", "dem_jax.experiment", *words, *more, cwd=tmp_path).stdout.split()[1])
    (row,) = runs.table(tmp_path / "saved")
    assert printed[0] != printed[1] == printed[2] and row["objective"] == pytest.approx(float(printed[1]))
    assert len(runs.load(tmp_path / "saved")) == 2


def test_a_change_of_the_package_makes_a_run_again(tmp_path, monkeypatch):
    assert runs.cell(tmp_path, {}, lambda: {"value": 1}).numbers == {"value": 1}
    monkeypatch.setattr(source, "digest", lambda: "another")
    assert runs.cell(tmp_path, {}, lambda: {"value": 2}).numbers == {"value": 2}


def test_a_module_that_was_edited_after_its_import_is_not_taken_for_the_new_text(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited.py").write_text("VALUE = 1")
    module = importlib.import_module("edited")
    (tmp_path / "edited.py").write_text("VALUE = 22")

    def value():
        return runs.cell(tmp_path / "saved", {}, lambda: {"value": module.VALUE}).numbers["value"]

    assert value() == 1
    importlib.reload(module)
    assert value() == 22
    del sys.modules["edited"]


def test_a_module_that_a_library_made_up_is_not_the_users(monkeypatch):
    monkeypatch.setitem(sys.modules, "made_up", module := types.ModuleType("made_up"))
    module.__file__ = "_ops.py"
    assert "made_up" not in code.in_use()


def test_an_installed_package_counts_if_a_target_names_it(tmp_path):
    run = solve_cell(tmp_path, {"problem": {"_target_": "networkx.Graph"}, "solver": {"name": "auto"}})
    assert "networkx.classes.graph" in run.code and "numpy" not in run.code


def test_a_notebooks_functions_stand_for_its_file(tmp_path, monkeypatch):
    from IPython.core.interactiveshell import InteractiveShell

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # The shell replaces it.
    shell = InteractiveShell()
    shell.run_cell("def f():\n    return 1")
    before = code.in_use()
    shell.run_cell("def g():\n    return 1")
    assert code.is_unchanged(before)
    shell.run_cell("def f():\n    return 2")
    assert not code.is_unchanged(before)


def test_a_new_key_at_its_default_is_the_same_run(tmp_path):
    first = runs.cell(tmp_path, {"a": 1}, lambda: {"value": 1})
    assert runs.cell(tmp_path, {"a": 1, "b": {"c": 2}}, dict, defaults={"b": {"c": 2}}) == first
    assert runs.cell(tmp_path, {"a": 1, "b": {"c": 3}}, dict, defaults={"b": {"c": 2}}) != first


def test_a_default_that_has_changed_is_another_run(tmp_path):
    for value in (2, 3):
        run = runs.cell(tmp_path, {"b": value}, lambda: {"value": value}, defaults={"b": value})  # noqa: B023
        assert run.numbers == {"value": value}
    assert len(runs.load(tmp_path)) == 2


@pytest.mark.parametrize("release", ["7c8a1a9", "c8b9784", "8e30ed3"])
def test_a_run_of_a_release_loads_whole_and_is_reused_only_on_purpose(tmp_path, release):
    """Each was saved by that release's command, with `solver=dem_rc solver.steps=5 solver.record=true`."""
    (path,) = (ROOT / "tests" / "stored" / release).glob("*.run.json")
    shutil.copy(path, tmp_path)
    (old,), content = runs.load(tmp_path), json.loads(path.read_text())
    assert content.pop("format_version") == 1 and {name: getattr(old, name) for name in content} == content
    assert plots.roundings(old).patches and plots.progress(old).lines

    today = schema.defaults_for(old.config)
    config = old.config | {"prove": False, "solver": today["solver"] | old.config["solver"]}
    assert config != old.config and solve_cell(tmp_path, config, reuse_old=True) == old
    new = solve_cell(tmp_path, config)
    assert new.code and runs.load(tmp_path).count(old) == 1
    assert [row["run.saved_at"] for row in runs.table(tmp_path)] == [new.saved_at]
