"""LP and MPS files are read as their writers meant them, or refused with the line and the cause."""

import dataclasses
import io
from pathlib import Path

import numpy as np
import pytest
from truth import all_values, assignments

import dem_jax

EXPORTED = Path(__file__).with_name("exported")
INF = np.inf


def read(text, format=None):
    return dem_jax.read(io.StringIO(text), format)


def best(problem):
    values = [problem.evaluate(x) for x in assignments(problem.n, "qubo") if not problem.violations(x)]
    return (max if problem.sense == "max" else min)(values)


def limits(problem):
    rows = problem.constraints
    return dict(zip(rows.names, zip(rows.lower.tolist(), rows.upper.tolist(), strict=True), strict=True))


def lp(objective="3 a + 4 b + 5 c", rows="r: a + b + c <= 2", more="", binaries="a b c"):
    return f"Maximize\n obj: {objective}\nSubject To\n {rows}\n{more}\nBinaries\n {binaries}\nEnd\n"


def mps(head="NAME bag", rows="", columns="", rhs="", bounds=" BV BND a\n BV BND b", more=""):
    """3 a + 4 b, with a + b <= 1."""
    return (
        f"{head}\nROWS\n N OBJ\n L cap\n{rows}\nCOLUMNS\n M 'MARKER' 'INTORG'\n a cap 1 OBJ 3\n b cap 1 OBJ 4\n"
        f"{columns}\n M 'MARKER' 'INTEND'\nRHS\n RHS cap 1\n{rhs}\nBOUNDS\n{bounds}\n{more}\nENDATA\n"
    )


MAX = "NAME bag\nOBJSENSE MAX"


@pytest.mark.parametrize(
    ("name", "sense", "times", "product", "constant"),
    [
        *((name, "max", 1, 2, 10) for name in ("cplex.lp", "docplex.lp", "gurobi.lp", "gurobi.mps")),
        *((name, "max", 1, 0, 10) for name in ("highs.lp", "highs.mps", "scip.lp", "scip.mps")),
        ("docplex.mps", "min", -1, 2, 10),
        ("python-mip.lp", "min", -1, 0, 0),
        ("python-mip.mps", "min", 1, 0, 0),
    ],
)
def test_one_model_as_each_program_exports_it(name, sense, times, product, constant):
    """Each was given: maximise 3a + 4b + 5c + 2z + 10, and 2ab if it has products; 1 <= a + b + c <= 2, b + c <= 1,
    z fixed at 1, and u unused. The last three files lose the sense or the constant."""
    problem = read((EXPORTED / name).read_text())
    assert problem.sense == sense and problem.labels[3:] == ("z", "u")[: 1 + (name != "python-mip.mps")]
    for x in assignments(problem.n, "qubo"):
        a, b, c, z = x[:4]
        assert problem.evaluate(x) == times * (3 * a + 4 * b + 5 * c + 2 * z + product * a * b) + constant
        assert (not problem.violations(x)) == (1 <= a + b + c <= 2 and b + c <= 1 and z == 1)


@pytest.mark.parametrize(
    "head",
    [
        "*SENSE:Maximize\n* a bag\nNAME bag",
        "NAME bag\nOBJSENSE MAXIMIZE",
        "NAME\nOBJSENSE\n    MAX",
        "OBJSENSE\n MAX\nNAME my small bag",
        "NAME bag\nOBJSENSE\nMaximise",
        "NAME bag\nOBJSENS\n MAX\nOBJNAME\n OBJ",
        "*SENSE:Minimize\nNAME bag\nobjsense max",
    ],
)
def test_every_way_to_note_the_sense(head):
    assert best(read(mps(head))) == 4


