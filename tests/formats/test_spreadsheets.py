"""What a spreadsheet adds to a table: totals, failed formulas, and labels that were typed twice."""

import io

import pytest
from truth import all_values

import dem_jax

VALUES = all_values(dem_jax.from_qubo([[-1, 2, 0], [0, -1, 2], [0, 0, -1]])).tolist()


def read(text):
    return dem_jax.read(io.StringIO(text))


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c,Total\na,-1,2,0,1\nb,0,-1,2,1\nc,0,0,-1,-1\nTotal,-1,1,1,1\n",
        ",a,b,c,Grand Total\na,-1,2,0,1\nb,0,-1,2,1\nc,0,0,-1,-1\n",
        ",a,b,c\na,-1,2,0\nb,0,-1,2\nc,0,0,-1\nSUM,-1,1,1\n",
        "a,b,c,Total\n-1,2,0,1\n0,-1,2,1\n0,0,-1,-1\n",
        "a,-1,2,0\nb,0,-1,2\nc,0,0,-1\nSum:,-1,1,1\n",
        ";1;2;3;All\n1;-1;2;0;1\n2;;-1;2;1\n3;;;-1;-1\nAll;-1;1;1;\n",
    ],
)
def test_totals_are_left_out_with_a_note(text):
    problem = read(text)
    assert all_values(problem).tolist() == VALUES and "holds the sums" in problem.source


def test_what_may_be_a_variable_stays_with_a_note():
    named = read(",a,b,total\na,1,2,9\nb,0,4,4\ntotal,1,6,7\n")
    assert named.labels == ("a", "b", "total") and "'total' was read as a variable" in named.source
    bare = read("-1,2,0,1\n0,-1,2,1\n0,0,-1,-1\n-1,1,1,1\n")
    assert bare.n == 4 and "delete them if they are totals" in bare.source


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-1,2,0,1\n0,-1,2,1\n0,0,-1,-1\n", "last column holds the sums"),
        (",a,b,c\na,-1,2,0\nb,0,-1,2\nc,0,0,-1\nTogether,-1,1,1\n", "last row holds the sums"),
        (",a,b,c\na,1,2,0\nb,3,4,2\nc,5,6,1\nTotal,7,8,1\n", "must be square"),
        ("#DIV/0!,2,0,1\n0,-2,4,0\n0,0,-3,1\n0,0,0,-4\n", "line 1: the cell '#DIV/0!'"),
        ("1;2;0;1\n#WERT!;1;1;1\n1;1;1;1\n1;1;1;1\n", "line 2: the cell '#WERT!'"),
        ("1,2,0,1\n1,1,1,1\n1,1,1,1\n####,2,0,1\n", "line 4: the cell '####'"),
        ("a,b,1\n#N/A,c,2\nc,d,3\n", "line 2: the cell '#N/A'"),
        ("a b 1\n#NAME? c 2\nc d 3\n", "line 2: the cell '#NAME"),
        ("a,b,1\nb,#REF!,2\nc,d,3\n", "line 2: the cell '#REF!'"),
    ],
)
def test_the_cell_or_the_sums_are_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_a_comment_about_a_failed_formula_is_still_a_comment():
    assert read("#N/A means no edge\n####\n#NOTE! 3\na b 1\nb c 2\nc d 3\n").n == 4


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (",A,B,C\na,-1,2,0\nb,0,-1,2\nc,0,0,-1\n", "ABC"),
        (",a,b,c\nc,0,0,-1\na,-1,2,0\nb,0,-1,2\n", "abc"),
        ("A B C\nc 0 0 -1\na -1 2 0\nb 0 -1 2\n", "ABC"),
        (",a,A,c\nA,0,-1,2\na,-1,2,0\nc,0,0,-1\n", "aAc"),
    ],
)
def test_rows_are_matched_with_the_header_in_any_case_and_order(text, labels):
    problem = read(text)
    assert problem.labels == tuple(labels) and all_values(problem).tolist() == VALUES
