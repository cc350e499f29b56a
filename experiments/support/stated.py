"""A model as its user states it, held in exact fractions, and written as LP text or as a CQM."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

Form = dict[str, Fraction]  # Coefficients by term. A term is a name, "a * b" for two bits, or ONE.
Assignment = dict[str, int]

ONE = "1"
TIMES = " * "
HUGE = 10**15
NO_BOUND = 10**30


@dataclass
class Variable:
    """The bounds are what the user means, and `written` has any that the user spells otherwise."""

    kind: str  # "binary", "integer" or "continuous"
    lower: Fraction | None
    upper: Fraction | None
    tried: list[int] = field(default_factory=list)  # Some optimum has one of these values.
    written: dict[str, str] = field(default_factory=dict)

    def spelled(self, side: str) -> str | None:
        bound = getattr(self, side)
        return self.written.get(side, None if bound is None else decimal(bound))

    def allows(self, value: int) -> bool:
        is_too_low = self.lower is not None and value < self.lower
        is_too_high = self.upper is not None and value > self.upper
        return not (is_too_low or is_too_high)


@dataclass
class Row:
    terms: Form
    sense: str  # "<=", ">=" or "="
    limit: Fraction

    def miss(self, total: Fraction | int) -> Fraction:
        """How far `total` is outside the limit. It is not positive if the row holds."""
        excess = total - self.limit
        return {"<=": excess, ">=": -excess, "=": abs(excess)}[self.sense]


@dataclass(eq=False)
class Block:
    """Variables that share no row with any others, but for the model's link. The cost is minimised."""

    variables: dict[str, Variable] = field(default_factory=dict)
    rows: dict[str, Row] = field(default_factory=dict)
    cost: Form = field(default_factory=dict)
    squares: Form = field(default_factory=dict)  # Weights, by the name of a defined variable.
    planted: list[Assignment] = field(default_factory=list)  # If any, only these are tried.
    has_ray: bool = False  # Whether its integers can lower the cost without end.

    @property
    def discrete(self) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.kind != "continuous"]

    @property
    def continuous(self) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.kind == "continuous"]


@dataclass
class Model:
    """The objective is `sign` times the sum of the blocks' costs. So -1 stands for maximising."""

    blocks: list[Block]
    link: Row | None  # A row of small whole numbers on the bits of all blocks.
    sign: int
    families: set[str]
    options: dict[str, Any]  # For `solve`.

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: variable for block in self.blocks for name, variable in block.variables.items()}

    @property
    def rows(self) -> dict[str, Row]:
        rows = {name: row for block in self.blocks for name, row in block.rows.items()}
        return rows if self.link is None else rows | {"link": self.link}

    @property
    def objective(self) -> Form:
        total: Form = {}
        for block in self.blocks:
            total = added(total, block.cost, self.sign)
        return total

    @property
    def squares(self) -> Form:
        return {name: self.sign * weight for block in self.blocks for name, weight in block.squares.items()}


def added(first: Form, second: Form, factor: Fraction | int = 1) -> Form:
    """first + factor × second, without the terms that cancel."""
    total = dict(first)
    for term, coefficient in second.items():
        total[term] = total.get(term, 0) + factor * coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def term_value(term: str, values: dict[str, Any]) -> Any:
    return 1 if term == ONE else math.prod(values[name] for name in term.split(TIMES))


def form_value(form: Form, values: dict[str, Any]) -> Fraction:
    return Fraction(sum(coefficient * term_value(term, values) for term, coefficient in form.items()))


def decimal(number: Fraction) -> str:
    """The number's exact digits. It must be short enough for float64 to tell it from its neighbours."""
    digits = Decimal(number.numerator) / Decimal(number.denominator)
    if digits != number or len(digits.normalize().as_tuple().digits) > 15:
        raise ValueError(f"{number} is not a short decimal")
    return f"{digits.normalize():e}" if abs(number) >= HUGE else f"{digits:f}"


def lp_text(model: Model) -> str:
    objective = model.objective
    mentioned = set(objective).union(*(row.terms for row in model.rows.values()))
    objective |= {name: Fraction(0) for name in model.variables if name not in mentioned}
    objective |= {f"{name} ^ 2": weight for name, weight in model.squares.items()}
    lines = ["Minimize" if model.sign > 0 else "Maximize"]
    lines.append(f" obj: {_sum_text(objective, is_objective=True)}")
    lines.append("Subject To")
    for name, row in model.rows.items():
        lines.append(f" {name}: {_sum_text(row.terms)} {row.sense} {decimal(row.limit)}")
    lines.append("Bounds")
    for name, variable in model.variables.items():
        if variable.kind != "binary":
            lines += _bound_lines(name, variable)
    for heading, kind in (("General", "integer"), ("Binary", "binary")):
        names = [name for name, variable in model.variables.items() if variable.kind == kind]
        if names:
            lines += [heading, " " + " ".join(names)]
    return "\n".join([*lines, "End", ""])


def _sum_text(form: Form, is_objective: bool = False) -> str:
    linear, quadratic, constant = [], [], []
    for term, coefficient in form.items():
        sign = "-" if coefficient < 0 else "+"
        size = abs(coefficient)
        if term == ONE:
            constant.append(f"{sign} {decimal(size)}")
        elif " " in term:
            quadratic.append(f"{sign} {decimal(2 * size if is_objective else size)} {term}")
        else:
            linear.append(f"{sign} {decimal(size)} {term}")
    if quadratic:
        quadratic = ["+ [", *quadratic, "] / 2" if is_objective else "]"]
    return " ".join(linear + quadratic + constant)


def _bound_lines(name: str, variable: Variable) -> list[str]:
    lower, upper = variable.spelled("lower"), variable.spelled("upper")
    if lower is None:
        return [f" {name} free" if upper is None else f" -inf <= {name} <= {upper}"]
    if lower == upper:
        return [f" {name} = {lower}"]
    if upper is None:
        return [] if lower == "0" else [f" {name} >= {lower}"]
    return [f" {lower} <= {name} <= {upper}"]


def as_cqm(model: Model) -> Any:
    """A missing bound is dimod's default. The model must have no squares, which dimod refuses of a Real."""
    import dimod

    cqm = dimod.ConstrainedQuadraticModel()
    for name, variable in model.variables.items():
        if variable.kind == "binary":
            cqm.add_variable("BINARY", name)
            continue
        lower, upper = variable.spelled("lower"), variable.spelled("upper")
        bounds = {"lower_bound": float(lower or -NO_BOUND)}
        largest = 2**53 - 1 if variable.kind == "integer" else NO_BOUND
        if upper is not None and float(upper) < largest:
            bounds["upper_bound"] = float(upper)
        cqm.add_variable("INTEGER" if variable.kind == "integer" else "REAL", name, **bounds)
    cqm.set_objective(_dimod_terms(model.objective))
    for name, row in model.rows.items():
        sense = "==" if row.sense == "=" else row.sense
        cqm.add_constraint_from_iterable(_dimod_terms(row.terms), sense, float(row.limit), label=name)
    return cqm


def _dimod_terms(form: Form) -> list[tuple[Any, ...]]:
    return [(float(c),) if term == ONE else (*term.split(TIMES), float(c)) for term, c in form.items()]
