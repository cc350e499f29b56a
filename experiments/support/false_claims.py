"""Judge what a result claims about a stated model, in exact fractions and through the public interface alone."""

import io
import math
import time
import traceback
from collections.abc import Iterator
from fractions import Fraction
from types import SimpleNamespace
from typing import Any, NamedTuple

import dem_jax
from support import stated_models
from support.exact_truth import Outcome, best_known, can_hold, outcome_of
from support.stated import HUGE, ONE, Assignment, Block, Form, Model, Row, as_cqm, form_value, lp_text, term_value

ABSOLUTE = Fraction(1, 10**7)
OF_A_ROW = Fraction(1, 10**11)
OF_THE_OBJECTIVE = Fraction(1, 10**12)
OF_FLOAT64 = Fraction(1, 2**50)  # A few roundings.
UNDER_A_CENT = Fraction(4, 1000)


class Verdict(NamedTuple):
    seed: int
    families: set[str]
    counts: set[str]  # What is so of the model, and what was rightly claimed or went wrong.
    faults: list[str]
    seconds: float


def solved(model: Model) -> Any:
    if "CQM" in model.families:
        problem = dem_jax.from_cqm(as_cqm(model))
    else:
        problem = dem_jax.read(io.StringIO(lp_text(model)), format="lp")
    return _by_stated_kind(model, dem_jax.solve(problem, **model.options))


def _by_stated_kind(model: Model, result: Any) -> Any:
    """A fixed variable may come back among the discrete ones or the continuous, whichever it was stated as.

    Its bound may then stand in a conflict as a row, but the judge keeps all bounds anyway.
    """
    values = result.assignment | result.continuous
    discrete = {name for block in model.blocks for name in block.discrete}
    assignment = {name: value for name, value in values.items() if name in discrete}
    continuous = {name: value for name, value in values.items() if name not in discrete}
    conflict = tuple(name for name in result.conflict if name in model.rows or "bound" not in str(name))
    fields = (
        vars(result)
        | {"conflict": conflict}
        | {"feasible": result.feasible, "assignment": assignment, "continuous": continuous}
    )
    return SimpleNamespace(**fields)


def verdict(seed: int) -> Verdict:
    """Draw a model, solve it and judge the result."""
    model = stated_models.model(seed)
    best = best_known(model)
    truth = "infeasible" if best is None else "unbounded" if best.cost == -math.inf else "with an optimum"
    families = model.families | {truth}
    counts = {"models"} if best is None else {"models", "has an answer"}
    start = time.perf_counter()
    try:
        result = solved(model)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        fault = f"exception: {error!r} in {place.name}, line {place.lineno}"
        return Verdict(seed, families, counts | {"exceptions"}, [fault], time.perf_counter() - start)
    seconds = time.perf_counter() - start
    faults = false_claims(model, result)
    if faults:
        counts.add("false claims")
    else:
        counts |= {claim for claim in ("feasible", "optimal", "infeasible", "unbounded") if getattr(result, claim, 0)}
    return Verdict(seed, families, counts, faults, seconds)


def false_claims(model: Model, result: Any) -> list[str]:
    """Each begins with the name of the field that is false, and a colon."""
    best = best_known(model)
    own = None
    faults: list[str] = []
    if result.feasible:
        faults += _false_assignment(model, result.assignment)
    if result.feasible and not faults:
        own = outcome_of(model, {name: int(value) for name, value in result.assignment.items()})
        faults += _false_continuous(model, own, result)
        faults += _false_objective(model, own, result.objective)
        if best is None or own.cost < best.cost:
            best = own
    faults += _false_status(model, best, own, result)
    faults += _false_bounds(model, best, result)
    faults += _false_conflict(model, result.conflict)
    return faults


def _false_assignment(model: Model, assignment: Assignment) -> Iterator[str]:
    names = {name for block in model.blocks for name in block.discrete}
    if set(assignment) != names:
        yield f"assignment: it differs from the discrete variables in {set(assignment) ^ names}"
        return
    variables = model.variables
    wrong = {name: x for name, x in assignment.items() if x % 1 or not variables[name].allows(x)}
    if wrong:
        yield f"feasible: {wrong} are not whole numbers within their bounds"
        return
    miss = outcome_of(model, {name: int(value) for name, value in assignment.items()}).miss
    if miss:
        yield f"feasible: any completion of {assignment} misses by {float(miss):.3g} or more"


def _size(form: Form, values: dict[str, Any]) -> Fraction:
    return Fraction(sum(abs(c * term_value(term, values)) for term, c in form.items()))


