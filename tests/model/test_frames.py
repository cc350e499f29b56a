import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from truth import optimum

import dem_jax
from dem_jax import from_ising, from_maxcut, from_qubo, maths

FRAME = pd.DataFrame([[-1, 5], [0, -2]], ["a", "b"], ["a", "b"])
EDGES = pd.DataFrame({"source": list("aab"), "target": list("bcc"), "weight": [1, 2, 3]})
TERMS = from_qubo({("b", "b"): 10, ("a", "a"): 1})


def test_columns_go_by_their_labels():
    result = dem_jax.solve(from_qubo(FRAME[["b", "a"]]))
    assert (result.objective, result.assignment) == (-2, {"a": 0, "b": 1})
    assert float(maths.energy(FRAME[["b", "a"]], np.array([1, -1]))) == -8


@pytest.mark.parametrize("fill", [None, 0])
def test_a_pivot_has_every_vertex_of_either_axis(fill):
    problem = from_maxcut(EDGES.pivot_table("weight", "source", "target", fill_value=fill))
    assert (optimum(problem), problem.labels) == (5, ("a", "b", "c"))
    assert optimum(from_maxcut(EDGES.set_index(["source", "target"])["weight"])) == 5


def test_fields_go_by_their_labels():
    fields, pair = pd.Series({"b": -2, "a": 1}), pd.DataFrame([[0, 3], [0, 0]], ["a", "b"], ["a", "b"])
    for h, J in (
        (fields, {("a", "b"): 3}),
        (fields, pair),
        ([1, -2], pair),
        (fields.to_frame(), pair),
        (fields, pair.values),
    ):
        result = dem_jax.solve(from_ising(h, J))
        assert (result.objective, result.assignment) == (-6, {"a": -1, "b": 1})


def test_assignments_starts_and_samples_go_by_their_labels():
    x = pd.Series({"a": 0, "b": 1})
    assert TERMS.evaluate(x) == TERMS.evaluate(x.to_frame()) == TERMS.evaluate(x.to_frame().T) == 10
    samples = pd.DataFrame({"a": [0, 1], "energy": [7.5, 2.0], "b": [1, 1]})
    for initial in (x, [x], samples):
        assert dem_jax.solve(TERMS, initial=initial, target=99).assignment == {"a": 0, "b": 1}
    assert dem_jax.fuse(TERMS, samples).tolist() == [1, 0]


def test_constraints_go_by_their_labels():
    rows = pd.DataFrame({"a": [1, 0], "b": [0, 1]}, ["on a", "on b"])
    problem = TERMS.subject_to(rows, lower=pd.Series({"on b": 0, "on a": 1}))
    assert problem.violations({"a": 0, "b": 1}) == {"on a": 1}
    assert TERMS.subject_to(pd.Series({"a": 1}), lower=1).violations({"a": 0, "b": 1}) == {0: 1}


@pytest.mark.parametrize("dtype", [float, "Int64", object])
def test_rows_may_be_pivoted_with_gaps_and_a_gap_among_limits_is_no_limit(dtype):
    values = from_qubo({(k, k): v for k, v in {"a": 7, "b": 5, "c": 2, "d": 9}.items()}, sense="max")
    uses = pd.DataFrame({"shelf": list("uuvv"), "item": list("dcba"), "n": pd.Series([1] * 4, dtype=dtype)})
    uses = uses.pivot(index="shelf", columns="item", values="n")
    assert dem_jax.solve(values.subject_to(uses, upper=1)).objective == 16
    assert dem_jax.solve(values.subject_to(uses.loc["u"], upper=1)).objective == 21
    most = pd.Series([None, 1], ["v", "u"], dtype)
    for upper in (most, np.array([1, None])):
        assert dem_jax.solve(values.subject_to(uses, upper=upper)).objective == 21
    with pytest.raises(ValueError, match=r"A\['u', 'a'\] is NaN.*fillna"):
        values.subject_to(uses.rename_axis(index=None), upper=1)


def test_what_has_no_labels_goes_by_position():
    assert from_qubo(pd.DataFrame(FRAME.values, columns=["a", "b"])).evaluate({"a": 0, "b": 1}) == -2
    assert from_qubo(FRAME.values).evaluate(pd.Series({"p": 0, "q": 1})) == TERMS.evaluate(pd.Series([0, 1])) - 3 == -2
    assert from_qubo(pd.DataFrame(FRAME.values, [7, 9], ["7", "9"])[["9", "7"]]).evaluate({7: 1, 9: 0}) == -1
    assert from_qubo(FRAME.where(FRAME != 0)).evaluate([1, 1]) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_maxcut(EDGES), "list of edges.*set_index"),
        (lambda: from_qubo(FRAME.set_axis(["c", "d"])), "different labels"),
        (lambda: from_qubo(FRAME.set_axis(["a", "a"])), "'a' appears twice"),
        (lambda: from_qubo(FRAME.where(FRAME != -1)), r"Q\['a', 'a'\] is NaN"),
        (lambda: TERMS.evaluate(pd.Series({"a": 0, "c": 1})), "no value for variable 'b'"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_pandas_is_not_imported():
    code = "import sys, dem_jax; dem_jax.from_qubo([[1]]).evaluate([1]); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