def test_a_missing_sense_is_noted():
    problem = read(mps())
    assert best(problem) == 0 and "states no sense" in problem.source


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (lp("3 x[0] + 4 x[1]", "c[0]: x[0] + x[1] <= 1", binaries="x[0] x[1]"), 4),
        (lp("3 x[-1,a+b]+[4 x[-1,a+b]*x[0,1]]/2", "graph[0]: x[0,1] <= 1", binaries="x[-1,a+b] x[0,1]"), 5),
        (lp("3 x-1 + 4 x-2", "a-b: x-1 + x-2 <= 1", binaries="x-1 x-2").replace("obj:", "\ngraph[0]:"), 4),
        (lp("3 a + 2 b + [ 4 a * b ]/2", "c1: a + b <= 1\n c2: 0 <= a + b <= 1", "Bounds\na free\nb free"), 3),
        (lp("-3 a - 4 b - 5 c", "r: 2 <= a + b + c <= 3"), -7),
        (lp("-3 a - 4 b - 5 c", "r: 3 >= a + b + c >= 2"), -7),
        (lp(rows="1 >= a + b + c\n s: a >= 0"), 5),
        (lp(rows="r: a + b + c + 1 <= 2"), 5),
        (lp(rows="r: a+b+c=<2 s: c<1\n a=>1"), 8),
        (lp(rows="r: a + a + b + c <= 2\n s: 0 >= -1\n t: <= 1"), 9),
        (lp("2a+3e1b + - 2 * c + 1 - [2 a^2 - 4 a*b]/2 + 2"), 36),
        ("Maximize\n  gen\nSubject To\n r: gen + st <= 1\nBinaries\n gen st\nEnd", 1),
        ("Maximize\n 2 a + b\nBinary\n a b\nSubject To\n a + b <= 1\nEnd", 2),
        ("max\n obj:\nst\n bin + 2 a <= 2\nbin\nbin\na\nend", 0),
        (lp(more="Lazy Constraints\n l: b + c <= 1"), 8),
        (lp(more="User Cuts\n u: a + b + c <= 2\nLazy Constraints 3\n l: b + c <= 1"), 8),
        (lp(more="Bounds\n c = 0\n -inf <= a <= +Infinity"), 7),
        (lp(more="Bounds\n 1 <= c <= 1\nSemi-continuous\n c", rows="r: c <= 0", binaries="a b"), 7),
        (mps(MAX, bounds=" FX BND b 0\n BV BND a\n BV BND b"), 3),
        (mps(MAX, bounds=" BV BND a\n BV BND b\n FX BND b 0"), 3),
        (mps(MAX, bounds=""), 4),
        (mps(MAX, bounds=" UP a 1\n BV b 1.0"), 4),
        (mps(MAX, bounds=" BV BND a\n LO BND b 1\n SC BND b 1").replace("OBJ 4", "OBJ 2"), 3),
        (mps(MAX + "\nOBJNAME other", " N other", " b other 9"), 9),
        (mps(MAX, " N other", " b other 9", " RHS other 5"), 4),
        (mps(MAX, rhs=" RHS OBJ -1D1"), 14),
        (mps(MAX, "LAZYCONS\n L lazy", " b lazy 1"), 3),
        (mps(MAX, columns=" c OBJ 1 $ a comment"), 5),
        (mps(MAX).replace(" RHS cap 1", " cap 2"), 7),
        *(
            (mps(MAX, more=section).replace("RHS cap 1", "RHS cap 2"), 20)
            for section in (
                "QUADOBJ\n b a 10\n a a 6",
                "QMATRIX\n a b 10\n b a 10\n a a 6",
                "QSECTION OBJ\n a a 6 b 10",
            )
        ),
    ],
)
def test_the_optimum_is_the_one_that_the_file_means(text, value):
    assert best(read(text)) == value


def test_what_is_no_constraint_is_left_out_and_named():
    for text in (lp(more="User Cuts\n cut: a + b <= 2"), mps(rows="USERCUTS\n L cut", columns=" b cut 1")):
        problem = read(text)
        assert len(problem.constraints) == 1 and "left out the user cut 'cut'" in problem.source
    assert "left out the free row 'other'" in read(mps(rows=" N other")).source


def test_a_tiny_coefficient_is_kept():
    assert read(lp(rows="r: 1e-14 a + b <= 1")).constraints.matrix[0, 0] == 1e-14


def test_ranges_follow_the_type_of_their_row():
    rows, ranges = " G g\n E up\n E down", "RANGES\n R cap -3 g -3\n R up 0.2 down -2"
    problem = read(mps(rows=rows, rhs=f" RHS up 0.1\n{ranges}"))
    assert limits(problem) == {"cap": (-2, 1), "g": (0, 3), "up": (0.1, 0.3), "down": (-2, 0)}


def test_a_negative_upper_bound_alone_lifts_the_lower_one():
    text = mps(bounds=" UP BND s -1").replace("RHS\n", " s cap -1\nRHS\n", 1)
    assert limits(read(text).to_qubo()) == {"cap": (-INF, 0)}


