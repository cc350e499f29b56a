"""The truth about a stated model, in exact fractions and without the solver.

A block's continuous variables are eliminated once: first by its equalities, and then by Fourier and
Motzkin's method. That leaves rows on the discrete variables, and a cost that is the largest of a
few sums. The assignments are tried on those. A dynamic program over the link joins the blocks.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from support.stated import ONE, Assignment, Block, Form, Model, Row, Variable, added, term_value

Cost = Fraction | float  # The only float is -inf.

_COST = "the cost"


@dataclass
class _Side:
    """It says that `form` is at most 0, or for an equality that it is 0."""

    form: Form
    give: Fraction  # How far it gives if every stated row and bound gives by 1.
    sources: frozenset[int] = frozenset()

    def without(self, name: str, other: "_Side") -> "_Side":
        """Add the multiple of `other` that cancels `name`."""
        if name not in self.form:
            return self
        factor = -self.form[name] / other.form[name]
        give = self.give + abs(factor) * other.give
        return _Side(added(self.form, other.form, factor), give, self.sources | other.sources)


class _Sum:
    """A form over one denominator, since whole numbers are far quicker than fractions."""

    def __init__(self, form: Form, divisor: Fraction = Fraction(1)) -> None:
        form = {term: coefficient / divisor for term, coefficient in form.items()}
        self.denominator = math.lcm(*(coefficient.denominator for coefficient in form.values()))
        self.terms = [(term, int(coefficient * self.denominator)) for term, coefficient in form.items()]

    def numerator(self, values: Assignment) -> int:
        return sum(coefficient * values[term] for term, coefficient in self.terms)

    def __call__(self, values: Assignment) -> Fraction:
        return Fraction(self.numerator(values), self.denominator)


class Outcome(NamedTuple):
    assignment: Assignment
    miss: Fraction  # Any completion misses some row or bound by this much, or more.
    cost: Cost  # That of the best completion, if `miss` is 0.


class Projection:
    """A block without its continuous variables."""

    def __init__(self, block: Block) -> None:
        equalities, sides = _stated_sides(block)
        sides.append(_Side(added({_COST: Fraction(-1)}, block.cost), Fraction(0)))
        squared = [_Side({name: Fraction(1)}, Fraction(0)) for name in block.squares]
        continuous = block.continuous
        while equalities:
            equality = equalities.pop()
            name = next((name for name in continuous if name in equality.form), None)
            if name is None:
                sides += [equality, _Side(added({}, equality.form, -1), equality.give)]
                continue
            equalities = [side.without(name, equality) for side in equalities]
            sides = [side.without(name, equality) for side in sides]
            squared = [side.without(name, equality) for side in squared]
            continuous.remove(name)
        sides = _eliminated(sides, continuous)
        self._rows = [_Sum(side.form, side.give) for side in sides if _COST not in side.form]
        self._pieces = [_piece(side.form) for side in sides if _COST in side.form]
        self._squares = [(w, _Sum(side.form)) for w, side in zip(block.squares.values(), squared, strict=True)]
        self._terms = {term for side in sides + squared for term in side.form} - {_COST}

    def outcome(self, assignment: Assignment) -> Outcome:
        values = {term: term_value(term, assignment) for term in self._terms}
        misses = [row(values) for row in self._rows if row.numerator(values) > 0]
        if misses:
            return Outcome(assignment, max(misses), Fraction(0))
        linear = max((piece(values) for piece in self._pieces), default=-math.inf)
        squares = sum(weight * base(values) ** 2 for weight, base in self._squares)
        return Outcome(assignment, Fraction(0), linear + squares)


def _piece(form: Form) -> _Sum:
    return _Sum({term: c for term, c in form.items() if term != _COST}, -form[_COST])


def _stated_sides(block: Block) -> tuple[list[_Side], list[_Side]]:
    """The equalities and the inequalities, with the bounds of the continuous variables."""
    rows = list(block.rows.values())
    for name in block.continuous:
        lower, upper = block.variables[name].lower, block.variables[name].upper
        limits = {"=": lower} if lower == upper else {">=": lower, "<=": upper}
        rows += [Row({name: Fraction(1)}, sense, limit) for sense, limit in limits.items() if limit is not None]
    equalities: list[_Side] = []
    inequalities: list[_Side] = []
    for row in rows:
        form = added({}, row.terms | {ONE: -row.limit}, -1 if row.sense == ">=" else 1)
        (equalities if row.sense == "=" else inequalities).append(_Side(form, Fraction(1)))
    return equalities, inequalities


def _eliminated(sides: list[_Side], names: list[str]) -> list[_Side]:
    """By Chernikov's rule, a sum of more than k + 1 inequalities is redundant after k steps."""
    sides = [replace(side, sources=frozenset([k])) for k, side in enumerate(sides)]
    for steps, name in enumerate(names, start=1):
        above = [side for side in sides if side.form.get(name, 0) > 0]
        below = [side for side in sides if side.form.get(name, 0) < 0]
        sides = [side for side in sides if name not in side.form]
        for first, second in itertools.product(above, below):
            if len(first.sources | second.sources) <= steps + 1:
                sides.append(first.without(name, second))
    return sides


