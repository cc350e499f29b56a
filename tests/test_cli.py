import gzip
import json
import os
import re
from pathlib import Path

import pytest
from marks import thorough
from truth import ROOT, python

from dem_jax import cli
from dem_jax.runtime import solvers

SQUARE = "4 4\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("my graph=1").write_text(SQUARE)
    return lambda *arguments: (cli.main(arguments), *capsys.readouterr())


def test_solve_says_how_it_read_and_prints_the_gap(command):
    code, out, err = command("solve", "my graph=1", "--bound", "--set", "keep=2", "--target", "-1e5")
    assert code == 0 and "rudy: maxcut, 4 variables, 4 couplings, maximise" in err
    assert re.search(r"objective +4 .*\nbound +4\ngap +0.*proven", out) and "answer 2   2:" in out


def test_json_is_alone_on_standard_output_and_equals_the_saved_file(command):
    _, out, _ = command("solve", "my graph=1", "--json", "--out", "a.json", "--solver", "sa", "--set", "steps=50")
    result = json.loads(out)
    assert result == json.loads(Path("a.json").read_text())
    assert (result["format_version"], result["objective"], result["options"]["steps"]) == (1, 4, 50)
    assert command("evaluate", "my graph=1", "a.json")[1] == "4\n"
    assert "found by initial" in command("solve", "my graph=1", "--set", "initial=a.json")[1]


@pytest.mark.parametrize(
    "text", ["1 1 -1 -1", "1\n1\n-1\n-1\n", "[1, 1, -1, -1]", '{"4": -1, "3": -1, "1": 1, "2": 1}']
)
def test_evaluate_takes_plain_lists(command, text):
    Path("x").write_text(text)
    assert command("evaluate", "my graph=1", "x")[:2] == (0, "2\n")


def test_convert_says_what_it_changed(command):
    code, _, err = command("convert", "my graph=1", "a.qubo")
    assert code == 0 and "converted from maxcut; negated" in err
    assert json.loads(command("solve", "a.qubo", "--json")[1])["objective"] == 4


def test_solvers_lists_each_with_its_options(command):
    out = command("solvers")[1]
    assert all(f"{name}: " in out for name in solvers.NAMES) and "clip=0.1" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing"], "missing: there is no such file"),
        (["solve", "."], "directory"),
        (["solve", "missing", "--out", "no/such/a.json"], "folder no/such does not exist"),
        (["solve", "my graph=1", "--out", "my graph=1"], "is the input file"),
        (["solve", "my graph=1", "--set", "step=5"], "Did you mean 'steps'"),
        (["solve", "my graph=1", "--set", "steps"], "NAME=VALUE"),
        (["solve", "my graph=1", "--set", "steps=many"], "steps must be a real number"),
        (["solve", "my graph=1", "--solver", "best"], "no solver 'best'"),
        (["evaluate", "my graph=1", "my graph=1"], "value 4"),
    ],
)
def test_bad_input_exits_2_with_a_message(command, arguments, message):
    code, out, err = command(*arguments)
    assert (code, out) == (2, "") and message in err
    assert Path("my graph=1").read_text() == SQUARE


def test_help_and_convert_do_not_import_jax(tmp_path):
    (tmp_path / "a").write_text(SQUARE)
    for arguments in (["--help"], ["solve", "--help"], ["convert", tmp_path / "a", tmp_path / "a.mc"]):
        assert not re.search(r"\| +jax\b", python("-X", "importtime", "-m", "dem_jax", *arguments).stderr)


def test_compressed_standard_input_and_the_compilation_cache(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(SQUARE.encode()))
    with open(tmp_path / "a", "rb") as stream:
        done = python(
            "-m",
            "dem_jax",
            "solve",
            "-",
            "--solver",
            "sb",
            stdin=stream,
            env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        )
    assert "objective  4" in done.stdout and list((tmp_path / "dem_jax").iterdir())


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/guide.md",
        "docs/constraints.md",
        "docs/integers.md",
        "docs/proofs.md",
        thorough("docs/least-squares.md"),
        thorough("docs/pure.md"),
    ],
)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    """A comment after `print(...)` is what it prints."""
    monkeypatch.chdir(tmp_path)
    names, printed = {"print": lambda *values: printed.append(" ".join(map(str, values)))}, []
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    exec(code, names)
    assert printed == re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE) != []
