"""What a format cannot hold, kept in a comment so that nothing is lost.

The comment is `dem-jax: {"version": 1, ...}`, and in JSON formats the same object under the key "dem-jax". Its other
keys, each present only if needed, are `format`, `kind`, `negated` (the file holds minus the objective, so that the
format's own sense finds the same answers), `offset`, `labels`, `continuous` (the labels of those variables),
and `constraints` (a name for each row of the file;
rows that share one are the two sides of a constraint). A .cqm file has it as a member of its
archive. Other programs ignore it.
"""

import contextlib
import csv
import dataclasses
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dem_jax.formats import cqm
from dem_jax.formats.matrices import NUMPY_MAGIC
from dem_jax.formats.models import BQM_MAGIC, CQM_MAGIC
from dem_jax.formats.source import Source
from dem_jax.model.inputs import real_number
from dem_jax.model.problem import Problem, constrained, with_rows
from dem_jax.model.programs import Rows
from dem_jax.system.files import label_from_json

VERSION = 1
_START = re.compile(r'(?:^"?[#%c*\\] dem-jax|"dem-jax"): (?=\{)', re.MULTILINE)


def as_text(remark: dict[str, Any]) -> str:
    """JSON in which no label can start a cell of a spreadsheet."""
    text = json.dumps({"version": VERSION, **remark})
    return re.sub(r'"(?:[^"\\]|\\.)*"', lambda match: match[0].replace(",", r"\u002c").replace(";", r"\u003b"), text)


def find(source: Source) -> dict[str, Any]:
    if source.data.startswith((BQM_MAGIC, *NUMPY_MAGIC)):
        return {}
    content = cqm.remark_in(source) if source.data.startswith(CQM_MAGIC) else source.text
    if "dem-jax" not in content or not (match := _START.search(content)):
        return {}
    for text in _spellings(content, match):
        try:
            remark, _ = json.JSONDecoder().raw_decode(text, text.index("{"))
        except (ValueError, RecursionError):
            continue
        if remark.get("version") != VERSION:
            raise source.error(f"its dem-jax comment has version {remark.get('version')!r}; upgrade dem-jax to read it")
        return dict(remark)
    raise source.error("its dem-jax comment is damaged")


def _spellings(text: str, match: re.Match[str]) -> Iterator[str]:
    """The comment as it stands, and as it was before a spreadsheet split it into cells and quoted them."""
    yield text[match.end() :]
    line = text[match.start() :].partition("\n")[0]
    for delimiter in ",;\t":
        with contextlib.suppress(csv.Error):
            yield ",".join(next(csv.reader([line], delimiter=delimiter)))


def negated(problem: Problem) -> Problem:
    """The problem with the opposite objective and the opposite sense, and so the same answers."""
    sense = "max" if problem.sense == "min" else "min"
    changed = {"linear": 0.0 - problem.linear, "quadratic": -problem.quadratic, "offset": 0.0 - problem.offset}
    return dataclasses.replace(problem, sense=sense, **changed)


def apply(source: Source, remark: dict[str, Any], problem: Problem, names_every_variable: bool) -> Problem:
    if remark.get("negated"):
        problem = negated(problem)
    if "offset" in remark and problem.kind != "maxcut":
        problem = dataclasses.replace(problem, offset=real_number(remark["offset"], "offset"))
    if "labels" in remark:
        labels = tuple(label_from_json(label) for label in remark["labels"])
        if len(set(labels)) != len(labels) or len(labels) < problem.n:
            raise source.error(f"its dem-jax comment has {len(set(labels))} distinct labels for {problem.n} variables")
        in_order = names_every_variable and len(labels) == problem.n
        problem = dataclasses.replace(problem, _labels=labels) if in_order else _relabelled(problem, labels)
    if "continuous" in remark:
        labels, own = tuple(label_from_json(label) for label in remark["continuous"]), problem._continuous
        if not len({*labels} - {*problem.labels}) == len(labels) == len(own.labels):
            raise source.error(f"its dem-jax comment does not name its {len(own.labels)} continuous variables")
        problem = dataclasses.replace(problem, _continuous=own._replace(labels=labels))
    if "constraints" in remark:
        problem = with_rows(constrained(problem, None), _renamed(source, problem, remark["constraints"]))
    if remark.keys() & {"negated", "offset", "labels"}:
        source.notes.append("with the sense, offset or labels of its dem-jax comment")
    return problem


def _renamed(source: Source, problem: Problem, stored: list[Any]) -> Rows:
    rows = problem.constraints
    if rows is None or len(stored) != len(rows):
        raise source.error(f"its dem-jax comment has {len(stored)} names for {len(rows or ())} constraints")
    names = [label_from_json(name) for name in stored]
    firsts = [k for k, name in enumerate(names) if k == 0 or name != names[k - 1]]
    sides = np.repeat(firsts, np.diff([*firsts, len(names)]))
    factors, which = rows.products.pairs()
    by_pair = sp.csr_array((rows.products.values, (rows.products.rows, which)), (len(rows), factors.shape[1]))
    if ((terms := sp.hstack([rows.matrix, by_pair], "csr"))[sides] != terms).nnz:
        raise source.error("its dem-jax comment gives one name to two different constraints")
    lower, upper = np.maximum.reduceat(rows.lower, firsts), np.minimum.reduceat(rows.upper, firsts)
    own, names = rows.only(np.array(firsts)), [names[k] for k in firsts]
    return Rows(names, own.matrix, lower, upper, own.products, own.all_prices)


def _relabelled(problem: Problem, labels: tuple[Any, ...]) -> Problem:
    """An edge list names only the variables that it uses, by their labels or else by their positions."""
    if len(labels) == problem.n and not isinstance(problem.labels[0] if labels else 0, str):
        return dataclasses.replace(problem, _labels=labels)
    position = {label: i for i, label in enumerate(labels)}
    used: Any = problem.labels
    places = np.array([position[x] if isinstance(x, str) else range(len(labels))[x] for x in used], np.int64)
    linear, pairs = np.zeros(len(labels)), problem.quadratic.tocoo()
    linear[places] = problem.linear
    ends = np.sort([places[pairs.row], places[pairs.col]], axis=0)
    quadratic = sp.csr_array((pairs.data, tuple(ends)), shape=(len(labels),) * 2)
    return dataclasses.replace(problem, linear=linear, quadratic=quadratic, _labels=labels)
