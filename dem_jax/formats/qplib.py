"""QPLIB files with binary variables and no constraints: ½ Σ listed entries + linear part + constant."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dem_jax.core.inputs import Entries
from dem_jax.core.problem import Problem
from dem_jax.formats.fields import Table
from dem_jax.formats.reading_rules import Request, check_counts, from_lines
from dem_jax.formats.source import Line, Source


def _lines(source: Source) -> Iterator[Line]:
    return (line for line in source.lines() if not line.text.lstrip().startswith("!"))


def is_qplib(source: Source) -> bool:
    return (
        re.match(
            r".*\n\s*[LDCQ][CBMIG][NBLDCQ]\b.*\n\s*(min|max)imize",
            "\n".join(x.text for x in islice(_lines(source), 3)),
            re.I,
        )
        is not None
    )


def read_qplib(source: Source, request: Request) -> Problem:
    table, lines = Table(source, []), _lines(source)

    def take(what: str, count: int = 1) -> tuple[Line, list[str]]:
        """The leading fields of the next line; the format lets any text follow them."""
        line = next(lines, None)
        if line is None:
            raise source.error(f"it ends before {what}, so it may be truncated", list(source.all_lines())[-1])
        words = line.text.split("#")[0].split()
        if len(words) < count or (len(words) > count and words[count][0] in "+-0123456789" and what != "the name"):
            raise source.error(f"expected {what}, but found {line.text.strip()[:60]!r}", line)
        return line, words[:count]

    def number(what: str) -> float:
        line, (word,) = take(what)
        return table.number(word, line)

    def count(what: str, variables: bool = False) -> int:
        line, (word,) = take(what)
        value = table.integer(word, line, what)
        check_counts(source, line, *((value, 0) if variables else (0, value)))
        return value

    take("the name")
    line, (code,) = take("the problem's type")
    if not re.fullmatch("[LDCQ]B[NB]", code.upper()):
        raise source.error(
            f"type {code[:10]} has constraints or variables that are not binary; QBB and QBN can be read", line
        )
    line, (sense,) = take("the sense")
    if sense.lower() not in ("minimize", "maximize"):
        raise source.error(f"expected minimize or maximize, but found {sense[:40]!r}", line)
    n = count("the number of variables", variables=True)
    labels, terms = range(1, n + 1), 0 if code[0] in "Ll" else count("the number of quadratic terms")
    quadratic = table.triples((take("a quadratic term", 3) for _ in range(terms)), labels)
    linear = np.full(n, number("the default linear coefficient"))
    rows = (take("a linear coefficient", 2) for _ in range(count("the number of linear coefficients")))
    listed = table.triples(((line, [i, i, value]) for line, (i, value) in rows), labels)
    linear[listed.first - 1] = listed.values
    offset = number("the constant")
    take("the value for infinity")
    table.check_marks()
    ends = (np.concatenate([side - 1, np.arange(n)]) for side in quadratic[:2])
    entries = Entries(labels, next(ends), next(ends), np.concatenate([quadratic.values / 2, linear]))
    return from_lines(source, "qubo", entries, sense[:3].lower(), offset)
