"""Parse MPS files, free and fixed, with the extensions of CPLEX and Gurobi."""

import math
import re
from collections.abc import Callable, Container

from dem_jax.formats.drafts import UNSUPPORTED, Draft, Terms, as_limit
from dem_jax.formats.source import FormatError, Line, Source
from dem_jax.model.exact import as_written, moved
from dem_jax.model.programs import some_of

_ROWS = ("ROWS", "LAZYCONS", "USERCUTS")
_PRODUCTS = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX")
_REFUSED = {"SOS": "sos", "SETS": "sos", "INDICATORS": "indicator", "GENCONS": "general", "PWLOBJ": "piecewise"}
_WITH_A_WORD = {"OBJSENSE", "OBJSENS", "OBJNAME", "LAZYCONS", "QSECTION", "QCMATRIX"}
"""The headings that one more word may follow."""
_HEADINGS = {*_ROWS, *_PRODUCTS, *_REFUSED, *_WITH_A_WORD, "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_WITH_ENTRIES = {*_ROWS, *_PRODUCTS, "COLUMNS", "RHS", "RANGES", "BOUNDS"}
_HEADING_WITH_A_ROW = re.compile(r"(OBJNAME|QSECTION|QCMATRIX)\s++(.+)", re.IGNORECASE)
_SENSE = re.compile(r"(min|max)(?:imi[sz]e|imum)?", re.IGNORECASE)
_SENSE_COMMENT = re.compile(rf"^[ \t]*+\*[ \t]*+(?:OBJ)?SENSE[ \t:=]++{_SENSE.pattern}[ \t]*+$", re.I | re.MULTILINE)
_FIXED_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_FIXED_WIDTH = 61
_FIXED_NAME = 8
_SPACES = "a name may hold spaces only if every entry keeps to the columns of fixed MPS"
_NUMBER = re.compile(r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][-+]?\d++)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
_BOUNDS_WITH_A_VALUE = ("UP", "LO", "FX", "UI", "LI", "SC", "SI")
_BOUNDS_WITHOUT = ("BV", "FR", "MI", "PL")
SYMMETRY = 1e-9
"""By this share, mirrored entries may differ because they were rounded for printing."""
MOST_PREAMBLE = 100_000
"""Characters at the start of a file, in which a comment may give the sense."""


class _Fault(Exception):
    """What is wrong with the line that is being read."""


def parse_mps(source: Source) -> Draft:
    """Fields are split at spaces. Only a file that makes no sense so may be fixed MPS with spaces in its names."""
    lines = source.text.split("\n")
    try:
        return _Parser(source, is_fixed=False).parsed(lines)
    except FormatError:
        if not _has_spaces_in_fixed_names(lines):
            raise
    return _Parser(source, is_fixed=True).parsed(lines)


def _has_spaces_in_fixed_names(lines: list[str]) -> bool:
    """Every entry must keep to the columns. A sense, the objective's name and a comment may stand anywhere."""
    has_spaces, section = False, ""
    for line in lines:
        if not (words := line.split()) or line[0] == "*" or "'MARKER'" in line:
            continue
        if not line[0].isspace():
            if (section := words[0].upper()) == "ENDATA":
                break
        elif section in _WITH_ENTRIES:
            if match := _FIXED_FIELDS.fullmatch(line.ljust(_FIXED_WIDTH)):
                has_spaces |= any(" " in match[k].strip() for k in (2, 3, 5))
            elif words[0][0] != "*":
                return False
    return has_spaces


def _fixed_fields(line: str) -> list[str]:
    if heading := _HEADING_WITH_A_ROW.fullmatch(line.rstrip()):
        return list(heading.groups())
    match = None if "'MARKER'" in line else _FIXED_FIELDS.fullmatch(line.ljust(_FIXED_WIDTH))
    return [field.strip() for field in match.groups() if field.strip()] if match else line.split()


def _spells_a_heading(words: list[str]) -> bool:
    return len(words) <= 2 and words[0].upper() in (_HEADINGS if len(words) == 1 else _WITH_A_WORD)


