import csv
import dataclasses
import json
import os

import dimod
import dimod.serialization.coo
import numpy as np
import pytest
import scipy.io
from marks import thorough
from truth import ROOT, all_values, random_problem

import dem_jax
from dem_jax.formats.writing import WRITERS

LABELS = [
    None,
    list("abcdefgh"),
    ["=1+1", "two, words", ("t", 1), 5, "#x", 'q"\n,=2', "é", "7"],
    [9, 3, 1, 0, 2, 8, 7, 4],
]
SUFFIXES = [".txt", ".csv", ".tsv.gz", "", ".dat.xz"]


def sample_problem(seed, format):
    problem = random_problem(seed, kind="maxcut" if format in ("rudy", "dimacs") else None)
    labels = LABELS[seed % 4]
    return dataclasses.replace(problem, _labels=labels[: problem.n]) if labels else problem


@pytest.mark.parametrize("format", WRITERS)
def test_write_then_read_keeps_the_objective_sense_and_labels(tmp_path, format):
    for seed in range(60):
        problem, path = sample_problem(seed, format), tmp_path / f"{seed}{SUFFIXES[seed % 5]}"
        dem_jax.write(problem, path, format)
        again = dem_jax.read(path)
        assert again.source.startswith(format) and again.sense == problem.sense
        np.testing.assert_allclose(all_values(again), all_values(problem), atol=1e-10, err_msg=str(seed))
        assert again.labels == problem.labels or (seed % 4 == 0 and again.labels == tuple(range(1, problem.n + 1)))


MANGLED = [*(f"a.{format}" for format in WRITERS), "a.npy", "a.npz", "a.bqm", "a.qubo.gz"]
LIKE_ANOTHER = ("a.biqmac", "a.mqlib", "a.bq", "a.qs", "a.coo", "a.npz", "a.bqpjson", "a.qubo.gz")


@pytest.mark.parametrize("name", [thorough(name) if name in LIKE_ANOTHER else name for name in MANGLED])
def test_mangled_files_give_a_result_or_an_error_that_names_the_file(tmp_path, name):
    format, path, rng = name[2:] if name[2:] in WRITERS else None, tmp_path / name, np.random.default_rng(0)
    pieces = [
        b"",
        b"\n",
        b" ",
        b",",
        b";",
        b'"',
        b"-",
        b"nan",
        b"9" * 30,
        b"1e999",
        b"\xff",
        b"\0",
        b"#",
        b"[",
        b"{",
        b"null",
        b"0",
    ]
    for seed in range(120):
        problem = sample_problem(seed, format) if format else dem_jax.from_qubo(rng.normal(size=(4, 4)))
        dem_jax.write(problem, path, format)
        data = path.read_bytes()
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(data) + 1)
            rest = b"" if rng.random() < 0.15 else data[at + rng.integers(4) :]
            data = data[:at] + pieces[rng.integers(len(pieces))] + rest
        path.write_bytes(data)
        try:
            problem = dem_jax.read(path, format if seed % 2 else None)
        except ValueError as error:
            assert name in str(error)
        else:
            assert np.isfinite(problem.evaluate(np.ones(problem.n))) and len(problem.labels) == problem.n


def test_other_libraries_read_what_is_written(tmp_path):
    matrix = np.array([[1e-7, 2.0], [0, -3]])
    problem, bqm = dem_jax.from_qubo(matrix), dimod.BQM(matrix, "BINARY")
    for name in ("a.json", "a.coo", "a.bqm", "a.mtx", "a.csv", "a.npy"):
        dem_jax.write(problem, tmp_path / name)
    assert dimod.BQM.from_serializable(json.loads((tmp_path / "a.json").read_text())) == bqm
    assert dimod.serialization.coo.loads((tmp_path / "a.coo").read_text()) == bqm
    assert dimod.BQM.from_file((tmp_path / "a.bqm").read_bytes()) == bqm
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "a.mtx").toarray(), (matrix + matrix.T) / 2)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "a.csv", delimiter=","), matrix)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), matrix)


def test_a_label_never_becomes_a_formula(tmp_path):
    dem_jax.write(dem_jax.from_maxcut({("=1+1", "a,=2;@b"): 1}), tmp_path / "a.csv")
    for delimiter in ",;":
        rows = csv.reader((tmp_path / "a.csv").read_text().splitlines(), delimiter=delimiter)
        cells = [cell.strip() for row in rows for cell in row]
        assert any("1+1" in cell for cell in cells) and not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize(
    ("name", "message"), [("a.npy", "cannot hold.*offset"), ("a.mc", "only graphs"), ("a.xyz", "does not tell")]
)
def test_what_would_be_lost_is_refused(tmp_path, name, message):
    with pytest.raises(ValueError, match=message):
        dem_jax.write(dem_jax.from_qubo([[1]], offset=2), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    (tmp_path / "a.bq").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        dem_jax.write(random_problem(0), tmp_path / "a.bq")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_result_loads_back_whole_and_starts_another_solve(tmp_path):
    problem = sample_problem(2, None)
    result = dem_jax.solve(problem, "dem_rc", steps=5, rounds=8, record=True, keep=2, bound=True)
    dem_jax.save_result(result, tmp_path / "a.json")
    loaded = dem_jax.load_result(tmp_path / "a.json")
    for field in dataclasses.fields(result):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(result, field.name))
    assert dem_jax.solve(problem, initial=loaded, target=result.objective).stage == "initial"
    (tmp_path / "a.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="newer dem-jax"):
        dem_jax.load_result(tmp_path / "a.json")


def test_files_of_format_version_1_still_open():
    stored = ROOT / "tests" / "stored"
    problem, result = dem_jax.read(stored / "problem-v1.qubo"), dem_jax.load_result(stored / "result-v1.json")
    assert (problem.sense, problem.labels) == ("max", ("a", ("b", 1)))
    assert problem.evaluate(result.assignment) == result.objective == 13
    (run,) = dem_jax.runs.load(next(stored.glob("*.run.json")))
    assert (run.seed, run.numbers) == (0, {"objective": 13})


@pytest.mark.parametrize("release", ["7c8a1a9", "c8b9784", "8e30ed3"])
def test_the_files_of_each_release_open_whole(release):
    stored = ROOT / "tests" / "stored" / release
    problem, result = dem_jax.read(stored / "problem.qubo"), dem_jax.load_result(stored / "result.json")
    assert (problem.sense, problem.labels, result.labels) == ("max", *[("a", ("b", 1), 7)] * 2)
    assert [problem.evaluate(x) for x in result.samples] == result.objectives.tolist() == [13, 12]
