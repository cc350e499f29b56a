"""dimod's files of constrained models, which are read without dimod's loader."""

import contextlib
import gzip
import io
import lzma
from pathlib import Path

import dimod
import numpy as np
import pytest
from truth import all_values, assignments

import dem_jax

VERSION_1 = Path(__file__).with_name("exported") / "dimod-version-1.cqm"


def model():
    """dimod 0.12.3 saved the same model as VERSION_1."""
    cqm, (x, y, z) = dimod.CQM(), dimod.Binaries(["x", "y", ("z", 1)])
    n = dimod.Integer("n", lower_bound=3, upper_bound=3)
    cqm.set_objective(2 * x * y - 3 * y + z + n * x + 5)
    cqm.add_constraint(x + y + z + 1 <= 3, label="few")
    cqm.add_constraint(n - x - z <= 2, label=("some", 1))
    return cqm


def saved(cqm, **options):
    with cqm.to_file(**options) as file:
        return file.read()


def read(data):
    return dem_jax.read(io.BytesIO(data))


@pytest.mark.parametrize(
    "load",
    [
        dem_jax.from_cqm,
        lambda cqm: read(saved(cqm)),
        lambda cqm: read(saved(cqm, compress=True)),
        lambda cqm: read(gzip.compress(saved(cqm))),
        lambda cqm: read(lzma.compress(saved(cqm, compress=True))),
        lambda cqm: dem_jax.read(VERSION_1),
    ],
    ids=["memory", "plain", "compress", "gzip", "xz", "version 1"],
)
def test_a_model_is_read_with_its_fixed_integer_beside_its_bits(load):
    problem = load(cqm := model())
    assert problem.labels == ("x", "y", ("z", 1)) and dem_jax.solve(problem).continuous == {"n": 3}
    for x in assignments(3, "qubo").tolist():
        sample = dict(zip(problem.labels, x, strict=True)) | {"n": 3}
        assert problem.evaluate(x) == cqm.objective.energy(sample)
        assert problem.violations(x) == cqm.violations(sample, skip_satisfied=True)


@pytest.mark.parametrize(("second", "kind"), [(dimod.Spin, "ising"), (dimod.Binary, "qubo")])
def test_spins_stay_spins_only_if_all_are(second, kind):
    cqm, s, t = dimod.CQM(), dimod.Spin(0), second(1)
    cqm.set_objective(s * t + s + 2)
    cqm.add_constraint(s + t <= 0, label="a/b")
    problem, low = read(saved(cqm)), -1 if kind == "ising" else 0
    truth = [cqm.objective.energy({0: a, 1: b}) for a in (-1, 1) for b in (low, 1)]
    assert problem.kind == kind and [problem.evaluate({0: a, 1: b}) for a in (low, 1) for b in (low, 1)] == truth
    assert problem.violations([1, 1]) == {"a/b": 2} and not problem.violations({0: low, 1: 1})


def test_an_integer_fixed_at_1_keeps_its_label():
    cqm = dimod.CQM()
    cqm.set_objective(dimod.Binary("x") + dimod.Integer("n", lower_bound=1, upper_bound=1))
    for problem in (dem_jax.from_cqm(cqm), read(saved(cqm))):
        assert problem.violations({"x": 0, "n": 0}) == {("bound", "n"): 1}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda cqm, x, y: cqm.objective.set_linear("x", np.nan), "'x' is nan"),
    ],
)
def test_what_a_problem_cannot_hold_is_refused_by_name(change, cause):
    change(cqm := model(), *dimod.Binaries("xy"))
    with pytest.raises(ValueError, match=f"<stream>: .*{cause}"):
        read(saved(cqm))


def test_a_damaged_file_is_refused_or_still_says_the_same():
    rng, right = np.random.default_rng(0), all_values(dem_jax.from_cqm(model()).to_qubo()).tolist()
    for data in (saved(model()), saved(model(), compress=True), VERSION_1.read_bytes()):
        for end in range(8, len(data), 37):
            with pytest.raises(ValueError, match=r"<stream>: .*truncated"):
                read(data[:end])
        still_read = 0
        for at in rng.integers(len(data), size=200):
            with contextlib.suppress(ValueError):
                problem = read(data[:at] + bytes([rng.integers(256)]) + data[at + 1 :])
                assert all_values(problem.to_qubo()).tolist() == right and len(problem.constraints) == 2
                still_read += 1
        assert 0 < still_read < 200
