"""Parse the LP format of CPLEX, and the dialects of it that other programs write."""

import math
import re

from dem_jax.formats.drafts import UNSUPPORTED, Draft, Terms, as_limit
from dem_jax.formats.lp_sections import LISTS, LpText
from dem_jax.formats.source import Source
from dem_jax.model.programs import as_written, moved

_NUMBER = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
_LIMIT = rf"[-+]?+[ \t]*+(?:{_NUMBER}|(?i:inf(?:inity)?+)(?![^\s<>=]))"
_RELATION = r"[<>]=?+|=[<>=]?+"
_FIRST = r"[^-+*^<>=:\[\]\s0-9./]"
_LETTERS = r"[^-+*^<>=:\[\]\s]*+"
_NAME = rf"{_FIRST}{_LETTERS}(?:\[(?:[^\[\]\s]++|\[[^\[\]\s]*+\])*+\]{_LETTERS})*+"
"""A name ends at an operator, unless that stands in the brackets of an index, as in x[-1,2]."""
_SPACED_NAME = rf"{_FIRST}\S*+"
"""Gurobi also writes names such as x-1. It puts spaces around every operator, so there a name ends at a space."""

_LABEL = re.compile(r"\s*+(?:((?:[^\s:\[]++|\[[^\s\[\]]*+\]|\[)++)[ \t]*+:)?+\s*+")
_LEFT_LIMIT = re.compile(rf"({_LIMIT})\s*+({_RELATION})(?!\s*+{_LIMIT}[ \t]*+(?:\n|\Z))")
_RIGHT_LIMIT = re.compile(rf"\s*+({_RELATION})\s*+({_LIMIT})[ \t]*+")
_OPEN = re.compile(r"\s*+([-+]?+)\s*+\[")
_CLOSE = re.compile(rf"\s*+\](?:\s*+/\s*+({_NUMBER}))?+")
_SPACE = re.compile(r"\s*+")


def parse_lp(source: Source) -> Draft:
    return _Parser(LpText(source)).parsed()


def _term(name: str, sign: str) -> re.Pattern[str]:
    """The pattern of `- 3`, `- 3 x`, `- 3 x * y` or `- 3 x ^ 2`. Its groups are the coefficient, x, y and the ^."""
    coefficient = rf"({sign}[-+\s]*+(?:{_NUMBER})?+)"
    times = r"(?:(?<=[0-9.])\s*+\*)?+"  # As in 3 * x.
    factors = rf"({name})(?:\s*+(?:\*\s*+({name})|(\^)\s*+2(?![0-9.])))?+"
    more_than_a_sign = r"(?<![-+\s])"
    return re.compile(rf"\s*+{coefficient}(?:{times}\s*+{factors})?{more_than_a_sign}")


class _Coefficients(dict[str, float]):
    """The value of the signs and the number before a variable. A large file has few distinct ones."""

    def __missing__(self, text: str) -> float:
        digits = "".join(text.split())
        size = digits.lstrip("+-")
        value = float(size or 1) * (-1) ** digits.count("-", 0, len(digits) - len(size))
        if math.isinf(value):
            raise OverflowError
        self[text] = value
        return value


