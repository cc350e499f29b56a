"""The parsers give a problem or an error that names the file, in a time that grows no faster than the input."""

import contextlib
import io
import time
from pathlib import Path

import numpy as np
import pytest
from marks import thorough
from truth import random_problem

import dem_jax
from dem_jax.formats.reading import READERS
from dem_jax.formats.solutions import read_assignment

PIECES = [*"\n\n ,;\t|\"'#%()[]{}:=-.+0129aecp\\é", "1 2", "nan", "1e999", "9" * 25, "source", "target", "weight", "id"]
PIECES += ["{'weight': ", "# dem-jax: {", '"version": 1', "# vartype=", "p edge ", "p qubo 0 ", "c scale : ", "(0, 1)"]
SMALL = dem_jax.from_maxcut({("a", "b"): 1, ("b", 0): 2})


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    path, texts = (
        tmp_path_factory.mktemp("fuzz") / "a.txt",
        ["a=1 b=0 0=1", "a,1\nb,1\n0,0", '{"a": 1, "b": 1, "0": 1}'],
    )
    for name in READERS:
        dem_jax.write(random_problem(3, 4, "maxcut" if name in ("rudy", "dimacs") else None), path, name)
        texts.append(path.read_text())
    texts += [sample.read_text() for sample in sorted(Path(__file__).with_name("exported").glob("*.[lm]p*"))]
    return texts + [sample.read_text()[:300] for sample in sorted(Path(__file__).with_name("samples").iterdir())]


def mutated(rng, seeds):
    text = seeds[rng.integers(len(seeds))]
    for _ in range(rng.integers(4)):
        at, other = rng.integers(len(text) + 1), seeds[rng.integers(len(seeds))]
        piece = PIECES[rng.integers(len(PIECES))] if rng.random() < 0.8 else other[rng.integers(len(other)) :][:30]
        text = text[:at] + piece + text[at + rng.choice([0, 0, 1, 3, 20, 1000]) :]
    return text


def reader(rng):
    if rng.random() < 0.1:
        return lambda text: read_assignment(io.StringIO(text), SMALL)
    choices = {
        "format": list(READERS),
        "kind": ["qubo", "ising", "maxcut"],
        "header": [True, False],
        "columns": ["1,2", "u,v,w", "2,3,1"],
    }
    options = {name: values[rng.integers(len(values))] for name, values in choices.items() if rng.random() < 0.15}
    return lambda text: dem_jax.read(io.StringIO(text), **options)


@pytest.mark.parametrize("count", [4000, thorough(50_000, id="long run")])
def test_no_input_gives_a_traceback(seeds, count):
    accepted = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        try:
            reader(rng)(text := mutated(rng, seeds))
            accepted += 1
        except ValueError as error:
            assert str(error).startswith("<stream>") and error.__context__.__class__ is not IndexError, (seed, text)
    assert accepted > count / 20


def seconds(read, text):
    began = time.process_time()
    with contextlib.suppress(ValueError):
        read(text)
    return time.process_time() - began


@pytest.mark.thorough
@pytest.mark.parametrize("count", [60, pytest.param(500, id="long run")])
def test_time_grows_no_faster_than_the_input(seeds, count):
    """A piece of a file is repeated. Eight times as much takes 64 times as long if anything is quadratic."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        text, read = mutated(rng, seeds), reader(rng)
        at = rng.integers(len(text) + 1)
        piece = text[at : at + rng.choice([1, 2, 5, 20, 200])] or "["
        small, large = (text[:at] + piece * (size // len(piece)) + text[at:] for size in (12_000, 96_000))
        assert any(seconds(read, large) < 24 * seconds(read, small) + 0.05 for _ in range(3)), (seed, text, at, piece)


@pytest.mark.parametrize("text", ["|", ",a,b\n|\n"])
def test_a_row_without_cells_is_refused_in_words(text):
    with pytest.raises(ValueError, match="<stream>") as caught:
        dem_jax.read(io.StringIO(text))
    assert "index out of range" not in str(caught.value)