def _starts_as_entry(words: list[str]) -> bool:
    """Two names and a number."""
    return len(words) > 2 and bool(_NUMBER.fullmatch(words[2]))


def _may_be_entry(words: list[str], names: Container[str]) -> bool:
    """A faulty entry counts too, so that it is refused and not skipped."""
    return "'MARKER'" in words or _starts_as_entry(words) or any(word in names for word in words[:2])


class _Numbers(dict[str, float]):
    """The value of each field. A large file has few distinct ones."""

    def __missing__(self, word: str) -> float:
        if not _NUMBER.fullmatch(word):
            raise _Fault(f"expected a number, but found {word[:40]!r}")
        self[word] = value = float(word.lower().replace("d", "e"))
        return value


class _Parser:
    def __init__(self, source: Source, is_fixed: bool) -> None:
        self.source, self.is_fixed, self.draft, self.numbers = source, is_fixed, Draft(), _Numbers()
        self.notes: list[str] = []
        self.section, self.line_number = "", 0
        self.sense: str | None = None
        self.objective_name: str | None = None
        self.rows: dict[str, int] = {}
        self.relations: list[str] = []
        self.column, self.rows_of_column, self.is_integer = "", set[int](), False
        self.marked: set[int] = set()  # The columns between the markers INTORG and INTEND.
        self.given: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.sets: dict[str, set[str]] = {"RHS": set(), "RANGES": set(), "BOUNDS": set()}
        self.product_row = self.product_line = 0
        self.has_trailing_text = False

    def parsed(self, lines: list[str]) -> Draft:
        split: Callable[[str], list[str]] = self._split_fixed if self.is_fixed else str.split
        read: Callable[[list[str]], None] = self._preamble
        try:
            for self.line_number, line in enumerate(lines, 1):
                if not (words := split(line)) or (words[0][0] == "*" and self._is_comment(line, words)):
                    continue
                if len(words) <= 2 and self._is_heading(words):
                    read = self._open(words[0].upper(), words[1:])
                else:
                    read(words)
            if self.section != "ENDATA":
                self.line_number = self.source.text.rstrip().count("\n") + 1
                raise _Fault("it does not finish with ENDATA, so it may be truncated")
        except _Fault as fault:
            raise self.source.error(str(fault), Line(self.line_number, "", 0)) from None
        self._settle_sense()
        self._settle_rows()
        self._settle_bounds()
        self.source.notes += self.notes
        return self.draft

    def _split_fixed(self, line: str) -> list[str]:
        """The line after OBJNAME is one name, wherever it starts."""
        awaits_name = self.section == "OBJNAME" and self.objective_name is None
        if awaits_name and 0 < len(name := line.strip()) <= _FIXED_NAME and not name.startswith("* "):
            return [name]
        return _fixed_fields(line)

    def _is_comment(self, line: str, words: list[str]) -> bool:
        """A star starts a comment in the first column. Further in, it may start a name, as in Xpress's *RHS*."""
        if line[0] == "*":
            return True
        if self.section == "OBJNAME":
            return self.objective_name is not None or len(words) > 1 or words == ["*"]
        if self.section not in ("COLUMNS", *self.given, *_PRODUCTS):
            return True
        names = self.draft.positions if self.section in _PRODUCTS else self.rows
        if line.split()[0].strip("*"):
            return not (_may_be_entry(words, names) or _may_be_entry(_fixed_fields(line), names))
        # Stars alone are far more often a comment than a name, so only a sound entry counts.
        if words[0] in names or (_starts_as_entry(words) and words[1] in names):
            self.notes.append(f"line {self.line_number} is an entry, and no comment, since its star is indented")
            return False
        return True

    def _is_heading(self, words: list[str]) -> bool:
        """An entry has three fields or starts with its type, so a name is never taken for a heading."""
        if self.section == "ENDATA" or (self.section == "OBJNAME" and self.objective_name is None):
            return False
        return _spells_a_heading(words)

    def _open(self, section: str, rest: list[str]) -> Callable[[list[str]], None]:
        """Start a section, and return what reads its lines."""
        if self.section in _PRODUCTS:
            self._close_products()
        self.section = section
        if section in _PRODUCTS:
            self._open_products(rest)
            return self._product
        if section in _ROWS:
            return self._row
        if section in self.given:
            return self._limit
        if section == "ENDATA":
            return self._after_the_end
        readers = {"OBJSENSE": self._sense, "OBJSENS": self._sense, "OBJNAME": self._objective_name}
        if section in readers and rest:
            readers[section](rest)
        return (readers | {"COLUMNS": self._column, "BOUNDS": self._bound}).get(section, self._refuse)

    def _expected(self, what: str, words: list[str]) -> _Fault:
        if len(words) == 1 and words[0].isupper() and words[0].isalpha():
            what += ", or a section that is supported"
        return _Fault(f"expected {what}, but found {' '.join(words)[:60]!r}")

    def _refuse(self, words: list[str]) -> None:
        raise _Fault(UNSUPPORTED[_REFUSED[self.section]])

    def _after_the_end(self, words: list[str]) -> None:
        """Some files end with remarks or branching priorities. A part of a model must not be lost among them."""
        first = words[0].upper()
        is_heading = first in _PRODUCTS or _spells_a_heading(words)
        if is_heading and first != "ENDATA":
            raise _Fault(f"{first} stands after ENDATA; move it before that, or give a second model its own file")
        if not self.has_trailing_text:
            self.notes.append(f"the text after ENDATA, from line {self.line_number}, was left out")
        self.has_trailing_text = True

    def _preamble(self, words: list[str]) -> None:
        if len(words) == 1 and _SENSE.fullmatch(words[0]):
            self._sense(words)
        elif words[0].upper() != "NAME":
            raise self._expected("NAME or ROWS", words)

    def _sense(self, words: list[str]) -> None:
        if self.sense and words[0].upper() == "NAME":  # PuLP writes the sense first.
            return
        if self.sense or len(words) > 1 or not (match := _SENSE.fullmatch(words[0])):
            raise self._expected("one sense, MIN or MAX", words)
        self.sense = match[1].lower()

    def _objective_name(self, words: list[str]) -> None:
        if self.objective_name or len(words) > 1:
            raise self._expected("the name of one row", words)
        self.objective_name = words[0]

    def _row(self, words: list[str]) -> None:
        relation = words[0].upper()
        if relation == "N" and len(words) == 6 and all(map(_NUMBER.fullmatch, words[2:])):
            raise _Fault(UNSUPPORTED["objectives"])  # The numbers are a priority, a weight and two tolerances.
        if relation not in ("N", "L", "G", "E") or len(words) < 2 or not (words[2:] or ["$"])[0].startswith("$"):
            fault = self._expected("N, L, G or E and the name of a row", words)
            raise _Fault(f"{fault}; {_SPACES}") if len(words) > 2 else fault
        if words[1] in self.rows:
            raise _Fault(f"two rows have the name {words[1]!r}")
        self.rows[words[1]] = row = self.draft.add_row(words[1])
        self.relations.append(relation)
        if self.section == "USERCUTS":
            self.draft.left_out[row] = "user cut"

    def _objective(self) -> int:
        """The row that OBJNAME names, or else the first of type N."""
        if self.objective_name is None:
            if "N" not in self.relations:
                self.draft.add_row("")
                self.relations.append("N")
            return self.relations.index("N")
        if (row := self.rows.get(self.objective_name)) is None or self.relations[row] != "N":
            raise self.source.error(f"OBJNAME names {self.objective_name!r}, which is not a row of type N")
        return row

    def _pairs(self, words: list[str], start: int) -> list[tuple[int, float]]:
        """The rows and values of a line, from the field `start` on."""
        pairs = []
        for k in range(start, max(len(words), start + 1), 2):
            if k > start and words[k].startswith("$") and words[k] not in self.rows:  # A comment, as GLPK writes them.
                break
            if k + 1 >= len(words):
                raise self._expected("a value after the name of each row", words)
            if (row := self.rows.get(words[k])) is None:
                raise _Fault(f"{words[k][:40]!r} is not among the ROWS")
            pairs.append((row, self.numbers[words[k + 1]]))
        return pairs

    def _column(self, words: list[str]) -> None:
        if len(words) > 2 and "'MARKER'" in words:
            if words[-1] not in ("'INTORG'", "'INTEND'"):
                raise _Fault(UNSUPPORTED["sos"]) if "SOS" in words[-1] else self._expected("INTORG or INTEND", words)
            self.is_integer = words[-1] == "'INTORG'"
            return
        positions, terms = self.draft.positions, self.draft.terms
        if words[0] != self.column:
            if words[0] in positions:
                raise _Fault(f"the entries of {words[0]!r} do not stand together, so it would count as two variables")
            self.column, self.rows_of_column = words[0], set()
            if self.is_integer:
                self.marked.add(positions[self.column])
        column = positions[self.column]
        for row, value in self._pairs(words, 1):
            if value == 0:  # SCIP writes one for each product that the column has in the row.
                continue
            if row in self.rows_of_column:
                raise _Fault(f"{self.column!r} has a second entry in the row {self.draft.names[row]!r}")
            if math.isinf(value):
                raise self._expected("a finite coefficient", words)
            self.rows_of_column.add(row)
            terms.add(row, column, value)

    def _limit(self, words: list[str]) -> None:
        """A line of RHS or RANGES. The name of its set may be left out."""
        has_set = words[0] not in self.rows or (len(words) % 2 == 1 and words[1:2] and words[1] in self.rows)
        self.sets[self.section].update(words[: bool(has_set)])
        for row, value in self._pairs(words, bool(has_set)):
            if self.given[self.section].setdefault(row, value) != value:
                raise _Fault(f"the row {self.draft.names[row]!r} has two values in {self.section}")

    def _bound(self, words: list[str]) -> None:
        """The type, the name of a set unless it is left out, the column, and a value if the type needs one."""
        draft, kind, fields = self.draft, words[0].upper(), words[1:]
        if kind not in (*_BOUNDS_WITH_A_VALUE, *_BOUNDS_WITHOUT) or not 1 <= len(fields) <= 3:
            raise self._expected("the type of a bound, its set, a column and a value", words)
        has_value = len(fields) == 3 or (
            len(fields) == 2
            and fields[0] in draft.positions
            and bool(_NUMBER.fullmatch(fields[1]))
            and (kind in _BOUNDS_WITH_A_VALUE or fields[1] not in draft.positions)
        )
        if kind in _BOUNDS_WITH_A_VALUE and not has_value:
            raise self._expected(f"a column and a value for the bound {kind}", words)
        value = as_limit(self.numbers[fields.pop()]) if has_value else 0.0
        name = fields.pop()
        self.sets["BOUNDS"].update(fields)
        if name not in draft.positions:
            self.notes.append(f"{name!r} has a bound, but is not among the COLUMNS")
        column = draft.positions[name]
        if kind in ("LO", "LI", "FX", "FR", "MI"):
            self._set_bound(draft.lower, name, value if kind in _BOUNDS_WITH_A_VALUE else -math.inf)
        if kind in ("UP", "UI", "FX", "SC", "SI", "FR", "PL"):
            self._set_bound(draft.upper, name, value if kind in _BOUNDS_WITH_A_VALUE else math.inf)
        if kind == "BV":
            draft.binaries.add(column)
        if kind in ("LI", "UI", "SI"):
            draft.integers.add(column)
        if kind in ("SC", "SI"):
            draft.semis.add(column)

    def _set_bound(self, bounds: dict[int, float], name: str, value: float) -> None:
        """Of two bounds on one side, some programs take the first and others the last."""
        column = self.draft.positions[name]
        if math.isfinite(earlier := bounds.get(column, math.inf)) and earlier != value:
            raise _Fault(f"{name!r} has two bounds on the same side, {earlier:g} and {value:g}")
        bounds[column] = value

    def _open_products(self, rest: list[str]) -> None:
        if (rest or self.section == "QCMATRIX") and "".join(rest) not in self.rows:
            raise self._expected("the name of one of the ROWS", [self.section, *rest])
        self.product_row = row = self.rows[rest[0]] if rest else self._objective()
        if row in self.draft.products:
            raise _Fault(f"the row {self.draft.names[row]!r} has a second section of products")
        self.draft.products[row] = Terms()
        self.product_line = self.line_number

    def _product(self, words: list[str]) -> None:
        """An entry of Q. QCMATRIX means x'Qx and the others half of it, and QUADOBJ and QSECTION list one triangle."""
        if len(words) not in (3, 5):
            raise self._expected("two columns and a value", words)
        positions, is_triangle = self.draft.positions, self.section in ("QUADOBJ", "QSECTION")
        for other, word in zip(words[1::2], words[2::2], strict=True):
            for name in (words[0], other):
                if name not in positions:
                    raise _Fault(f"{name[:40]!r} is not among the COLUMNS")
            if math.isinf(value := self.numbers[word]):
                raise self._expected("a finite coefficient", words)
            is_whole = self.section == "QCMATRIX" or (is_triangle and other != words[0])
            self.draft.products[self.product_row].add(positions[words[0]], positions[other], value / (2 - is_whole))

    def _close_products(self) -> None:
        """Refuse a triangle where the whole matrix belongs, or the reverse. Either may be off by a factor of two."""
        if self.section == "QCMATRIX":
            return
        matrix = self.draft.products[self.product_row].entries(range(len(self.draft.positions))).matrix()
        is_symmetric = not (abs(matrix - matrix.T) > SYMMETRY * abs(matrix)).nnz
        line = Line(self.product_line, "", 0)
        if self.section == "QMATRIX" and not is_symmetric:
            raise self.source.error("QMATRIX is not symmetric; if it lists one triangle, call it QUADOBJ", line)
        if self.section != "QMATRIX" and is_symmetric and matrix.count_nonzero() > (matrix.diagonal() != 0).sum():
            cause = f"{self.section} lists each pair both ways, but should list one triangle; call it QMATRIX"
            raise self.source.error(cause, line)

    def _settle_sense(self) -> None:
        """PuLP notes the sense only in a comment."""
        comment = _SENSE_COMMENT.search(self.source.text[:MOST_PREAMBLE])
        noted = comment and comment[1].lower()
        if self.sense and noted and self.sense != noted:
            self.notes.append("the sense is that of OBJSENSE, and not that of the comment")
        elif not (self.sense or noted):
            self.notes.append("it states no sense, and MPS minimises by default")
        self.draft.sense = self.sense or noted or "min"

    def _settle_rows(self) -> None:
        draft, sides, ranges = self.draft, self.given["RHS"], self.given["RANGES"]
        draft.objective = self._objective()
        draft.constant = 0.0 - sides.get(draft.objective, 0.0)
        for row, relation in enumerate(self.relations):
            side, width = as_limit(sides.get(row, 0.0)), ranges.get(row, 0.0 if relation == "E" else math.inf)
            if relation == "N":
                if row in ranges:
                    raise self.source.error(f"the row {draft.names[row]!r} has a range, but is of type N")
                draft.left_out |= {} if row == draft.objective else {row: "free row"}
                continue
            width = as_limit({"L": -abs(width), "G": abs(width), "E": width}[relation])
            other = width if math.isinf(width) else moved(side, as_written(width)) if width else side
            draft.limits[row] = (other, side) if width < 0 else (side, other)
        for section, names in self.sets.items():
            if len(names) > 1:
                self.notes.append(f"all the sets of {section} apply: {some_of(sorted(names))}")

    def _settle_bounds(self) -> None:
        """By custom, a marked column without bounds is binary, and a negative upper bound alone lifts the lower one."""
        draft = self.draft
        draft.integers |= self.marked
        draft.binaries |= self.marked - draft.lower.keys() - draft.upper.keys()
        lifted = [j for j, bound in draft.upper.items() if bound < 0 and j not in draft.lower]
        draft.lower |= dict.fromkeys(lifted, -math.inf)
        if lifted:
            self.notes.append("a negative upper bound with no lower one makes that -inf")