@lru_cache(maxsize=64)
def projection(block: Block) -> Projection:
    """The block must not change afterwards."""
    return Projection(block)


def _assignments(block: Block) -> Iterator[Assignment]:
    if block.planted:
        return iter(block.planted)
    names = block.discrete
    choices = itertools.product(*(block.variables[name].tried for name in names))
    return (dict(zip(names, values, strict=True)) for values in choices)


@lru_cache(maxsize=64)
def outcomes(block: Block) -> list[Outcome]:
    """The block must not change afterwards."""
    return [projection(block).outcome(assignment) for assignment in _assignments(block)]


def outcome_of(model: Model, assignment: Assignment) -> Outcome:
    """Any assignment's miss and cost. The bounds of the discrete variables are not checked."""
    parts = [projection(block).outcome(assignment) for block in model.blocks]
    misses = [part.miss for part in parts]
    if model.link is not None:
        misses.append(model.link.miss(_load(model.link, assignment)))
    return Outcome(assignment, max(misses), sum(part.cost for part in parts))


def _load(link: Row | None, assignment: Assignment) -> int:
    weights = {} if link is None else link.terms
    return sum(weights[name].numerator * value for name, value in assignment.items() if name in weights)


def best_known(model: Model) -> Outcome | None:
    """The optimum, or None if there is no answer. Where answers are planted, a better one may exist."""
    reached: dict[int, tuple[Cost, Assignment]] = {0: (Fraction(0), {})}
    for block in model.blocks:
        choices: dict[int, Outcome] = {}
        for outcome in outcomes(block):
            load = _load(model.link, outcome.assignment)
            if not outcome.miss and (load not in choices or outcome.cost < choices[load].cost):
                choices[load] = outcome
        earlier, reached = reached, {}
        for (so_far, (cost, assignment)), (load, choice) in itertools.product(earlier.items(), choices.items()):
            total = cost + choice.cost
            if so_far + load not in reached or total < reached[so_far + load][0]:
                reached[so_far + load] = total, assignment | choice.assignment
    ends = [end for load, end in reached.items() if model.link is None or model.link.miss(load) <= 0]
    if not ends:
        return None
    cost, assignment = min(ends, key=lambda end: end[0])
    has_ray = any(block.has_ray for block in model.blocks)
    return Outcome(assignment, Fraction(0), -math.inf if has_ray else cost)


def can_hold(model: Model, names: Collection[str]) -> bool:
    """Whether an answer is found that keeps these rows and all bounds. Far ones may be missed."""
    blocks = []
    for block in model.blocks:
        rows = {name: row for name, row in block.rows.items() if name in names}
        variables = {name: _widened(variable) for name, variable in block.variables.items()}
        blocks.append(Block(variables, rows, planted=block.planted))
    link = model.link if "link" in names else None
    return best_known(replace(model, blocks=blocks, link=link)) is not None


def _widened(variable: Variable) -> Variable:
    """Without the row that held it, an integer can go further."""
    if variable.kind != "integer" or not variable.tried:
        return variable
    further = [value for value in (max(variable.tried) + 1, 20, 1000) if variable.allows(value)]
    return replace(variable, tried=variable.tried + further)
