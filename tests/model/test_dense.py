"""Dense arrays take a path of their own, which must give what their entries give."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import dem_jax
from dem_jax import families
from dem_jax.model import dense
from dem_jax.runtime.layout import VastLayout, layout_of
from dem_jax.transforms.model import VastModel, model_of

MAKERS = {
    "qubo": lambda A: dem_jax.from_qubo(A, offset=2, sense="max"),
    "ising": lambda A: dem_jax.from_ising(np.arange(A.shape[0]), A),
    "maxcut": lambda A: dem_jax.from_maxcut(A.maximum(A.T) if sp.issparse(A) else np.maximum(A, A.T)),
}


def matrix(n, dtype=float):
    rng = np.random.default_rng(n)
    return (rng.integers(-127, 128, (n, n)) * (rng.random((n, n)) < 0.6)).astype(dtype)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(dense, "BLOCK", 500)
    monkeypatch.setattr(dense, "LEAST_ROWS", 7)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize(("n", "dtype"), [(1, float), (9, bool), (90, np.int8), (101, np.float32)])
def test_an_array_gives_the_problem_of_its_entries(kind, n, dtype):
    ours, theirs = MAKERS[kind](matrix(n, dtype)), MAKERS[kind](sp.csr_array(matrix(n, dtype).astype(float)))
    assert (ours.offset, ours.labels, ours.sense) == (theirs.offset, theirs.labels, theirs.sense)
    assert np.array_equal(ours.linear, theirs.linear)
    for part in ("data", "indices", "indptr"):
        assert np.array_equal(getattr(ours.quadratic, part), getattr(theirs.quadratic, part))


@pytest.mark.parametrize("place", [(40, 3), (3, 40), (5, 5)])
def test_an_entry_that_is_not_finite_is_named(place):
    (array := matrix(50))[place] = np.nan
    with pytest.raises(ValueError, match=rf"Q\[{place[0]}, {place[1]}\] is nan"):
        dem_jax.from_qubo(array)


def test_an_array_is_taken_in_little_more_than_the_problems_own_memory():
    array = np.random.default_rng(0).normal(size=(1000, 1000))
    tracemalloc.start()
    dem_jax.from_qubo(array)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes


@pytest.mark.parametrize("kind", MAKERS)
def test_a_vast_model_is_the_usual_one_and_its_solve_makes_no_symmetric_copy(kind, monkeypatch):
    usual, best = model_of(MAKERS[kind](matrix(130))), dem_jax.solve(MAKERS[kind](matrix(130))).objective
    monkeypatch.setattr(dense, "VAST", 0)
    vast, spins = model_of(problem := MAKERS[kind](matrix(130))), np.sign(matrix(usual.n)[:, :3] + 0.5)
    assert isinstance(vast, VastModel) and (vast.matrix != usual.matrix).nnz == 0
    for name in ("n", "entries", "total_weight", "scale", "constant"):
        assert getattr(vast, name) == pytest.approx(getattr(usual, name))
    assert vast.energies(spins) == pytest.approx(usual.energies(spins))
    assert np.allclose(vast.as_array(140)[: usual.n, : usual.n], usual.matrix.toarray())
    monkeypatch.setattr("dem_jax.model.problem.symmetric_form", None)
    monkeypatch.setattr("dem_jax.transforms.model.symmetric_form", None)
    assert dem_jax.solve(problem).objective == best and isinstance(layout_of(problem), VastLayout)


def test_penalties_are_still_found_in_a_vast_problem(monkeypatch):
    monkeypatch.setattr(dense, "VAST", 0)
    monkeypatch.setattr("dem_jax.transforms.recovery.SAMPLE", 40)
    assert "Found constraints" in dem_jax.solve(families.random_arm(60).problem, steps=1).notes[0]