def test_fixed_columns_may_have_spaces_in_names():
    def line(kind, first, second="", value=""):
        return f" {kind:2} {first:8}  {second:8}  {value:>12}".rstrip()

    lines = ["NAME", "ROWS", line("N", "my cost"), line("G", "row 1"), "COLUMNS", line("", "x 1", "my cost", "3.5")]
    lines += [line("", "x 1", "row 1", "1"), "RHS", line("", "", "row 1", "1"), "BOUNDS", line("BV", "", "x 1")]
    problem = read("\n".join([*lines, "ENDATA"]))
    assert problem.labels == ("x 1",) and best(problem) == 3.5 and limits(problem) == {"row 1": (1, INF)}


@pytest.mark.parametrize("name", ["name", "NAME", "RHS", "rows", "BOUNDS", "ENDATA", "OBJSENSE", "QSECTION", "MAX"])
@pytest.mark.parametrize("indent", ["", " "])
def test_a_column_may_be_called_like_a_section(name, indent):
    problem = read(mps(MAX, columns=f"{indent}{name} OBJ 7\n{indent}{name} cap 1"))
    assert problem.labels == ("a", "b", name) and best(problem) == 7


@pytest.mark.parametrize(
    ("rows", "bounds", "expected"),
    [
        ("c1: a + b + c - Rgc1 = 3", "-1 <= Rgc1 <= 0", (2, 3)),
        ("c1: a + b + c + Rgc1 = 3", "Rgc1 <= 1", (2, 3)),
        ("c1: a + b + c - 2 surplus = 1", "", (1, INF)),
        ("c1: a + b + c + 0.1 s + t <= 0.3", "3 <= s <= 4\n -1 <= t", (-INF, 1)),
        ("c1: a + b + c + ONE_VAR_CONSTANT <= 3", "1 <= ONE_VAR_CONSTANT <= 1", (-INF, 2)),
        ("c1: a + b + c + ONE_VAR_CONSTANT <= 3\n one: ONE_VAR_CONSTANT = 1", "", (-INF, 2)),
        ("_dummy: __dummy = 0\n c1: __dummy <= 1", "", (-INF, 1)),
        ("c1: a + 3 third <= 2\n one: 3 third = 1", "", (-INF, 1)),
        ("c1: 0.1 n <= 0.3", "n = 3\nGenerals\n n", (-INF, 0)),
    ],
)
def test_helpers_are_substituted_and_slacks_and_constants_can_be(rows, bounds, expected):
    problem = read(lp(rows=rows, more=f"Bounds\n {bounds}"))
    assert problem.labels == ("a", "b", "c") and limits(problem.to_qubo())["c1"] == pytest.approx(expected)
    assert ("substituted" in problem.source) != ("continuous" in problem.source)


def test_a_fixed_integer_joins_the_objective():
    objective = "a + 2 n + 10 Constant + [ 2 a * n + 4 n ^ 2 ] / 2"
    problem = read(lp(objective, "r: a <= 1", "Bounds\n 3 <= n <= 3\n Constant = 1\nGenerals\n n", "a"))
    assert [problem.evaluate([a]) for a in (0, 1)] == [34, 38] and "Constant = 1" in problem.source


