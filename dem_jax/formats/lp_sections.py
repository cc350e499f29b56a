"""Cut an LP file into its sections. Writers let a variable be called `bin` or `end`, so a keyword may be a name."""

import re
from itertools import zip_longest
from typing import NamedTuple

from dem_jax.formats.source import FormatError, Line, Source

_KEYWORDS = {
    "min": r"min(?:imi[sz]e|imum)?",
    "max": r"max(?:imi[sz]e|imum)?",
    "rows": r"subject[ \t]++to|such[ \t]++that|s\.t\.?|st\.?",
    "lazy": r"lazy[ \t]++constraints(?:[ \t]++\d(?=[ \t]*+\n))?",  # Gurobi adds how lazy they are.
    "cuts": r"user[ \t]++cuts",
    "general": r"gen(?:eral)?[ \t]++cons(?:tr(?:aint)?s?)?",
    "bounds": r"bounds?",
    "binaries": r"bin(?:ary|aries)?",
    "integers": r"gen(?:erals?)?|integers?",
    "semis": r"semi(?:s|-continuous)?",
    "sos": r"sos",
    "piecewise": r"pwl(?:obj)?",
    "end": r"end",
}
_HEADING = re.compile(
    r"\n(?P<indent>[ \t]*+)(?=[a-z])(?:"
    + "|".join(f"(?P<{kind}>{words})" for kind, words in _KEYWORDS.items())
    + r")(?=\s)",
    re.IGNORECASE,
)
_AFTER_A_NAME = re.compile(r"[ \t]*+(?:[:<>=*^]|free[ \t]*+\n)", re.IGNORECASE)
_WORD = re.compile(r"\S")
_SIGN = re.compile(r"[ \t]*+[-+]")
_END_OF_LINE = re.compile(r"[ \t]*+\n")
_SENSES = ("min", "max")
LISTS = ("binaries", "integers", "semis")
"""The sections that only list variables."""


class Section(NamedTuple):
    kind: str
    start: int
    end: int


class LpText:
    """A file's text without its comments, and with a line end before the first line and after the last."""

    def __init__(self, source: Source) -> None:
        self.source, self.text = source, "\n" + re.sub(r"\\.*", "", source.text) + "\n"

    def error(self, cause: str, position: int) -> FormatError:
        return self.source.error(cause, Line(self.text.count("\n", 0, position), "", 0))

    def expected(self, what: str, position: int, end: int, hint: str = "") -> FormatError:
        """The error for whatever comes next."""
        if not (found := re.compile(r"\S.{0,39}").search(self.text, position, end)):
            return self.error(f"expected {what}, but the section ends", len(self.text[:position].rstrip()))
        return self.error(f"expected {what}, but found {found[0].strip()!r}{hint}", found.start())

    def sections(self) -> list[Section]:
        text, candidates = self.text, list(_HEADING.finditer(self.text))
        ends = [match for match in candidates if match.lastgroup == "end"]
        if not ends:
            raise self.error("it does not finish with End, so it may be truncated", len(text.rstrip()))
        if text[ends[-1].end() :].strip():
            raise self.expected("nothing after End", ends[-1].end(), len(text))
        first = candidates[0]  # dimod leaves out an objective that is empty.
        if text[: first.start()].strip() or first.lastgroup not in (*_SENSES, "rows"):
            raise self.expected("Minimize or Maximize", 0, len(text))
        headings = [*self._headings([match for match in candidates if match.lastgroup != "end"]), ends[-1]]
        return [
            Section(str(match.lastgroup), match.end(), headings[k + 1].start()) for k, match in enumerate(headings[:-1])
        ]

    def _headings(self, candidates: list[re.Match[str]]) -> list[re.Match[str]]:
        """Those of the keywords at the start of a line that open a section."""
        headings = candidates[:1]
        asked: set[str] = set()  # A list names a variable once, so the same word is a heading the next time.
        for match, following in zip_longest(candidates[1:], candidates[2:]):
            word, current = match[0].strip(), headings[-1]
            if match.lastgroup in _SENSES or _AFTER_A_NAME.match(self.text, match.end()):
                continue
            if len(word.split()) > 1:
                is_name = False
            elif current.lastgroup in LISTS:
                is_name = self._is_set_in(match, current) or (
                    word not in asked and self._awaits_its_type(match, current)
                )
                asked.add(word)
            else:
                is_name = self._is_in_a_sum(match, current, following)
            if not is_name:
                headings.append(match)
        return headings

    def _is_set_in(self, match: re.Match[str], current: re.Match[str]) -> bool:
        """Whether it starts an indented line of several words, under a heading that has a line to itself."""
        is_alone, heading_is_alone = (bool(_END_OF_LINE.match(self.text, each.end())) for each in (match, current))
        return len(match["indent"]) > len(current["indent"]) and heading_is_alone and not is_alone

    def _awaits_its_type(self, match: re.Match[str], current: re.Match[str]) -> bool:
        """Whether some term has a variable of this name, which the current list has not yet had."""
        name = re.escape(match[0].strip())
        in_a_term = rf"{name}(?:(?<=[-+\d:*] {name})(?=[\s\]])|(?<=\s{name}) [-+<>=])"
        is_listed = re.compile(rf"\s{name}\s").search(self.text, current.end(), match.start() + 1)
        return not is_listed and re.search(in_a_term, self.text) is not None

    def _is_in_a_sum(self, match: re.Match[str], current: re.Match[str], following: re.Match[str] | None) -> bool:
        """Whether it stands beside an operator, or starts an objective that a spelled-out Subject To ends."""
        is_objective = current.lastgroup in _SENSES
        is_before_rows = following and following.lastgroup == "rows" and len(following[0].split()) > 1
        if is_objective and is_before_rows and not _WORD.search(self.text, current.end(), match.start()):
            return True
        if _SIGN.match(self.text, match.end()) and not (is_objective and match.lastgroup == "rows"):
            return True
        end_of_line_above = self.text[self.text.rfind("\n", 0, match.start()) : match.start()].rstrip()
        return end_of_line_above.endswith(("+", "-", "*")) or (end_of_line_above.endswith(":") and not is_objective)
