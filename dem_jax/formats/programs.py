"""LP and MPS files on binary variables. HiGHS parses them."""

import re
import tempfile
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from dem_jax.core.constraints import NOT_BINARY, QUADRATIC_ROWS, Constraints
from dem_jax.core.inputs import Entries
from dem_jax.core.problem import Problem, constrained, from_entries
from dem_jax.formats.reading_rules import Request, check_counts
from dem_jax.formats.source import Source

_AS_WRITTEN = {
    "log_to_console": False,
    "infinite_cost": np.inf,
    "infinite_bound": 1e30,
    "large_matrix_value": np.inf,
    "small_matrix_value": 1e-12,
}
"""HiGHS's options that keep it from rounding numbers to zero or infinity, as far as it allows."""
_WAYS_ROUND = {
    "quadratic (constraints|rows)": QUADRATIC_ROWS,
    "SOS": "Write an SOS1 set of binary variables as a row whose sum is at most 1.",
    "indicator": "Write it as a linear row with a big enough coefficient on the indicator.",
}


def format_of(source: Source) -> str | None:
    """ "lp" or "mps", if the file begins and ends as one does."""
    words = (line.text.split() for line in source.all_lines() if not line.text.lstrip().startswith(("\\", "*")))
    head = [line[0].lower() for line in islice(filter(None, words), 5)]
    last = source.text[-2000:].lower().split()
    if head and re.fullmatch("(min|max)(imi[sz]e|imum)?", head[0]) and "end" in last:
        return "lp"
    return "mps" if head[:1] in (["name"], ["rows"], ["objsense"]) and "rows" in head and "endata" in last else None


def read_program(name: str, source: Source, request: Request) -> Problem:
    model = _parsed(name, source)
    program, hessian = model.lp_, model.hessian_
    n, rows, labels = program.num_col_, program.num_row_, tuple(program.col_names_)
    check_counts(source, None, n)
    if len(set(labels)) < n:
        raise source.error("a variable's entries do not stand together, so it would count as two")
    fixed = _fixed_variables(source, program, labels)

    half = _matrix(hessian, (n, n)).tocoo() if hessian.dim_ else sp.coo_array((n, n))  # One triangle H of x'Hx / 2.
    entries = Entries(labels, half.row, half.col, np.where(half.row == half.col, 0.5, 1) * half.data)
    sense = "max" if program.sense_.name == "kMaximize" else "min"
    problem = from_entries("qubo", entries, np.array(program.col_cost_), program.offset_, sense)

    names = [re.sub(r"^HiGHS_R(\d+)$", r"row \1", name) for name in program.row_names_] or list(map(str, range(rows)))
    names += [f"bound on {labels[j]}" for j in fixed]
    matrix = sp.vstack([_matrix(program.a_matrix_, (rows, n)), sp.eye_array(n, format="csr")[list(fixed)]])
    lower, upper = ([*limits, *fixed.values()] for limits in (program.row_lower_, program.row_upper_))
    return constrained(problem, Constraints.of(matrix, lower, upper, _told_apart(names)))


def _parsed(name: str, source: Source) -> Any:
    """HiGHS's model. Whatever HiGHS would leave out with a warning is an error here."""
    import highspy

    if not source.text.strip():
        raise source.error("it is empty")
    highs, messages = highspy.Highs(), list[str]()
    for option, value in _AS_WRITTEN.items():
        highs.setOptionValue(option, value)
    highs.cbLogging.subscribe(lambda event: messages.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"model.{name}"
        path.write_text(source.text + "\n", encoding="utf-8")
        status = highs.readModel(str(path))
    faults = [text for text in messages if text.startswith("ERROR") or re.match("WARNING.*ignor", text)]
    if status != highspy.HighsStatus.kError and not faults:
        return highs.getModel()

    fault = next((text for text in faults if text.startswith("ERROR")), faults[0] if faults else "it is not valid")
    cause = " ".join(fault.partition("\n")[0].split()[bool(faults) :]).replace(str(path), "it")[:200]
    cause = cause.replace(" by HiGHS", "").replace(": ignored", "").replace(" is ignored", " cannot be read")
    hints = [way for pattern, way in _WAYS_ROUND.items() if re.match(pattern, cause, re.IGNORECASE)]
    hints += [f"Note that {hint}." for hint in re.findall("= help: (.*)", fault)]
    place = re.search(r"--> .*:(\d+):\d+", fault)
    line = place and next(islice(source.all_lines(), int(place[1]) - 1, None), None)
    raise source.error(" ".join([f"{cause}.", *hints]), line)


def _matrix(stored: Any, shape: tuple[int, int]) -> sp.csc_array:
    return sp.csc_array((np.array(stored.value_), np.array(stored.index_, np.int64), stored.start_), shape=shape)


def _fixed_variables(source: Source, program: Any, labels: tuple[str, ...]) -> dict[int, float]:
    """The value of each variable that its bounds fix. Any that could be other than 0 or 1 is refused."""
    kinds = [kind.name for kind in program.integrality_] or ["kContinuous"] * len(labels)
    fixed = {}
    for j, (kind, low, high) in enumerate(zip(kinds, program.col_lower_, program.col_upper_, strict=True)):
        if kind == "kInteger":
            low, high = np.ceil(low), np.floor(high)
        if low == high and low in (0, 1):
            fixed[j] = float(low)
        elif (kind, low, high) != ("kInteger", 0, 1):
            word = "integer" if kind.endswith("Integer") else "continuous"
            raise source.error(f"the variable {labels[j]!r} is {word}, from {low + 0:g} to {high:g}. {NOT_BINARY}")
    return fixed


def _told_apart(names: Sequence[str]) -> list[Hashable]:
    """A file may use one name for several rows."""
    seen: Counter[str] = Counter()
    distinct: list[Hashable] = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
