"""No claim about a model with continuous variables, open integers or huge limits is false, in exact fractions."""

import math
from collections import Counter
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from support import stated_models
from support.exact_truth import best_known
from support.false_claims import false_claims, verdict
from support.stated import ONE, Block, Model, Row, Variable

pytestmark = pytest.mark.xdist_group("stated")

BATCH = 60


@pytest.mark.thorough
@pytest.mark.parametrize("first", range(0, 300, BATCH))
def test_no_claim_is_false_and_most_models_are_settled(first):
    verdicts = [verdict(seed) for seed in range(first, first + BATCH)]
    faults = [f"seed {each.seed}: {fault}" for each in verdicts for fault in each.faults]
    assert not faults, "\n".join(faults)
    counts = Counter(count for each in verdicts for count in each.counts)
    truths = Counter(family for each in verdicts for family in each.families)
    assert counts["feasible"] >= 0.7 * counts["has an answer"]
    assert counts["optimal"] >= 0.5 * truths["with an optimum"]
    assert counts["infeasible"] >= 0.5 * truths["infeasible"]


@pytest.mark.parametrize("seed", [25, 365, 509, 2181, 4104, 5958, 7880, 15102, 18590])
def test_a_huge_bound_misleads_neither_the_completion_nor_highs(seed):
    assert not verdict(seed).faults


@pytest.mark.parametrize("seed", [2016, 5288, 6013])
def test_continuous_values_are_refined_where_large_sums_cancel(seed):
    assert not verdict(seed).faults


def scipy_optimum(model):
    """The least cost, by SciPy. It is None if there is no answer, and -inf if there is no least."""
    variables, rows, objective = model.variables, model.rows.values(), model.objective
    cost = np.array([float(model.sign * objective.get(name, 0)) for name in variables])
    matrix = [[float(row.terms.get(name, 0)) for name in variables] for row in rows]
    lowest = [-np.inf if row.sense == "<=" else float(row.limit) for row in rows]
    highest = [np.inf if row.sense == ">=" else float(row.limit) for row in rows]
    lower = [-np.inf if v.lower is None else float(v.lower) for v in variables.values()]
    upper = [np.inf if v.upper is None else float(v.upper) for v in variables.values()]
    stated = {
        "constraints": LinearConstraint(matrix, lowest, highest),
        "bounds": Bounds(lower, upper),
        "integrality": [v.kind != "continuous" for v in variables.values()],
        "options": {"mip_rel_gap": 0},
    }
    found = milp(cost, **stated)
    if found.success:
        return found.fun + float(model.sign * objective.get(ONE, 0))
    return -math.inf if milp(0 * cost, **stated).success else None


def test_the_truth_agrees_with_scipy_on_moderate_models():
    awkward = {"large amounts", "huge limits", "wide integers", "squares", "products"}
    compared = 0
    for seed in range(300):
        model = stated_models.model(seed)
        if model.families & awkward:
            continue
        best = best_known(model)
        expected = None if best is None else pytest.approx(float(best.cost), abs=1e-4)
        assert scipy_optimum(model) == expected, seed
        compared += 1
    assert compared >= 60


def payments(budget="100000000", has_ray=False):
    """Pay a or b, and spend a twelfth of it monthly. b is worth a cent more, and c is a cent over the budget."""
    bit = Variable("binary", Fraction(0), Fraction(1), [0, 1])
    variables = {"a": bit, "b": bit, "c": bit, "monthly": Variable("continuous", Fraction(0), None)}
    amounts = {"a": Fraction(600_000_000), "b": Fraction(1_200_000_000), "c": Fraction("1200000000.01")}
    rows = {
        "year": Row(amounts | {"monthly": Fraction(-12)}, "=", Fraction(0)),
        "budget": Row({"monthly": Fraction(1)}, "<=", Fraction(budget)),
        "one": Row(dict.fromkeys("abc", Fraction(1)), "=", Fraction(1)),
    }
    cost = {"a": Fraction(-1_000_000_000), "b": Fraction("-1000000000.01"), "c": Fraction(-2_000_000_000)}
    return Model([Block(variables, rows, cost, has_ray=has_ray)], None, -1, set(), {})


def false_fields(model, **changes):
    fields = {
        "assignment": {"a": 0, "b": 1, "c": 0},
        "continuous": {"monthly": 1e8},
        "objective": 1000000000.01,
        "feasible": True,
        "optimal": False,
        "infeasible": False,
        "unbounded": False,
        "conflict": (),
        "bound": None,
        "bound_trace": (),
    }
    return [fault.partition(":")[0] for fault in false_claims(model, SimpleNamespace(**fields | changes))]


SECOND_BEST = {"assignment": {"a": 1, "b": 0, "c": 0}, "continuous": {"monthly": 5e7}, "objective": 1e9}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"optimal": True, "bound": 1000000000.01}, []),
        (SECOND_BEST, []),
        (SECOND_BEST | {"optimal": True}, ["optimal"]),
        ({"assignment": {"a": 0, "b": 0, "c": 1}}, ["feasible"]),
        ({"assignment": {"a": 2, "b": -1, "c": 0}}, ["feasible"]),
        ({"assignment": {"a": 0, "b": 1}}, ["assignment"]),
        ({"continuous": {"monthly": 1e8 - 0.01}}, ["continuous"]),
        ({"continuous": {}}, ["continuous"]),
        ({"objective": 1e9}, ["objective"]),
        ({"objective": math.nan}, ["objective"]),
        ({"bound": 1e9}, ["bound"]),
        ({"bound_trace": ((0.0, math.inf), (0.1, 1e9), (0.2, 2e9))}, ["bound_trace"]),
        ({"feasible": False, "infeasible": True}, ["infeasible"]),
        ({"unbounded": True}, ["unbounded"]),
    ],
)
def test_the_judge_catches_a_doctored_result(changes, expected):
    assert false_fields(payments(), **changes) == expected


def test_the_judge_catches_a_conflict_that_can_hold():
    model = payments(budget="49999999.99")
    proof = {"feasible": False, "infeasible": True}
    assert false_fields(model, conflict=("year", "budget", "one"), **proof) == []
    assert false_fields(model, conflict=("budget", "one"), **proof) == ["conflict"]


def test_the_judge_catches_an_optimum_or_a_bound_of_an_unbounded_model():
    model = payments(has_ray=True)
    assert false_fields(model, unbounded=True, bound=math.inf) == []
    assert false_fields(model, optimal=True, bound=1e300) == ["optimal", "bound"]


def test_the_judge_catches_a_square_that_has_cancelled():
    model = payments()
    block = model.blocks[0]
    block.variables["dev"] = Variable("continuous", None, None)
    block.rows["off"] = Row({"b": Fraction("9000000.03"), "dev": Fraction(-1)}, "=", Fraction(9_000_000))
    block.cost = {}
    block.squares = {"dev": Fraction(1)}
    continuous = {"monthly": 1e8, "dev": 9000000.03 - 9e6}
    assert false_fields(model, continuous=continuous, objective=-(continuous["dev"] ** 2)) == []
    assert false_fields(model, continuous=continuous, objective=0.0) == ["objective"]
