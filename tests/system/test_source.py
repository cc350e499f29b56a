"""Entries of the cache belong to the source that made them. Each test edits a copy of the package."""

import os
import shutil

import pytest
from truth import ROOT, python

PREAMBLE = """
import os, pathlib, dem_jax
path = pathlib.Path("dem_jax/model/limits.py")
text, status = path.read_text(), path.stat()
def edit(): path.write_text(text + "EDITED = True")
def undo(): path.write_text(text); os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
def use(): import dem_jax.model.limits
def store():
    from dem_jax.system import cache
    cache.store("key", b"content")
def load():
    from dem_jax.system import cache
    print(cache.load("key"))
"""


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "dem_jax", tmp_path / "dem_jax", ignore=shutil.ignore_patterns("__pycache__"))
    settings = os.environ | {"DEM_JAX_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    return lambda steps: python("-c", PREAMBLE + steps, cwd=tmp_path, env=settings).stdout.strip()


def test_an_entry_serves_the_same_text_and_no_other(run, tmp_path):
    run("store()")
    run("undo()")
    (tmp_path / "dem_jax" / "model" / ".#limits.py").touch()
    assert run("load()") == "b'content'"
    run("edit()")
    assert run("load()") == "None"


@pytest.mark.parametrize("steps", ["use(); edit()", "edit(); use(); undo()", "load(); edit(); use(); undo()"])
def test_nothing_is_stored_for_a_text_that_the_process_does_not_run(run, steps):
    run(f"{steps}; store()")
    assert run("load()") == "None"


def test_nothing_is_loaded_for_a_text_that_the_process_does_not_run(run):
    run("store()")
    assert run("load(); edit(); use(); load()").split() == ["b'content'", "None"]


def test_a_zipped_package_is_known_by_its_archive(tmp_path):
    script, digests = "from dem_jax.system import source; print(source.digest())", set()
    shutil.copytree(ROOT / "dem_jax", tmp_path / "copy" / "dem_jax", ignore=shutil.ignore_patterns("__pycache__"))
    for text in ("", "EDITED = True"):
        (tmp_path / "copy" / "dem_jax" / "model" / "limits.py").write_text(text)
        archive = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "copy")
        digests.add(python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": archive}).stdout.strip())
    assert len(digests - {"None"}) == 2
