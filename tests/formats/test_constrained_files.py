import dataclasses
import gzip
import io

import dimod
import numpy as np
import pytest
from truth import all_values, assignments, random_constrained, total_misses

import dem_jax

LP = """\\ A comment
Maximize
 value: 3 x + 2 y - z + [ 4 x * y + 6 z ^ 2 ] / 2 + 10
Subject To
 weight: 2 x + 3 y + z <= 4
 x - z >= 0
Bounds
 0 <= z <= 1
Binary
 x y
General
 z
End
"""
MPS = """NAME small
OBJSENSE
    MAX
ROWS
 N value
 L weight
 G other
COLUMNS
    M1 'MARKER' 'INTORG'
    x value 3 weight 2
    x other 1
    y value 2 weight 3
    z value -1 weight 1
    z other -1
    M2 'MARKER' 'INTEND'
RHS
    rhs weight 4 value -10
BOUNDS
 UP b x 1
 UP b y 1
 BV b z
QMATRIX
    x y 2
    y x 2
    z z 6
ENDATA
"""
QPLIB = """small
QBL
maximize
3 # variables
2 # constraints
2 # quadratic terms
2 1 4
3 3 6
0 # default linear coefficient
3
1 3
2 2
3 -1
10 # constant
5 # terms in the constraints
1 1 2
1 2 3
1 3 1
2 1 1
2 3 -1
1.79769313486232E+308 # infinity
-1.79769313486232E+308 # default left-hand side
1
2 0
1.79769313486232E+308 # default right-hand side
1
1 4
0.0
0
0.0
0
0.0
0
0 # names of variables
1 # names of constraints
1 weight
"""


@pytest.mark.parametrize("text", [LP, MPS, QPLIB], ids=["lp", "mps", "qplib"])
def test_one_model_in_each_format_is_told_by_its_content(text):
    for content in (text.encode(), gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))):
        problem = dem_jax.read(io.BytesIO(content))
        x, y, z = assignments(3, "qubo").T
        assert (
            problem.sense == "max" and all_values(problem).tolist() == (3 * x + 2 * y + 2 * z + 2 * x * y + 10).tolist()
        )
        assert problem.violations([1, 1, 1]) == {"weight": 2} and list(problem.violations([0, 0, 1]).values()) == [1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LP.replace("General\n z\n", ""), "'z' is in a product"),
        (LP.replace("End\n", "SOS\n s: S1:: x:1 y:2\nEnd\n"), "SOS.*at most 1"),
        (MPS.replace("x other", "x unknown"), "unknown"),
        (QPLIB.replace("QBL", "QBQ"), "expected a quadratic constraint term"),
        (QPLIB[:-60], "truncated"),
    ],
)
def test_what_cannot_be_kept_is_refused_by_name(text, cause):
    with pytest.raises(ValueError, match=cause):
        dem_jax.read(io.StringIO(text))


def test_a_truncated_model_is_refused_and_a_fixed_variable_stays_fixed():
    for text, format in ((LP, "lp"), (MPS, "mps")):
        for end in range(0, len(text) - 3, 13):
            with pytest.raises(ValueError, match="<stream>"):
                dem_jax.read(io.StringIO(text[:end]), format)
    assert dem_jax.read(io.StringIO(LP.replace("0 <= z <= 1", "z = 1"))).violations([0, 0, 0]) == {"bound on z": 1}


@pytest.mark.parametrize("format", ["lp", "mps", "qplib"])
def test_write_then_read_keeps_every_row(tmp_path, format):
    for seed in range(40):
        problem, rows = random_constrained(seed, n=4)
        names = [None, "abcd", ["end", "=1", ("t", 1), "e1"]][seed % 3]
        if names:
            renamed = dataclasses.replace(problem.constraints, names=tuple(names[: len(rows[0])]))
            problem = dataclasses.replace(problem, _labels=tuple(names), constraints=renamed)
        dem_jax.write(problem, tmp_path / f"a.{format}")
        again = dem_jax.read(tmp_path / f"a.{format}")
        assert again.constraints.names == problem.constraints.names and (not names or again.labels == problem.labels)
        np.testing.assert_allclose(all_values(again), all_values(problem), atol=1e-9)
        misses = [sum(again.violations(x).values()) for x in assignments(4, "qubo")]
        assert misses == pytest.approx(total_misses(rows, assignments(4, problem.kind)))


def test_qs_counts_pairs_twice_and_has_an_offset():
    problem = dem_jax.read(io.StringIO("# made by hand\n# ObjectiveOffset 7\n# Vars Non-zeros\n2 2\n1 1 -1\n1 2 3\n"))
    assert problem.source.startswith("qs") and all_values(problem).tolist() == [7, 7, 6, 12]


def small_cqm(*kinds):
    cqm, variables = dimod.CQM(), [kind(name) for kind, name in zip(kinds, "xyz", strict=True)]
    x, y, z = variables
    cqm.set_objective(2 * x * y - 3 * y + z - x + 5)
    cqm.add_constraint(x + y + z + 1 <= 2, label="few")
    cqm.add_constraint(z - x >= 0, label="order")
    return cqm, variables


@pytest.mark.parametrize("kinds", [[dimod.Binary] * 3, [dimod.Spin] * 3, [dimod.Spin, dimod.Binary, dimod.Binary]])
def test_sample_cqm_agrees_with_dimod(kinds):
    cqm, _ = small_cqm(*kinds)
    truth = dimod.ExactCQMSolver().sample_cqm(cqm).filter(lambda row: row.is_feasible)
    samples = dem_jax.DEMSampler().sample_cqm(cqm, num_reads=2, initial_states=truth.first.sample)
    assert samples.record.is_feasible.all() and sorted(samples.record.energy) == sorted(truth.record.energy)[:2]


def test_dimod_reads_our_lp_and_we_read_its(tmp_path):
    cqm, _ = small_cqm(*[dimod.Binary] * 3)
    ours, theirs = dem_jax.from_cqm(cqm), dem_jax.read(io.StringIO(dimod.lp.dumps(cqm)))
    dem_jax.write(ours, tmp_path / "a.lp")
    back = dimod.lp.load(str(tmp_path / "a.lp"))
    for x in assignments(3, "qubo"):
        sample = dict(zip("xyz", x.tolist(), strict=True))
        broken = {name: miss for name, miss in cqm.violations(sample).items() if miss > 0}
        assert ours.violations(sample) == theirs.violations(sample) == broken
        assert back.check_feasible(sample) == (not broken)
        assert theirs.evaluate(sample) == back.objective.energy(sample) == cqm.objective.energy(sample)