def _false_continuous(model: Model, own: Outcome, result: Any) -> Iterator[str]:
    names = [name for block in model.blocks for name in block.continuous]
    lacking = [name for name in names if not math.isfinite(result.continuous.get(name, math.nan))]
    if lacking:
        yield f"continuous: {lacking} have no finite value"
        return
    values = own.assignment | {name: Fraction(float(result.continuous[name])) for name in names}
    rows = model.rows
    variables = model.variables
    for name in names:
        for sense, bound in ((">=", variables[name].lower), ("<=", variables[name].upper)):
            if bound is not None:
                rows[f"the bound {name} {sense} {float(bound)}"] = Row({name: Fraction(1)}, sense, bound)
    sizes = {name: _size(row.terms, values) for name, row in rows.items()}
    # A small variable that is the difference of large sums carries their rounding into its other rows.
    carried = {name: max((sizes[k] for k in rows if name in rows[k].terms), default=0) for name in names}
    for name, row in rows.items():
        miss = row.miss(form_value(row.terms, values))
        inherited = sum(abs(c) * carried.get(term, 0) for term, c in row.terms.items())
        if miss > ABSOLUTE + OF_A_ROW * sizes[name] + OF_FLOAT64 * inherited:
            yield f"continuous: the values miss {name} by {float(miss):.3g}"


def rounding(model: Model, outcome: Outcome) -> Fraction:
    """How far a reported objective may be from this exact one. A cent counts wherever float64 can hold it."""
    size = sum(_linear_size(block, outcome.assignment) for block in model.blocks)
    allowed = min(OF_THE_OBJECTIVE * size, max(UNDER_A_CENT, OF_FLOAT64 * size))
    for block in model.blocks:
        for name, weight in block.squares.items():
            allowed += weight * _rounding_of_square(block, name, outcome.assignment)
    value = abs(Fraction(outcome.cost))
    is_at_a_huge_bound = value >= HUGE // 1000  # Then the terms are huge too, and `size` has left them out.
    return ABSOLUTE + allowed + value * (OF_THE_OBJECTIVE if is_at_a_huge_bound else OF_FLOAT64)


def _linear_size(block: Block, assignment: Assignment) -> Fraction:
    """The sizes of the cost's terms, and of those in the rows that priced continuous variables follow from."""
    continuous = set(block.continuous)
    values = assignment | dict.fromkeys(continuous, 0)
    size = _size(block.cost, values)
    involved = continuous & set(block.cost)
    prices = sum(abs(block.cost[name]) for name in involved)
    rows = list(block.rows.values())
    while joined := [row for row in rows if involved & set(row.terms)]:
        rows = [row for row in rows if row not in joined]
        for row in joined:
            involved |= continuous & set(row.terms)
            limit = abs(row.limit) if abs(row.limit) < HUGE else 0
            size += max(1, prices) * (_size(row.terms, values) + limit)
    return size


def _rounding_of_square(block: Block, name: str, assignment: Assignment) -> Fraction:
    """The variable may be rounded as its defining sum is. Its square may not be expanded, which would cancel."""
    row = next(row for row in block.rows.values() if name in row.terms)
    rest = {term: c for term, c in row.terms.items() if term != name} | {ONE: -row.limit}
    pivot = abs(row.terms[name])
    value = abs(form_value(rest, assignment)) / pivot
    error = OF_FLOAT64 * _size(rest, assignment) / pivot
    return OF_THE_OBJECTIVE * value**2 + error * (2 * value + error)


def _shown(model: Model, outcome: Outcome) -> str:
    return f"{model.sign * float(outcome.cost)!r} at {outcome.assignment}"


def _false_objective(model: Model, own: Outcome, objective: float) -> Iterator[str]:
    if own.cost == -math.inf:
        return
    exact = model.sign * Fraction(own.cost)
    if not math.isfinite(objective) or abs(Fraction(objective) - exact) > rounding(model, own):
        yield f"objective: {objective!r}, but exactly it is {_shown(model, own)}"


def _is_beaten(model: Model, own: Outcome, best: Outcome) -> bool:
    allowed = max(rounding(model, own), rounding(model, best))
    return Fraction(own.cost) - Fraction(best.cost) > allowed


def _false_status(model: Model, best: Outcome | None, own: Outcome | None, result: Any) -> Iterator[str]:
    is_unbounded = best is not None and best.cost == -math.inf
    if result.infeasible and best is not None:
        yield f"infeasible: an answer is {_shown(model, best)}"
    if getattr(result, "unbounded", False) and not is_unbounded:
        yield "unbounded: the model is " + ("infeasible" if best is None else "bounded")
    if not result.optimal:
        return
    if is_unbounded:
        yield "optimal: the model is unbounded"
    elif not result.feasible:
        yield "optimal: the answer is not feasible"
    elif own and best and _is_beaten(model, own, best):
        yield f"optimal: {_shown(model, own)} is beaten by {_shown(model, best)}"


def _false_bounds(model: Model, best: Outcome | None, result: Any) -> Iterator[str]:
    if best is None:
        return
    highest = best.cost
    if highest > -math.inf:
        highest += rounding(model, best)
    stated = {"bound": [] if result.bound is None else [result.bound]}
    stated["bound_trace"] = [bound for _, bound in result.bound_trace]
    for name, bounds in stated.items():
        beaten = [bound for bound in bounds if not model.sign * float(bound) <= highest]
        if beaten:
            yield f"{name}: {beaten[-1]!r} is beaten by {_shown(model, best)}"


def _false_conflict(model: Model, conflict: tuple[str, ...]) -> Iterator[str]:
    unknown = set(conflict) - set(model.rows)
    if unknown:
        yield f"conflict: the model has no rows {unknown}"
    elif conflict and can_hold(model, conflict):
        yield f"conflict: {conflict} can hold together"