@pytest.mark.parametrize("declaration", ["", "Generals\n z", "Binaries\n z"])
@pytest.mark.parametrize("value", [0, 1])
def test_a_variable_fixed_at_0_or_1_keeps_its_label(declaration, value):
    problem = read(lp("a + 2 z", "r: a <= 1", f"Bounds\n z = {value}\n{declaration}", "a"))
    assert problem.labels == ("a", "z") and limits(problem)["bound on z"] == (value, value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lp(rows="r: a + b <= 2 c\n - a + b <= 1"), "line 4: expected the end of the row, but found 'c'"),
        (lp(rows="r: a b <= 2"), "line 4: expected . or - and a term.*'b <= 2'"),
        (lp(rows="r: a + <= 2"), "line 4: expected"),
        (lp(rows="r: a + b"), "line 4: expected.*the section ends"),
        (lp(rows="r: 1 <= a + b >= 0"), "line 4: two limits need the same relation"),
        (lp(rows="r: 2 <= a + b + s <= 1"), "'r' has the limits 2 and 1"),
        (lp(rows="r: a = 1 -> b + c <= 1"), "line 4: indicator"),
        (lp("1e999 a"), "line 2: expected a number that fits"),
        (lp("2,5 a"), "line 2: expected"),
        (lp("[ 2 a * b * c ] / 2"), "line 2: expected . or - and a term, or ]"),
        (lp("[ 2 a ^ 3 ] / 2"), "line 2: expected"),
        (lp(more="General Constraints\n g: a = AND ( b , c )"), "line 5: general constraints"),
        (lp(more="Bounds\n a"), "line 6: expected a bound"),
        (lp(more="Bounds\n a >= 2"), "'a' has the bounds 2 and 1"),
        (lp(more="Bounds\n 2 <= c <= 2\nSemis\n c", binaries="a b"), "'c' is semi-continuous, from 2 to 2"),
        (lp(rows="r: a+b + x-1 <= 1", binaries="a b c x-1"), "line 4: 'a.b' is not a declared variable"),
        (lp(binaries="a, b, c"), "line 7: expected names with spaces"),
        (lp().replace("Maximize", "Maximize multi-objectives"), "line 1: several objectives"),
        (lp() + "more", "line 9: expected nothing after End"),
        (mps(columns=" c OBJ"), "line 10: expected a value"),
        (mps(columns=" c OBJ 1 cap"), "line 10: expected a value"),
        (mps(columns=" c OBJ 1,5"), "line 10: expected a number, but found '1,5'"),
        (mps(columns=" c OBJ nan"), "line 10: expected a number"),
        (mps(columns=" b cap 2"), "line 10: 'b' has a second entry"),
        (mps(columns=" a OBJ 2"), "line 10: the entries of 'a' do not stand together"),
        (mps(rhs=" RHS OBJ"), "line 14: expected a value"),
        (mps(rhs=" RHS cap 2"), "line 14: the row 'cap' has two values"),
        (mps(rhs=" RHS cup 2"), "line 14: 'cup' is not among the ROWS"),
        (mps(rows=" G cap"), "line 5: two rows have the name"),
        (mps(rows=" N second 1 1 0 0"), "line 5: several objectives"),
        (mps(bounds=" UP BND a"), "line 16: expected a column and a value"),
        (mps(bounds=" UP BND a 1\n UP BND a 0"), "line 17: 'a' has two bounds"),
        (mps("NAME\nOBJSENSE BIG"), "line 2: expected one sense"),
        (mps("NAME\nOBJNAME cap"), "OBJNAME names 'cap'"),
        (mps(more="QMATRIX\n a b 1"), "line 18: QMATRIX is not symmetric"),
        (mps(more="QUADOBJ\n a b 1\n b a 1"), "line 18: QUADOBJ lists each pair both ways"),
        (mps(more="INDICATORS\n IF cap a 1"), "line 19: indicator"),
        (mps(more="SOS\n S1 s\n a 1"), "line 19: SOS"),
        (mps(more="CONES"), "line 18: .*a section that is supported"),
    ],
)
def test_nothing_is_skipped(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize("format", ["lp", "mps"])
def test_any_label_reads_back(tmp_path, format):
    words = "s.t. S.T. st. s.t st end bin free inf lazy user cuts pwl to MARKER RHS obj LAZYCONS sets x[0] a-b 1 e1 é"
    for word in [*words.split(), "a b", ""]:
        problem = dem_jax.from_qubo([[1, 2], [0, 3]]).subject_to([1, 1], upper=1, names=[word])
        dem_jax.write(dataclasses.replace(problem, _labels=(word, "y")), tmp_path / f"a.{format}")
        again = dem_jax.read(tmp_path / f"a.{format}")
        assert again.labels == (word, "y") and all_values(again).tolist() == all_values(problem).tolist()
        assert limits(again) == {word: (-INF, 1)}


def test_a_keyword_is_not_written_as_a_name_but_is_read_as_one(tmp_path):
    dem_jax.write(dem_jax.from_qubo({("s.t.", "y"): 1}), tmp_path / "a.lp")
    assert "s.t." not in (tmp_path / "a.lp").read_text().partition("\n")[2]
    problem = read("Minimize\n obj:\n + 1 s.t. + 3 y + 0\nSubject To\n c: + 1 s.t. >= 1\nBinary\n s.t. y\nEnd\n")
    assert problem.labels == ("s.t.", "y") and best(problem) == 1