class _Parser:
    def __init__(self, file: LpText) -> None:
        self.file, self.text, self.sections, self.draft = file, file.text, file.sections(), Draft()
        self.coefficients = _Coefficients()
        self.listed = {
            word for kind, start, end in self.sections if kind in LISTS for word in self.text[start:end].split()
        }
        self.is_spaced = not all(map(re.compile(_NAME).fullmatch, self.listed))
        name = _SPACED_NAME if self.is_spaced else _NAME
        self.name = re.compile(name)
        self.first_term, self.next_term = _term(name, sign=""), _term(name, sign="[-+]")
        self.bound = re.compile(
            rf"(?:({_LIMIT})\s*+({_RELATION})\s*+)?({name})"
            rf"(?:[ \t]*+({_RELATION})\s*+({_LIMIT})|[ \t]++((?i:free)))?(?!\S)\s*+"
        )

    def parsed(self) -> Draft:
        for kind, start, end in self.sections:
            if kind in ("min", "max"):
                self._objective(kind, start, end)
            elif kind in ("rows", "lazy", "cuts"):
                self._rows(start, end, are_cuts=kind == "cuts")
            elif kind == "bounds":
                self._bounds(start, end)
            elif kind in LISTS:
                self._list(kind, start, end)
            elif self.text[start:end].strip():
                raise self.file.error(UNSUPPORTED[kind], start)
        if self.is_spaced:
            self._check_spacing()
        return self.draft

    def _after_space(self, position: int, end: int) -> int:
        return match.end() if (match := _SPACE.match(self.text, position, end)) else position

    def _label(self, position: int, end: int) -> tuple[str | None, int]:
        match = _LABEL.match(self.text, position, end)
        return (match[1], match.end()) if match else (None, position)

    def _objective(self, sense: str, start: int, end: int) -> None:
        if self.text[start : start + 40].lstrip().lower().startswith("multi-objective"):
            raise self.file.error(UNSUPPORTED["objectives"], start)
        draft, (_, position) = self.draft, self._label(start, end)
        draft.sense, draft.objective = sense, draft.add_row("")
        draft.constant, position = self._expression(draft.objective, position, end)
        if self._after_space(position, end) < end:
            raise self.file.expected("+ or - and a term, or Subject To", position, end)

    def _rows(self, position: int, end: int, are_cuts: bool) -> None:
        text, draft = self.text, self.draft
        while True:
            label, start = self._label(position, end)
            if start == end and not label:
                return
            row = draft.add_row(label or f"row {len(draft.names) - (draft.objective is not None)}")
            left = _LEFT_LIMIT.match(text, start, end)
            constant, position = self._expression(row, left.end() if left else start, end)
            right = _RIGHT_LIMIT.match(text, position, end)
            if not (left or right):
                raise self.file.expected("+ or - and a term, or <=, >= or = and a number", position, end)
            position = right.end() if right else position
            self._check_end_of_row(position, end)
            lower, upper = self._limits(left and left.groups(), right and right.groups(), start)
            lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
            if constant:
                lower, upper = (moved(limit, -as_written(constant)) for limit in (lower, upper))
            draft.limits[row] = lower, upper
            if are_cuts:
                draft.left_out[row] = "user cut"

    def _check_end_of_row(self, position: int, end: int) -> None:
        """Only a row with a label may follow on the same line. Anything else is likelier to belong to this one."""
        if position == end or self.text[position] == "\n":
            return
        following = self._after_space(position, end)
        if self.text.startswith(("->", "<->", "<-"), following):
            raise self.file.error(UNSUPPORTED["indicator"], position)
        if not (following == end or "\n" in self.text[position:following] or self._label(position, end)[0]):
            raise self.file.expected("the end of the row", position, end, "; a limit must be a single number")

    def _limits(
        self, left: tuple[str, ...] | None, right: tuple[str, ...] | None, position: int
    ) -> tuple[float | None, float | None]:
        """The lower and the upper one, from `limit relation` on the left and `relation limit` on the right."""
        lower = upper = None
        if right:
            value = as_limit(float("".join(right[1].split())))
            lower, upper = None if "<" in right[0] else value, None if ">" in right[0] else value
        if left:
            value, is_lower, is_upper = (
                as_limit(float("".join(left[0].split()))),
                ">" not in left[1],
                "<" not in left[1],
            )
            if (is_lower and lower is not None) or (is_upper and upper is not None):
                raise self.file.error("two limits need the same relation, as in 1 <= x + y <= 2", position)
            lower, upper = value if is_lower else lower, value if is_upper else upper
        return lower, upper

    def _expression(self, row: int, position: int, end: int) -> tuple[float, int]:
        """Add a sum of terms and of brackets to a row. Returns its constant, and the position after it."""
        text, start = self.text, position
        constant, position = self._terms(row, position, end, self.first_term)
        while (opening := _OPEN.match(text, position, end)) and (opening[1] or position == start):
            linear, products = self.draft.terms.values, self.draft.products.setdefault(row, Terms()).values
            before = len(linear), len(products)
            inside, position = self._terms(row, opening.end(), end, self.first_term)
            if not (closing := _CLOSE.match(text, position, end)):
                raise self.file.expected("+ or - and a term, or ]", position, end)
            if not (divisor := float(closing[1] or 1) * (-1 if opening[1] == "-" else 1)):
                raise self.file.error("the bracket is divided by zero", closing.end())
            for values, count in zip((linear, products), before, strict=True):
                values[count:] = [value / divisor for value in values[count:]]
            after, position = self._terms(row, closing.end(), end, self.next_term)
            constant += inside / divisor + after
        return constant, position

    def _terms(self, row: int, position: int, end: int, first: re.Pattern[str]) -> tuple[float, int]:
        """Like `_expression`, but up to any bracket. Most of a large file passes through this loop."""
        text, next_term, coefficients = self.text, self.next_term.match, self.coefficients
        positions, terms, constant, products = self.draft.positions, self.draft.terms, 0.0, None
        columns, values = terms.second, terms.values
        match = first.match(text, position, end)
        try:
            while match and match.end() > position:
                coefficient, name, other, square = match.groups()
                if other or square:
                    products = products or self.draft.products.setdefault(row, Terms())
                    products.add(positions[name], positions[other or name], coefficients[coefficient])
                elif name:
                    values.append(coefficients[coefficient])
                    columns.append(positions[name])
                else:
                    constant += coefficients[coefficient]
                match = next_term(text, position := match.end(), end)
        except OverflowError:
            raise self.file.expected("a number that fits in float64", position, end) from None
        terms.first += [row] * (len(columns) - len(terms.first))
        return constant, position

    def _bounds(self, position: int, end: int) -> None:
        draft, position = self.draft, self._after_space(position, end)
        while position < end:
            match = self.bound.match(self.text, position, end)
            if not match or not (match[1] or match[4] or match[6]):
                raise self.file.expected("a bound, such as 0 <= x <= 1, x = 1 or x free", position, end)
            left, right = match.group(1, 2) if match[1] else None, match.group(4, 5) if match[4] else None
            lower, upper = (-math.inf, math.inf) if match[6] and not left else self._limits(left, right, position)
            variable, position = draft.positions[match[3]], match.end()
            if lower is not None:
                draft.lower[variable] = lower
            if upper is not None:
                draft.upper[variable] = upper

    def _list(self, kind: str, start: int, end: int) -> None:
        draft = self.draft
        chosen = {"binaries": draft.binaries, "integers": draft.integers, "semis": draft.semis}[kind]
        for word in re.compile(r"\S+").finditer(self.text, start, end):
            is_new = word[0] not in draft.positions
            if is_new and (not self.name.fullmatch(word[0]) or word[0].endswith((",", ";", ":"))):
                raise self.file.expected("names with spaces between them", word.start(), end)
            chosen.add(draft.positions[word[0]])

    def _check_spacing(self) -> None:
        """Where names may hold operators, `x+y` would pass for a new variable, unless it had to be declared."""
        for name, position in self.draft.positions.items():
            is_declared = name in self.listed or position in self.draft.lower or position in self.draft.upper
            if not (is_declared or re.fullmatch(_NAME, name)):
                odd = min(word for word in self.listed if not re.fullmatch(_NAME, word))
                cause = f"{name[:40]!r} is not a declared variable; since {odd[:40]!r} is one, operators need spaces"
                raise self.file.error(cause, self.text.find(name))
