"""Seeded models of the kinds on which a solver is tempted to claim what is false.

A model is a few blocks. Each has a core of variables and a point, around which features are built.
"""

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from support.exact_truth import outcomes
from support.stated import HUGE, NO_BOUND, ONE, TIMES, Assignment, Block, Form, Model, Row, Variable, added, form_value

CENT = Fraction(1, 100)
LEAST_MISS = Fraction(1, 10_000)  # A block is drawn again if some assignment misses by less.
ENUMERATED = 2**21

_ZERO, _UNIT = Fraction(0), Fraction(1)
_PIVOTS = [Fraction(text) for text in ("1", "1", "1", "-1", "12", "0.3", "2.5", "7")]


class _Builder:
    """One block. Its point keeps every row, unless a feature means to cut it off."""

    def __init__(self, rng: random.Random, suffix: str) -> None:
        self.rng = rng
        self.suffix = suffix
        self.block = Block()
        self.families: set[str] = set()
        self.point: Form = {}
        self.core: list[str] = []
        self.scale = rng.choice(["whole", "whole", "cents", "cents", "amounts"])
        self.magnitude = 10 ** rng.choice([6, 8, 10, 11])  # In cents.

    # Numbers

    def whole(self, low: int, high: int) -> Fraction:
        return Fraction(self.rng.randint(low, high))

    def amount(self) -> Fraction:
        if self.scale == "whole":
            return self.whole(1, 12)
        if self.scale == "cents":
            return self.whole(1, 2000) * CENT
        self.families.add("large amounts")
        return self.whole(self.magnitude // 10, self.magnitude) * CENT

    def price(self) -> Fraction:
        return Fraction(self.rng.choice(["1", "1", "2", "3", "0.5", "1.25", "0.1"]))

    def sign(self) -> int:
        return self.rng.choice([-1, 1])

    def huge(self) -> Fraction:
        self.families.add("huge limits")
        return Fraction(10 ** self.rng.choice([15, 16, 17, 18, 19, 20, 21, 25, 29, 30]))

    def room(self) -> Fraction:
        return self.rng.choice([_ZERO, CENT, self.amount(), self.amount()])

    def some_sum(self, is_positive: bool = False) -> Form:
        names = self.rng.sample(self.core, self.rng.randint(2, len(self.core)))
        is_mixed = not is_positive and self.rng.random() < 0.4
        return {name: self.amount() * (self.sign() if is_mixed else 1) for name in names}

    def at_point(self, form: Form) -> Fraction:
        return form_value(form, self.point)

    # Parts

    def variable(self, stem: str, variable: Variable, value: Fraction) -> str:
        name = f"{stem}{len(self.block.variables)}{self.suffix}"
        self.block.variables[name] = variable
        self.point[name] = value
        return name

    def unlimited(self, variable: Variable) -> Variable:
        """Sometimes write a missing bound as a huge number."""
        for side, sign in (("lower", -1), ("upper", 1)):
            if getattr(variable, side) is None and self.rng.random() < 0.15:
                bound = sign * self.huge()
                if abs(bound) == NO_BOUND:
                    variable.written[side] = f"{sign}e30"
                else:
                    setattr(variable, side, bound)
        return variable

    def real(self, stem: str, value: Fraction, lower: Fraction | None = _ZERO, upper: Fraction | None = None) -> str:
        return self.variable(stem, self.unlimited(Variable("continuous", lower, upper)), value)

    def row(self, stem: str, terms: Form, sense: str, limit: Fraction) -> None:
        if self.rng.random() < 0.3:
            terms = added({}, terms, -1)
            sense = {"<=": ">=", ">=": "<=", "=": "="}[sense]
            limit = -limit
        self.block.rows[f"{stem}{len(self.block.rows)}{self.suffix}"] = Row(terms, sense, limit)

    def loose_row(self, stem: str, terms: Form) -> None:
        """An inequality that the point keeps, often with nothing to spare."""
        if self.rng.random() < 0.5:
            self.row(stem, terms, "<=", _cents_up(self.at_point(terms)) + self.room())
        else:
            self.row(stem, terms, ">=", _cents_down(self.at_point(terms)) - self.room())

    def charge(self, term: str, price: Fraction) -> None:
        self.block.cost = added(self.block.cost, {term: price})

    def define(self, stem: str, terms: Form, pivot: Fraction = _UNIT, constant: Fraction = _ZERO) -> str:
        """A variable v, with pivot × v = terms + constant."""
        self.families.add("defined")
        value = (self.at_point(terms) + constant) / pivot
        lower = _ZERO if value >= 0 and self.rng.random() < 0.4 else None
        name = self.real(stem, value, lower)
        self.row("define", added({name: pivot}, terms, -1), "=", constant)
        return name

    def use(self, name: str) -> None:
        """Give a defined variable a price, a limit or both."""
        uses = self.rng.choice(["price", "row", "bound", "price row", "price bound"])
        if "price" in uses:
            self.charge(name, self.sign() * self.price())
        if "row" in uses:
            self.loose_row("limit", {name: _UNIT})
        if "bound" in uses:
            variable = self.block.variables[name]
            variable.written.pop("upper", None)
            variable.upper = _cents_up(self.point[name]) + self.room()

    # Cores

    def bits(self, count: int) -> None:
        for _ in range(count):
            self.core.append(self.variable("b", Variable("binary", _ZERO, _UNIT, [0, 1]), self.whole(0, 1)))

    def small_integers(self, count: int) -> None:
        for _ in range(count):
            lower = self.rng.choice([0, 0, 0, 1, 2, 4, -2])
            upper = lower + self.rng.randint(2, 3)
            variable = Variable("integer", Fraction(lower), Fraction(upper), list(range(lower, upper + 1)))
            for side, bound, inwards in (("lower", lower, math.inf), ("upper", upper, -math.inf)):
                if bound and self.rng.random() < 0.25:
                    self.families.add("nearly whole bounds")
                    variable.written[side] = repr(math.nextafter(bound, inwards))
            self.core.append(self.variable("n", variable, self.whole(lower, upper)))

    def open_integers(self, count: int) -> None:
        """Only a row holds them, and sometimes through a slack."""
        self.families.add("no upper bound")
        weights = [self.rng.randint(4, 9) for _ in range(count)]
        capacity = weights[0] + self.rng.randint(5, 10)
        terms = {}
        for k, weight in enumerate(weights):
            variable = Variable("integer", _ZERO, None, list(range(capacity // weight + 1)))
            name = self.variable("n", self.unlimited(variable), Fraction(k == 0))
            self.core.append(name)
            terms[name] = Fraction(weight)
        if self.rng.random() < 0.3:
            terms[self.real("spare", capacity - self.at_point(terms))] = _UNIT
            self.row("capacity", terms, "=", Fraction(capacity))
        else:
            self.row("capacity", terms, "<=", Fraction(capacity))

    def reals(self, count: int) -> None:
        for _ in range(count):
            value = self.whole(0, 6)
            self.core.append(self.real("y", value, upper=value + self.whole(1, 40) / 10))

    def price_core(self) -> None:
        """At times the prices nearly tie, so that a cent decides."""
        shared = self.amount() * self.sign()
        is_tied = self.rng.random() < 0.25
        for name in self.core:
            self.charge(name, shared + self.whole(0, 5) * CENT if is_tied else self.amount() * self.sign())
        if self.rng.random() < 0.1:
            self.charge(ONE, self.amount())

    # Features

    def plain_row(self) -> None:
        terms = self.some_sum()
        if self.rng.random() < 0.25:
            self.row("exact", terms, "=", self.at_point(terms))
        else:
            self.loose_row("plain", terms)

    def huge_row(self) -> None:
        sign = self.sign()
        self.row("far", self.some_sum(), "<=" if sign > 0 else ">=", sign * self.huge())

    def defined(self) -> None:
        constant = self.rng.choice([_ZERO, self.amount()])
        self.use(self.define("d", self.some_sum(), self.rng.choice(_PIVOTS), constant))

    def chain(self) -> None:
        self.families.add("chains")
        name = self.define("stock", self.some_sum(), self.rng.choice(_PIVOTS))
        for _ in range(self.rng.randint(1, 3)):
            terms = {name: self.rng.choice([_UNIT, _UNIT, Fraction("0.3"), Fraction("1.1")])}
            terms[self.rng.choice(self.core)] = self.amount() * self.sign()
            name = self.define("stock", terms, self.rng.choice(_PIVOTS), -self.amount())
        self.use(name)

    def cancelling(self) -> None:
        """Revenue and cost are nearly equal in every term."""
        self.families.add("sums that cancel")
        revenue = self.some_sum(is_positive=True)
        cost = added(revenue, {name: self.whole(-90, 90) * CENT for name in revenue})
        fixed_cost = self.at_point(revenue) - self.at_point(cost)
        margin = {self.define("revenue", revenue): _UNIT}
        margin[self.define("outlay", cost, constant=fixed_cost)] = -_UNIT
        if self.rng.random() < 0.6:
            self.row("breakeven", margin, self.rng.choice(["=", ">=", "<="]), _ZERO)
        else:
            self.use(self.define("profit", margin))

    def slack(self) -> None:
        self.families.add("slacks")
        terms = self.some_sum()
        value = self.room()
        upper = self.rng.choice([None, None, value + self.room()])
        terms[self.real("slack", value, upper=upper)] = Fraction(self.sign())
        self.row("filled", terms, "=", self.at_point(terms))

    def shortfall(self) -> None:
        self.families.add("priced shortfalls")
        terms = self.some_sum(is_positive=True)
        missing = self.room()
        demand = self.at_point(terms) + missing
        pivot = abs(self.rng.choice(_PIVOTS))
        upper = self.rng.choice([None, None, _cents_up(missing / pivot) + self.room()])
        short = self.real("short", missing / pivot, upper=upper)
        terms[short] = pivot
        self.charge(short, self.price())
        if self.rng.random() < 0.3:
            over = self.real("over", _ZERO)
            self.charge(over, self.price())
            self.row("demand", terms | {over: -_UNIT}, "=", demand)
        else:
            self.row("demand", terms, ">=", demand)

    def makespan(self) -> None:
        self.families.add("makespans")
        loads = [(self.some_sum(), self.room()) for _ in range(self.rng.randint(2, 3))]
        longest = max(_ZERO, *(self.at_point(terms) + setup for terms, setup in loads))
        span = self.real("span", longest, self.rng.choice([_ZERO, None]))
        self.charge(span, self.price())
        for terms, setup in loads:
            self.row("machine", terms | {span: -_UNIT}, "<=", -setup)

    def fixed(self) -> None:
        self.families.add("fixed")
        value = Fraction(self.rng.choice(["2.5", "0.1", "-1.75", "0.3", "19.99"]))
        name = self.real("rate", value, value, value)
        self.charge(name, self.whole(-2, 2))
        for _ in range(self.rng.randint(1, 2)):
            self.loose_row("rated", self.some_sum() | {name: self.rng.choice(_PIVOTS)})

    def coupled(self) -> None:
        """Flows that share rows, so that only an LP finds their best values."""
        self.families.add("coupled")
        flows = []
        for _ in range(self.rng.randint(2, 3)):
            value = self.whole(0, 5)
            upper = self.rng.choice([None, value + self.amount()])
            flows.append(self.real("flow", value, upper=upper))
            self.charge(flows[-1], self.price() * (1 if upper is None else self.sign()))
        for _ in range(2):
            terms = self.some_sum() | {name: self.rng.choice(_PIVOTS) * self.sign() for name in flows}
            if self.rng.random() < 0.2:
                self.row("balance", terms, "=", self.at_point(terms))
            else:
                self.loose_row("shared", terms)

    def square(self) -> None:
        """The deviation from a target that the point meets, or nearly. Two amounts may be cents apart."""
        self.families.add("squares")
        terms = self.some_sum(is_positive=True)
        first, second = list(terms)[:2]
        if self.rng.random() < 0.5:
            terms[second] = terms[first] + 3 * CENT
        target = self.at_point(terms) + self.rng.choice([_ZERO, _ZERO, CENT, self.amount()])
        name = self.define("dev", terms, self.rng.choice(_PIVOTS), -target)
        self.block.squares[name] = self.price()
        if self.rng.random() < 0.5:
            self.block.cost = {term: c for term, c in self.block.cost.items() if term not in self.core}

    def products(self) -> None:
        """Products of bits, in the objective or under a variable that bounds them."""
        bits = [name for name in self.core if self.block.variables[name].kind == "binary"]
        terms = {TIMES.join(pair): self.amount() * self.sign() for pair in itertools.pairwise(bits)}
        if not terms:
            return
        self.families.add("products")
        if self.rng.random() < 0.5:
            self.block.cost |= terms
            return
        top = self.real("top", self.at_point(terms), lower=None)
        self.charge(top, _UNIT)
        self.row("under", terms | {top: -_UNIT}, "<=", _ZERO)

    def cover(self) -> None:
        """No row bounds this integer. Only its price does, and three of it always suffice."""
        self.families.add("no upper bound")
        terms = self.some_sum(is_positive=True)
        demand = self.at_point(terms) + self.amount()
        least = sum(c * (self.block.variables[name].lower or 0) for name, c in terms.items())
        name = self.variable("hired", self.unlimited(Variable("integer", _ZERO, None, [0, 1, 2, 3])), Fraction(3))
        self.charge(name, self.amount())
        self.row("cover", terms | {name: _cents_up((demand - least) / 3)}, ">=", demand)

    def squeeze(self, by: Fraction) -> None:
        """Ask for a sum to be `by` below the least that it can be."""
        terms = self.some_sum()
        if self.rng.random() < 0.5:
            terms = {self.define("spent", terms, abs(self.rng.choice(_PIVOTS))): _UNIT}
        trial = replace(self.block, cost=terms, squares={})
        least = min(Fraction(outcome.cost) for outcome in outcomes(trial) if not outcome.miss)
        self.row("budget", terms, "<=", _cents_up(least) - by)

    def continuous_ray(self) -> None:
        """Two variables that gain by rising together. A huge bound may stop them after all."""
        sold = self.real("sold", _ZERO)
        bought = self.real("bought", _ZERO)
        self.charge(sold, Fraction(-3))
        self.charge(bought, self.rng.choice([_ZERO, _UNIT, Fraction("2.99")]))
        terms = self.some_sum() | {sold: _UNIT, bought: -_UNIT}
        self.row("trade", terms, self.rng.choice(["<=", "="]), self.at_point(terms))

    # Whole blocks

    def integer_ray(self) -> None:
        self.families.add("no upper bound")
        sold = self.variable("sold", Variable("integer", _ZERO, None, [0]), _ZERO)
        bought = self.variable("bought", Variable("integer", _ZERO, None, [0]), _ZERO)
        self.charge(sold, -self.price())
        terms = {sold: self.whole(1, 7), bought: -self.whole(1, 7)}
        self.row("trade", terms, self.rng.choice(["<=", "="]), _ZERO)
        self.block.has_ray = True

    def far_optimum(self) -> None:
        """It looks unbounded, but is not."""
        self.families.add("huge limits")
        name = self.variable("sold", Variable("integer", _ZERO, Fraction(HUGE), [0, HUGE]), _ZERO)
        self.charge(name, -_UNIT)

    def wide_integers(self) -> None:
        self.families.add("wide integers")
        count, equalities = self.rng.choice([(3, 1), (3, 1), (4, 2), (5, 2)])
        largest = self.rng.choice([10**4, 10**5, 10**6, 10**7])
        for _ in range(count):
            upper = self.whole(largest // 10, largest)
            name = self.variable("w", Variable("integer", _ZERO, upper), self.whole(0, int(upper)))
            self.core.append(name)
            self.charge(name, self.whole(1, 40) * self.sign())
        self.block.planted = [{name: int(value) for name, value in self.point.items()}]
        unit = self.rng.choice([_UNIT, CENT])
        most = self.rng.choice([1000, 100_000])
        for _ in range(equalities):
            weights = {name: self.rng.randint(most // 50, most) * self.rng.choice([1, 1, -1]) for name in self.core}
            terms = {name: weight * unit for name, weight in weights.items()}
            self.row("exact", terms, "=", self.at_point(terms))
        if equalities == 1:
            costs = {name: int(price) for name, price in self.block.cost.items()}
            answers = itertools.chain(self.block.planted, self._near_faces(weights))
            self.block.planted = [min(answers, key=lambda answer: sum(costs[n] * answer[n] for n in costs))]

    def _near_faces(self, weights: dict[str, int]) -> Iterator[Assignment]:
        """Answers to one equality on three integers, with one of them near a bound. The optimum is often such."""
        total = sum(weight * int(self.point[name]) for name, weight in weights.items())
        uppers = {name: int(self.block.variables[name].upper or 0) for name in weights}
        for held, first, second in itertools.permutations(weights):
            common = math.gcd(weights[first], weights[second])
            period = abs(weights[second]) // common
            inverse = pow(weights[first] // common, -1, period)
            for value in (*range(300), *range(uppers[held] - 299, uppers[held] + 1)):
                rest = total - weights[held] * value
                if rest % common:
                    continue
                lowest = rest // common * inverse % period
                for x in (lowest, uppers[first] - (uppers[first] - lowest) % period):
                    y = (rest - weights[first] * x) // weights[second]
                    if 0 <= x <= uppers[first] and 0 <= y <= uppers[second]:
                        yield {held: value, first: x, second: y}


_LINEAR = [_Builder.defined, _Builder.chain, _Builder.cancelling, _Builder.slack, _Builder.shortfall]
_LINEAR += [_Builder.makespan, _Builder.fixed, _Builder.plain_row, _Builder.huge_row]
_ON_DISCRETE = [*_LINEAR, _Builder.coupled, _Builder.square, _Builder.products, _Builder.cover]


def _cents_up(value: Fraction) -> Fraction:
    return math.ceil(value / CENT) * CENT


def _cents_down(value: Fraction) -> Fraction:
    return math.floor(value / CENT) * CENT


def _drafted(rng: random.Random, suffix: str, shape: str, fate: str) -> _Builder:
    builder = _Builder(rng, suffix)
    core = "reals" if shape == "no discrete" else rng.choice(["bits", "bits", "small", "mixed", "open"])
    if core == "reals":
        builder.reals(rng.randint(2, 3))
    elif core == "bits":
        builder.bits(rng.randint(3, 5))
    elif core == "small":
        builder.small_integers(2)
    elif core == "mixed":
        builder.bits(2)
        builder.small_integers(1)
    else:
        builder.open_integers(2)
    builder.price_core()
    count = {"small": rng.randint(1, 3), "no discrete": rng.randint(1, 2)}.get(shape, rng.randint(0, 1))
    for feature in rng.sample(_LINEAR if core == "reals" else _ON_DISCRETE, count):
        feature(builder)
    if not builder.block.rows or rng.random() < 0.2:
        builder.plain_row()
    if fate == "tight":
        builder.families.add("just feasible")
        builder.squeeze(_ZERO)
    elif fate == "a cent short":
        builder.families.add("a cent short")
        builder.squeeze(CENT)
    elif fate == "far short":
        builder.squeeze(builder.amount() + 1)
    elif fate == "ray":
        builder.continuous_ray()
    return builder


def _block(rng: random.Random, suffix: str, shape: str, fate: str = "plain") -> _Builder:
    while True:
        builder = _drafted(rng, suffix, shape, fate)
        if not any(0 < outcome.miss < LEAST_MISS for outcome in outcomes(builder.block)):
            return builder


def _assignment_count(builders: list[_Builder]) -> int:
    variables = [variable for builder in builders for variable in builder.block.variables.values()]
    return math.prod(len(variable.tried) or 1 for variable in variables)


def _link(rng: random.Random, builders: list[_Builder]) -> Row | None:
    terms, load = {}, _ZERO
    for builder in builders:
        for name, variable in builder.block.variables.items():
            if variable.kind == "binary":
                terms[name] = Fraction(rng.randint(1, 5))
                load += terms[name] * builder.point[name]
    return Row(terms, rng.choice(["<=", ">=", "="]), load) if terms else None


def model(seed: int) -> Model:
    rng = random.Random(seed)
    shape = rng.choices(["small", "no discrete", "many blocks", "wide"], [66, 8, 18, 8])[0]
    fates = {"plain": 66, "tight": 9, "a cent short": 9, "far short": 5, "ray": 6, "integer ray": 3, "far optimum": 2}
    fate = rng.choices(list(fates), list(fates.values()))[0]
    builders = [_block(rng, "a", shape, fate)] if shape != "wide" or rng.random() < 0.3 else []
    link = None
    if shape == "many blocks":
        while _assignment_count(builders) <= 4 * ENUMERATED:
            builders.append(_block(rng, chr(ord("a") + len(builders)), shape))
        link = _link(rng, builders) if rng.random() < 0.75 else None
    specials = {"wide": _Builder.wide_integers}
    if shape != "no discrete":
        specials |= {"integer ray": _Builder.integer_ray, "far optimum": _Builder.far_optimum}
    for key, suffix in ((shape, "y"), (fate, "z")):
        if key in specials:
            builders.append(_Builder(rng, suffix))
            specials[key](builders[-1])
    blocks = [builder.block for builder in builders]
    families = set().union(*(builder.families for builder in builders))
    is_large = shape in ("many blocks", "wide")
    families.add("large" if is_large else shape)
    is_cqm = "squares" not in families and rng.random() < 0.3
    families.add("CQM" if is_cqm else "LP text")
    options = {"workers": 1, "seed": rng.randrange(1000), "bound": rng.random() < 0.3, "prove": rng.random() < 0.3}
    limit = {"time_limit": rng.choice([0.1, 0.2, 0.3])} if is_large or options["prove"] else {}
    sign = 1 if is_cqm else rng.choice([1, -1])
    return Model(blocks, link, sign, families, options | limit)
