"""LP and MPS files as problems."""

import re
from itertools import islice

import numpy as np

from dem_jax.formats.helper_variables import constants_of, without_constants
from dem_jax.formats.lp import parse_lp
from dem_jax.formats.mps import parse_mps
from dem_jax.formats.reading_rules import Request, check_counts
from dem_jax.formats.source import Source
from dem_jax.model.from_program import to_problem
from dem_jax.model.problem import Problem
from dem_jax.model.programs import Program

MOST_BEFORE_ROWS = 6
"""Lines of an MPS file up to ROWS: NAME, and two each for OBJSENSE and OBJNAME."""


def format_of(source: Source) -> str | None:
    """ "lp" or "mps", if the file begins and ends as one does."""
    words = (line.text.split() for line in source.all_lines() if not line.text.lstrip().startswith(("\\", "*")))
    head = [[word.lower() for word in line[:3]] for line in islice(filter(None, words), MOST_BEFORE_ROWS)]
    if not head:
        return None
    last, first = source.text[-2000:].lower().split(), head[0][0]
    if (re.fullmatch("(min|max)(imi[sz]e|imum)?", first) or head[0] == ["subject", "to"]) and "end" in last:
        return "lp"
    is_mps = first in ("name", "rows", "objsense", "objsens", "objname") and ["rows"] in head
    return "mps" if is_mps and ("endata" in last or "\nCOLUMNS" in source.text) else None


def read_program(name: str, source: Source, request: Request) -> Problem:
    if not source.text.strip():
        raise source.error("it is empty")
    draft = parse_lp(source) if name == "lp" else parse_mps(source)
    check_counts(source, None, len(draft.positions))
    program = without_constants(draft.finished(source.notes), constants_of(source, draft), source.notes)
    return problem_in(program, source, request)


def problem_in(program: Program, source: Source, request: Request) -> Problem:
    """Writers leave out the kind of a binary variable that is fixed, so any that is fixed at 0 or 1 counts as one."""
    _, kinds, lower, upper = program.variables
    is_fixed_bit = (kinds == "continuous") & (lower == upper) & np.isin(lower, (0, 1))
    program = program._replace(variables=program.variables._replace(kinds=np.where(is_fixed_bit, "integer", kinds)))
    return to_problem(program, "bound on {}".format, as_integers=request.kind == "integer")
